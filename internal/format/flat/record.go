package flat

import (
	"cmp"
	"encoding/hex"
	"strings"
	"unicode/utf8"

	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Record is an event or an operation as one flat object. Scripts rely on its names.
type Record struct {
	ID       int64  `json:"id"`
	Time     string `json:"time"`
	Type     string `json:"type"`
	Endpoint string `json:"endpoint"`
	Number   string `json:"number"`

	Operation   int64  `json:"operation,omitempty"`
	Observation int64  `json:"observation,omitempty"`
	Request     int64  `json:"request,omitempty"`
	Action      string `json:"action,omitempty"`
	Path        string `json:"path,omitempty"`
	State       string `json:"state,omitempty"`
	Reason      string `json:"reason,omitempty"`
	Change      string `json:"change,omitempty"`
	Notice      string `json:"notice,omitempty"`
	Detail      string `json:"detail,omitempty"`
	Delivery    string `json:"delivery,omitempty"`
	Deadline    string `json:"deadline,omitempty"`
	Automatic   bool   `json:"automatic,omitempty"`
	Batch       string `json:"batch,omitempty"`
	Tag         string `json:"tag,omitempty"`
	TokenName   string `json:"token_name,omitempty"`

	MayHaveTakenEffect bool `json:"may_have_taken_effect,omitempty"`

	Code          string  `json:"code,omitempty"`
	Location      string  `json:"location,omitempty"`
	ContentFormat *uint32 `json:"content_format,omitempty"`
	Observe       *uint32 `json:"observe,omitempty"`
	Last          bool    `json:"last,omitempty"`
	Payload       string  `json:"payload,omitempty"`
	PayloadHex    string  `json:"payload_hex,omitempty"`
	Values        []Value `json:"values,omitempty"`

	Address string  `json:"address,omitempty"`
	Port    *uint32 `json:"port,omitempty"`
	Text    *string `json:"text,omitempty"`
	DataHex string  `json:"data_hex,omitempty"`
	Bearer  string  `json:"bearer,omitempty"`

	Identity    string  `json:"identity,omitempty"`
	SMSSent     *uint32 `json:"sms_sent,omitempty"`
	SMSReceived *uint32 `json:"sms_received,omitempty"`
}

// Types holds each Type that Event gives to an event of a known kind.
var Types = []string{"operation", "request", "notification", "late_response", "sms", "device", "pfod_data", "pfod_alert", "notice"}

// Event returns the record of an event.
func Event(e *pb.Event) *Record {
	r := &Record{Type: "other"}
	switch kind := e.Kind.(type) {
	case *pb.Event_Operation:
		r = Operation(kind.Operation)
	case *pb.Event_Request:
		q := kind.Request
		r.Type, r.Request, r.SMSReceived = "request", q.Id, &q.SmsReceived
		r.Action, r.Path = method(q.Message), pathOf(q.Message)
		r.setMessage(q.Message, q.Identity)
	case *pb.Event_Notification:
		n := kind.Notification
		r.Type, r.Last, r.SMSReceived = "notification", n.Last, &n.SmsReceived
		r.Observation, r.Path, r.Tag = n.Observation.GetId(), n.Observation.GetPath(), n.Observation.GetTag()
		// With a reason, the message is the gateway's own and says nothing more.
		r.Reason = Name(n.Reason)
		if n.Reason == pb.Reason_REASON_UNSPECIFIED {
			r.setMessage(n.Message, n.Identity)
		}
	case *pb.Event_LateResponse:
		r.Type, r.Operation, r.Tag = "late_response", kind.LateResponse.OperationId, kind.LateResponse.Tag
		r.setMessage(kind.LateResponse.Message, kind.LateResponse.Identity)
	case *pb.Event_Sms:
		s := kind.Sms
		r.Type, r.Address, r.Port, r.Bearer, r.DataHex = "sms", s.Address, s.Port, s.Bearer, hex.EncodeToString(s.GetData())
		if text, ok := s.Body.(*pb.InboundSms_Text); ok {
			r.Text = &text.Text
		}
	case *pb.Event_Device:
		r.Type, r.Change, r.Location = "device", Name(kind.Device.Change), kind.Device.Registration.GetLocation()
	case *pb.Event_Pfod:
		raw := kind.Pfod.GetRaw()
		r.Type, r.DataHex = "pfod_data", hex.EncodeToString(raw)
		if alert, ok := kind.Pfod.Body.(*pb.PfodData_Alert); ok {
			r.Type, r.Text = "pfod_alert", &alert.Alert
		} else if utf8.Valid(raw) {
			r.Text = new(string(raw))
		}
	case *pb.Event_Notice:
		n := kind.Notice
		r.Type, r.Notice, r.Detail, r.Bearer, r.DataHex = "notice", Name(n.Kind), n.Detail, n.Bearer, hex.EncodeToString(n.Raw)
	}
	r.ID, r.Time, r.Endpoint, r.Number = e.Id, Stamp(e.Time), e.Endpoint, e.Number
	return r
}

// Operation returns the record of an operation, with the operation's id as its own.
func Operation(op *pb.Operation) *Record {
	r := &Record{
		ID: op.Id, Time: Stamp(op.CreateTime), Type: "operation", Endpoint: op.Endpoint, Number: op.Number,
		Operation: op.Id, State: Name(op.State), Reason: Name(op.Reason), Detail: op.Detail, Delivery: Name(op.Delivery),
		Deadline: Stamp(op.DeadlineTime), Automatic: op.Automatic, Batch: op.Batch, Tag: op.Spec.GetTag(),
		SMSSent: &op.SmsSent, SMSReceived: &op.SmsReceived, Payload: op.PfodResponse, MayHaveTakenEffect: op.MayHaveTakenEffect,
		TokenName: op.TokenName,
	}
	switch action := op.Spec.GetAction().(type) {
	case *pb.OperationSpec_Request:
		r.Action, r.Path = method(action.Request), pathOf(action.Request)
	case *pb.OperationSpec_Wake:
		r.Action = "wake"
	case *pb.OperationSpec_Sms:
		r.Action = "send"
	case *pb.OperationSpec_PfodCommand:
		r.Action = "pfod"
	case *pb.OperationSpec_Datagram:
		r.Action = "datagram"
	}
	r.setMessage(op.Response, op.Identity)
	return r
}

func (r *Record) setMessage(m *pb.CoapMessage, sender *pb.Identity) {
	r.Identity = joinTwo(sender.GetMode(), ":", sender.GetName())
	if m == nil {
		return
	}
	if code := codes.Code(m.Code); !coapmsg.IsRequest(code) {
		r.Code = coapmsg.CodeString(code)
	}
	r.Location, r.ContentFormat, r.Observe, r.PayloadHex = m.LocationPath, m.ContentFormat, m.Observe, hex.EncodeToString(m.Payload)
	r.Values = Values(m.Values)
	if utf8.Valid(m.Payload) {
		r.Payload = string(m.Payload)
	}
}

func method(m *pb.CoapMessage) string {
	if (m.GetCode() == pb.Code_CODE_GET || m.GetCode() == pb.Code_CODE_FETCH) && m.Observe != nil && *m.Observe == 0 {
		return "observe"
	}
	return strings.ToLower(coapmsg.CodeString(codes.Code(m.GetCode())))
}

func pathOf(m *pb.CoapMessage) string {
	return joinTwo(cmp.Or(m.GetPath(), "/"), "?", strings.Join(m.GetQueries(), "&"))
}

// joinTwo leaves the separator out if either part is empty.
func joinTwo(first, separator, second string) string {
	if first == "" || second == "" {
		return first + second
	}
	return first + separator + second
}
