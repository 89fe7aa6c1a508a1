package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"google.golang.org/grpc"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Listen implements the API.
func (s *Server) Listen(req *pb.ListenRequest, stream grpc.ServerStreamingServer[pb.ListenResponse]) error {
	address, err := sms.ParseAddress(req.Address)
	if err != nil {
		return refusal.Invalid("%v", err)
	} else if address.Number != "" {
		return refusal.Invalid("%q has a number; a listener's address is sms://:port", req.Address)
	}
	if err := checkConsumer(req.Consumer); err != nil && req.Consumer != "" {
		return err
	}
	listener := &record.Listener{Port: int64(address.Port), Id: rand.Text()}
	var after int64
	err = s.store.Update(func(tx *store.Tx) error {
		if tx.Listeners.Get(listener.Port) != nil {
			return refusal.New(pb.Reason_REASON_PORT_IN_USE, "port %d has a listener", listener.Port)
		}
		listener.Owner = s.store.Instance()
		tx.Listeners.Put(listener)
		after = tx.Meta().LastEvent
		if req.Consumer != "" {
			after = tx.Consumers.Get(req.Consumer).GetEvent()
		}
		return nil
	})
	if err != nil {
		return err
	}
	defer s.releasePort(listener)
	if err := stream.Send(&pb.ListenResponse{Listener: listener.Id}); err != nil {
		return err
	}
	return s.streamEvents(stream.Context(), "", after, false, func(e *pb.Event) error {
		if s.store.Instance() != listener.Owner {
			return refusal.New(pb.Reason_REASON_STORE_UNAVAILABLE, "this instance lost its lease, and with it port %d; listen again", listener.Port)
		}
		if in := e.GetSms(); in == nil || in.Port == nil || int64(*in.Port) != listener.Port {
			return nil
		}
		return stream.Send(&pb.ListenResponse{Event: e})
	})
}

// releasePort frees a listener's port, waiting out a store that cannot be
// written. If the gateway stops first, its next start frees it.
func (s *Server) releasePort(listener *record.Listener) {
	release := func(tx *store.Tx) error {
		if tx.Listeners.Get(listener.Port).GetId() == listener.Id {
			tx.Listeners.Delete(listener)
		}
		return nil
	}
	for s.store.Update(release) != nil {
		select {
		case <-time.After(time.Second):
		case <-s.stopped:
			return
		}
	}
}

// EncodeSms implements the API.
func (s *Server) EncodeSms(ctx context.Context, req *pb.EncodeSmsRequest) (*pb.EncodeSmsResponse, error) {
	number, port, err := lwm2m.SMSAddress(req.Address, s.settings.Load().Region)
	if err != nil {
		return nil, refusal.Invalid("%v", err)
	}
	return view(ctx, s, func(tx *store.Tx) (*pb.EncodeSmsResponse, error) {
		whole, segments, err := s.sms.Compose(tx, req.Sms, port)
		if err != nil {
			return nil, err
		}
		r := &pb.EncodeSmsResponse{Segments: uint32(segments), Alphabet: pb.Alphabet(whole.Alphabet() + 1)}
		parts, err := sms.Split(whole, 0, req.Sms.WideReference)
		for i := 0; i < len(parts) && err == nil; i++ {
			var pdu []byte
			pdu, err = tpdu.Submit{DA: number, Part: parts[i]}.Marshal()
			r.Pdus = append(r.Pdus, pdu)
		}
		if err != nil {
			return nil, refusal.Invalid("%v", err)
		}
		return r, nil
	})
}

// DecodeSms implements the API.
func (s *Server) DecodeSms(_ context.Context, req *pb.DecodeSmsRequest) (*pb.DecodeSmsResponse, error) {
	if len(req.Pdus) == 0 {
		return nil, refusal.Invalid("there is no PDU")
	}
	var address string
	var first sms.Concat
	parts := make([]sms.Part, len(req.Pdus))
	seen := make([]bool, len(parts))
	for i, pdu := range req.Pdus {
		from, part, err := decodePart(pdu)
		if err != nil {
			return nil, refusal.AtIndex(refusal.Invalid("PDU %d: %v", i+1, err), i)
		}
		c, ok := part.Header.Concat()
		if !ok {
			c = sms.Concat{Total: 1, Sequence: 1}
		}
		if i == 0 {
			address, first = from, c
		}
		if from != address || c.Reference != first.Reference || int(c.Total) != len(parts) || seen[c.Sequence-1] {
			return nil, refusal.AtIndex(refusal.Invalid("PDU %d is part %d of %d, and the %d PDUs are not the parts of one message",
				i+1, c.Sequence, c.Total, len(parts)), i)
		}
		parts[c.Sequence-1], seen[c.Sequence-1] = part, true
	}
	whole := sms.Join(parts)
	r := &pb.DecodeSmsResponse{Sms: s.sms.Describe(address, whole)}
	for _, candidate := range coapsms.Candidates(whole) {
		if m, err := coapmsg.Parse(candidate.Data); err == nil {
			r.Coap = coapmsg.ToProto(m)
			break
		}
	}
	return r, nil
}

func decodePart(pdu []byte) (address string, part sms.Part, err error) {
	_, t, err := tpdu.DecodePDU(pdu, 0)
	switch t := t.(type) {
	case *tpdu.Submit:
		return t.DA, t.Part, err
	case *tpdu.Deliver:
		return t.OA, t.Part, err
	}
	return "", sms.Part{}, cmp.Or(err, errors.New("it is a status report, which holds no message"))
}
