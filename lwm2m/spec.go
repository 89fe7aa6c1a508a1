package lwm2m

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/plgd-dev/go-coap/v3/message"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxHostBody bounds the body of a request on the host's transport, so that its lease fits a gRPC message.
const maxHostBody = 1 << 20

// Draft is an operation's spec that has passed the checks that need no store.
type Draft struct {
	spec   *pb.OperationSpec
	digest []byte
	// number and port are those of its address.
	number string
	port   *uint32
}

// NewDraft checks a spec, which the caller then leaves alone.
func (e *Engine) NewDraft(spec *pb.OperationSpec) (*Draft, error) {
	if spec.GetAction() == nil || spec.GetEndpoint()+spec.GetAddress() == "" {
		return nil, refusal.Invalid("an operation needs an endpoint or an address, and an action")
	}
	if m := spec.GetRequest(); m.GetText() != "" && len(m.Payload) > 0 && m.GetText() != string(m.Payload) {
		return nil, refusal.Invalid("request: its text and its payload differ; give one of them")
	}
	request, err := coapmsg.AsFields(spec.GetRequest())
	if err != nil {
		return nil, refusal.Invalid("request: %v", err)
	} else if request != spec.GetRequest() {
		spec = proto.CloneOf(spec)
		spec.Action = &pb.OperationSpec_Request{Request: request}
	}
	d := &Draft{spec: spec}
	if spec.IdempotencyKey != "" {
		// A caller that repeats a call has less time left.
		same := proto.CloneOf(spec)
		same.Timeout = nil
		data, err := proto.MarshalOptions{Deterministic: true}.Marshal(same)
		if err != nil {
			return nil, refusal.Invalid("%v", err)
		}
		sum := sha256.Sum256(data)
		d.digest = sum[:16]
	}
	if err := cmp.Or(d.readTarget(e.settings.Load().Region), checkSpec(d.spec)); err != nil {
		return nil, refusal.Invalid("%v", err)
	}
	// A request's body is held against max_body once it is known to go by SMS.
	body := len(request.GetPayload())
	if size, limit := proto.Size(d.spec), e.settings.Load().MaxBody; size-body > limit+1<<17 {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the operation has %d bytes, and max_body is %d", size, limit)
	} else if body > maxHostBody {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the body has %d bytes; max_body is %d by SMS, and a host is handed at most %d", body, limit, maxHostBody)
	}
	return d, nil
}

func (d *Draft) readTarget(region string) (err error) {
	address := d.spec.GetAddress()
	scheme, _, hasScheme := strings.Cut(address, "://")
	switch {
	case address == "":
		return checkEndpoint(d.spec.GetEndpoint())
	case !hasScheme:
		d.number, err = phone.Normalize(address, region)
	case d.spec.GetSms() != nil:
		d.number, d.port, err = SMSAddress(address, region)
	case strings.EqualFold(scheme, "sms"):
		return fmt.Errorf("%q is the address of a plain SMS; CoAP takes coap+sms://", address)
	default:
		return d.readURI(address, region)
	}
	return err
}

// SMSAddress reads sms://number[:port].
func SMSAddress(address, region string) (number string, port *uint32, err error) {
	a, err := sms.ParseAddress(address)
	if err != nil {
		return "", nil, err
	}
	if a.HasPort {
		port = proto.Uint32(uint32(a.Port))
	}
	if a.Number == "" {
		return "", nil, fmt.Errorf("%q has no number to send to", address)
	}
	number, err = phone.Normalize(a.Number, region)
	return number, port, err
}

func (d *Draft) readURI(address, region string) error {
	u, err := binding.ParseURI(address, region)
	if err != nil {
		return err
	}
	d.number = u.Number
	if u.HasPort {
		d.port = proto.Uint32(uint32(u.Port))
	}
	if (u.Path == "" || u.Path == "/") && u.Queries == nil {
		return nil
	}
	request := d.spec.GetRequest()
	if request == nil {
		return fmt.Errorf("%q has a path, which only a request takes", address)
	} else if request.Path != "" && u.Path != "" && request.Path != u.Path {
		return fmt.Errorf("the URI has the path %s, and the request %q", u.Path, request.Path)
	}
	d.spec = proto.CloneOf(d.spec)
	request = d.spec.GetRequest()
	request.Path, request.Queries = cmp.Or(u.Path, request.Path), append(u.Queries, request.Queries...)
	return nil
}

func checkSpec(spec *pb.OperationSpec) error {
	if err := cmp.Or(checkKey("idempotency_key", spec.IdempotencyKey), checkKey("replace_key", spec.ReplaceKey)); err != nil {
		return err
	}
	switch {
	case len(spec.Tag) > 1024:
		return fmt.Errorf("tag has %d bytes; 1024 is the most", len(spec.Tag))
	case !known(spec.Transport) || !known(spec.Encoding) || !known(spec.Framing) || !known(spec.GetWake().GetUntil()):
		return errors.New("its transport, encoding, framing or until is not known")
	case framing.Named(spec.Framing).Trigger != nil && spec.GetWake() == nil:
		return fmt.Errorf("the framing %s is for triggers only", strings.ToLower(strings.TrimPrefix(spec.Framing.String(), "FRAMING_")))
	case spec.Transport == pb.Transport_TRANSPORT_HOST && spec.GetRequest() == nil:
		return errors.New("only a request can take the host's transport")
	case spec.GetRequest() != nil:
		if err := checkRequest(spec); err != nil {
			return fmt.Errorf("request: %w", err)
		}
	}
	return cmp.Or(checkDuration("timeout", spec.Timeout), atMost("server_instance", spec.GetWake().GetServerInstance(), 65534))
}

func checkKey(name, key string) error {
	if len(key) > 512 || strings.ContainsRune(key, 0) {
		return fmt.Errorf("%s has more than 512 bytes, or a NUL", name)
	}
	return nil
}

func checkRequest(spec *pb.OperationSpec) error {
	m, err := coapmsg.FromProto(spec.GetRequest())
	switch {
	case err != nil:
		return err
	case !coapmsg.IsRequest(m.Code):
		return fmt.Errorf("%s is not a CoAP method", coapmsg.CodeString(m.Code))
	case !known(spec.GetRequest().Type) || spec.GetRequest().Type > pb.MessageType_MESSAGE_TYPE_NON:
		return errors.New("its type is neither CON nor NON")
	case !spec.ManualBlocks && (m.Options.HasOption(message.Block1) || m.Options.HasOption(message.Block2)):
		return errors.New("it has a block option, which needs manual_blocks")
	}
	return nil
}

// repeatable reports whether doing an operation twice does no harm.
func repeatable(spec *pb.OperationSpec) bool {
	switch spec.GetRequest().GetCode() {
	case pb.Code_CODE_GET, pb.Code_CODE_PUT, pb.Code_CODE_DELETE, pb.Code_CODE_FETCH, pb.Code_CODE_IPATCH:
		return true
	}
	return spec.AllowRepeat || spec.GetWake() != nil
}

func goalOf(spec *pb.OperationSpec, d *record.Device) record.Goal {
	switch action := spec.Action.(type) {
	case *pb.OperationSpec_Wake:
		switch until := action.Wake.GetUntil(); {
		case until == pb.Until_UNTIL_DELIVERED:
			return record.Goal_GOAL_DELIVERED
		case until == pb.Until_UNTIL_HEARD, until == pb.Until_UNTIL_UNSPECIFIED && d.GetReported():
			return record.Goal_GOAL_HEARD
		}
	case *pb.OperationSpec_Sms:
		if action.Sms.GetUntilDelivered() {
			return record.Goal_GOAL_DELIVERED
		}
	case *pb.OperationSpec_Request, *pb.OperationSpec_PfodCommand:
		return record.Goal_GOAL_RESPONSE
	}
	return record.Goal_GOAL_ACCEPTED
}
