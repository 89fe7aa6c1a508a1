package binding

import (
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// clientPort is the source port of a message that no listener sent (JSR 120 A.2.2).
const clientPort = 49152

var classes = map[pb.SmsClass]sms.Class{
	pb.SmsClass_SMS_CLASS_UNSPECIFIED: sms.Class1,
	pb.SmsClass_SMS_CLASS_NONE:        sms.NoClass,
	pb.SmsClass_SMS_CLASS_FLASH:       sms.Class0,
	pb.SmsClass_SMS_CLASS_MOBILE:      sms.Class1,
	pb.SmsClass_SMS_CLASS_SIM:         sms.Class2,
	pb.SmsClass_SMS_CLASS_TERMINAL:    sms.Class3,
}

// Compose returns a plain SMS before it is split, and its number of parts. A
// nil port leaves the port header out.
func (*Binding) Compose(tx *store.Tx, out *pb.OutboundSms, port *uint32) (sms.Part, int, error) {
	return compose(tx, out, port)
}

func compose(tx *store.Tx, out *pb.OutboundSms, port *uint32) (sms.Part, int, error) {
	alphabet, data := sms.Binary, out.GetData()
	switch body := out.GetBody().(type) {
	case nil:
		return sms.Part{}, 0, refusal.Invalid("a plain SMS needs text or data")
	case *pb.OutboundSms_Text:
		alphabet, data = sms.EncodeText(body.Text)
	}
	class, ok := classes[out.SmsClass]
	if !ok {
		return sms.Part{}, 0, refusal.Invalid("sms_class %d is not known", out.SmsClass)
	}
	whole := sms.Part{DCS: sms.DCS(alphabet, class), Data: data}
	source, err := sourcePort(tx, out.Listener)
	if err != nil {
		return sms.Part{}, 0, err
	}
	if port != nil {
		if sms.RestrictedPort(uint16(*port)) {
			return sms.Part{}, 0, refusal.New(pb.Reason_REASON_PORT_RESTRICTED, "port %d is closed to plain SMS (JSR 120, table A-4)", *port)
		}
		whole.Header = sms.Header{sms.Ports{Destination: uint16(*port), Source: source}.Element()}
	}
	segments := sms.Count(whole, out.WideReference)
	if segments > maxSegments {
		return sms.Part{}, 0, refusal.New(pb.Reason_REASON_TOO_LARGE, "the message takes %d SMS, and concatenation ends at %d", segments, maxSegments)
	}
	return whole, segments, nil
}

func sourcePort(tx *store.Tx, listener string) (uint16, error) {
	if listener == "" {
		return clientPort, nil
	}
	for _, l := range tx.Listeners.All() {
		if l.Id == listener {
			return uint16(l.Port), nil
		}
	}
	return 0, refusal.NotFound("listener %q is not listening", listener)
}

// plain sends plain SMS.
type plain struct{ *conversation }

func (p plain) prepare(op *record.Operation) (*record.Message, sms.Part, int, error) {
	out := op.Api.Spec.GetSms()
	whole, segments, err := compose(p.Tx, out, op.Port)
	if err != nil {
		return nil, whole, 0, err
	}
	m := operation.NewTry(p.Peer, op)
	m.WideReference, m.KeepsSender = out.WideReference, p.Device != nil
	lane, _, err := p.outbox.Lane(m, whole, segments)
	if out.SmsClass == pb.SmsClass_SMS_CLASS_UNSPECIFIED {
		// Class 1 is only the default: it gives way where it would rule a bearer out.
		classless := whole
		classless.DCS = sms.DCS(whole.Alphabet(), sms.NoClass)
		if other, _, otherErr := p.outbox.Lane(m, classless, segments); err != nil || other != lane {
			return m, classless, segments, otherErr
		}
	}
	return m, whole, segments, err
}

func (p plain) cost(op *record.Operation) (int, error) {
	_, _, segments, err := p.prepare(op)
	return segments, err
}

func (p plain) start(op *record.Operation) error {
	m, whole, _, err := p.prepare(op)
	if err == nil {
		err = p.outbox.Enqueue(m, whole, 0)
	}
	if err == nil {
		p.ops.BeginTry(p.Tx, op, m)
	}
	return err
}

func (plain) timeout(op *record.Operation) error { return untimed(op) }

// Describe returns a whole message from a sender as the API shows it.
func (*Binding) Describe(from string, whole sms.Part) *pb.InboundSms { return describe(from, whole) }

func describe(from string, whole sms.Part) *pb.InboundSms {
	in := &pb.InboundSms{Address: "sms://" + store.Text(from), Body: &pb.InboundSms_Data{Data: whole.Data}}
	if s, ok := whole.Text(); ok {
		in.Body = &pb.InboundSms_Text{Text: strings.ToValidUTF8(s, "\uFFFD")}
	}
	if ports, ok := whole.Header.Ports(); ok {
		in.Port = proto.Uint32(uint32(ports.Destination))
		in.Address += ":" + strconv.Itoa(int(ports.Source))
	}
	return in
}

func (p plain) arrived(in inbox.Message) {
	if !p.Admitted() {
		inbox.Reject(p.Peer, in)
		return
	}
	p.MarkHeard()
	p.ops.Present(p.Peer)
	described := describe(p.Number, in.Whole)
	described.Bearer = in.Bearer
	if !in.Time.IsZero() {
		described.SendTime = timestamppb.New(in.Time)
	}
	p.Emit(&pb.Event{Kind: &pb.Event_Sms{Sms: described}})
}
