package server

import (
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// The text and the values of a device's message are not stored. They are added on the way out.

func withText(op *pb.Operation) *pb.Operation {
	return withBody(op, (*pb.Operation).GetResponse, nil)
}

// withValues adds the text too.
func (s *Server) withValues(op *pb.Operation) *pb.Operation {
	return withBody(op, (*pb.Operation).GetResponse, s.values(op.GetSpec().GetRequest().GetPath(), op.GetResponse()))
}

// values returns those in the response to a request for a path.
func (s *Server) values(path string, m *pb.CoapMessage) []*pb.ResourceValue {
	return payload.Values(s.objects, path, m)
}

// eventValues returns the values that an event brings. Only a late response needs tx.
func (s *Server) eventValues(tx *store.Tx, e *pb.Event) []*pb.ResourceValue {
	path, m := payload.InEvent(e)
	if late := e.GetLateResponse(); late != nil {
		path = tx.Operations.Get(late.OperationId).GetApi().GetSpec().GetRequest().GetPath()
	}
	return s.values(path, m)
}

func eventWithBody(e *pb.Event, values []*pb.ResourceValue) *pb.Event {
	return withBody(e, func(e *pb.Event) *pb.CoapMessage {
		_, m := payload.InEvent(e)
		return m
	}, values)
}

// withBody returns outer with the values of the message in it, and with its text if
// it is a response. It does not change outer.
func withBody[M proto.Message](outer M, inner func(M) *pb.CoapMessage, values []*pb.ResourceValue) M {
	var text string
	if m := inner(outer); !coapmsg.IsRequest(codes.Code(m.GetCode())) {
		text = coapmsg.Text(m)
	}
	if text == "" && len(values) == 0 {
		return outer
	}
	outer = proto.CloneOf(outer)
	inner(outer).Values = values
	if text != "" {
		inner(outer).Text = &text
	}
	return outer
}
