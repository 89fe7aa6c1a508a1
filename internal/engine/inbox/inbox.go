package inbox

import (
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// keptStrangers is how many SMS from strangers are kept for the operator.
const keptStrangers = 10

// Message is a whole message from an admitted sender.
type Message struct {
	Whole sms.Part
	Parts int
	// Bearer is the name of the one that it arrived on.
	Bearer string
	// Time and Relayed are those of its last part; see modem.Inbound.
	Time    time.Time
	Relayed bool
}

// Stamp returns when the SMSC took a message, or 0 if that is not known.
func (m Message) Stamp() int64 {
	if m.Relayed || m.Time.IsZero() {
		return 0
	}
	return m.Time.UnixNano()
}

// Handler is the layer that reads messages. Each method runs within the
// transaction that stores the SMS.
type Handler interface {
	// Expected reports whether a number that is not admitted may send answers.
	Expected(*peer.Peer) bool
	// Arrived takes a message.
	Arrived(*peer.Peer, Message)
}

// Inbox is the gateway's inbox.
type Inbox struct {
	env     *peer.Env
	handler Handler
}

// New returns an Inbox.
func New(env *peer.Env, handler Handler) *Inbox { return &Inbox{env, handler} }

// sender is the inbox as it concerns one number in one transaction.
type sender struct {
	*peer.Peer
	env *peer.Env
}

func (i *Inbox) from(tx *store.Tx, number string) sender {
	return sender{i.env.Peer(tx, number), i.env}
}

func (i *Inbox) numberOf(in modem.Inbound) string {
	number, err := phone.FromNetwork(in.From, in.National, i.env.Settings.Load().Region)
	if err != nil {
		return store.Text(in.From[:min(len(in.From), 32)]) // a name
	}
	return number
}

// Key returns what marks an SMS in the store, so that a repeat is recognised.
func Key(bearer *route.Bearer, in modem.Inbound) string {
	return bearer.Kind + " " + store.ShortKey(store.Text(in.Key))
}

// LookUp foresees the look-ups of Receive, and returns the sender's number.
func (i *Inbox) LookUp(tx *store.Tx, bearer *route.Bearer, in modem.Inbound) string {
	if in.Key != "" {
		tx.Messages.Seen(Key(bearer, in))
	}
	peer.LookUpTraffic(tx, bearer.Name)
	return i.numberOf(in)
}

// Receive stores an SMS, and acts on the message that it completes.
func (i *Inbox) Receive(tx *store.Tx, bearer *route.Bearer, in modem.Inbound) {
	number := i.numberOf(in)
	s := i.from(tx, number)
	// A provider that joins long text itself hands several SMS over as one.
	segments := 1
	if bearer.Bearer.Capabilities().LongText > 0 {
		segments = sms.Count(in.Part, false)
	}
	s.Traffic(bearer.Name).Received += int64(segments)
	m := &record.Message{Api: &pb.SmsRecord{Inbound: true, Bearer: bearer.Name, Content: record.SmsPart(in.Part), Segments: uint32(segments)}}
	// What is too broken to have a sender may still be a device's.
	if !s.Admitted() && !i.handler.Expected(s.Peer) && (in.Fault == "" || number != "") {
		s.Budgets().ReceivedFromStranger(bearer, segments)
		keepStranger(s.Peer, m.Api)
		return
	}
	if in.Key != "" {
		m.Key = Key(bearer, in)
		if tx.Messages.Seen(m.Key) {
			tx.EditMeta().Dropped.Duplicates++
			return
		}
	}
	s.Budgets().Received(bearer, segments)
	if !s.withinRate() {
		return
	}
	outbox.LogInbound(s.Peer, m, in.Fault)
	if in.Fault != "" {
		s.Notice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_UNDECODABLE, Bearer: bearer.Name, Detail: in.Fault, Raw: in.Raw})
		return
	}
	if whole, parts := s.assemble(in.Part, bearer.Name); parts > 0 {
		if parts > 1 {
			m.Joined = record.SmsPart(whole)
			tx.Messages.Put(m)
		}
		i.env.TellOnCommit(tx, tap.MessageArrived, bearer.Name, nil)
		i.handler.Arrived(s.Peer, Message{whole, max(parts, segments), bearer.Name, in.Time, in.Relayed})
	}
}

func keepStranger(p *peer.Peer, m *pb.SmsRecord) {
	m.Time, m.Number = p.Tx.Timestamp(), p.Number
	m.Content.Data = m.Content.Data[:min(len(m.Content.Data), 160)]
	dropped := p.Tx.EditMeta().Dropped
	dropped.Strangers += int64(m.Segments)
	dropped.LastStrangers = append(dropped.LastStrangers, m)
	if len(dropped.LastStrangers) > keptStrangers {
		dropped.LastStrangers = slices.Delete(dropped.LastStrangers, 0, 1)
	}
}

// Reject drops a message that is no answer, from a number that may only answer.
func Reject(p *peer.Peer, in Message) {
	keepStranger(p, &pb.SmsRecord{Inbound: true, Bearer: in.Bearer, Content: record.SmsPart(in.Whole), Segments: uint32(in.Parts)})
}
