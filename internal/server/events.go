package server

import (
	"context"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// eventPage is how many events are read at once. No snapshot is held while they
// are sent, so a slow consumer stalls nobody.
const eventPage = 256

func checkConsumer(name string) error {
	if name == "" || len(name) > 255 || strings.ContainsRune(name, 0) {
		return refusal.Invalid("a consumer's name has from 1 to 255 bytes, and no NUL")
	}
	return nil
}

// Subscribe implements the API.
func (s *Server) Subscribe(req *pb.SubscribeRequest, stream grpc.ServerStreamingServer[pb.SubscribeResponse]) error {
	if err := checkConsumer(req.Consumer); err != nil && req.Consumer != "" {
		return err
	}
	after := req.GetAfterId()
	if req.AfterId == nil {
		err := s.store.View(stream.Context(), func(tx *store.Tx) error {
			after = tx.Consumers.Get(req.Consumer).GetEvent()
			return nil
		})
		if err != nil {
			return err
		}
	}
	// The headers tell the caller that it was admitted, which may be long before the first event.
	_ = grpc.SendHeader(stream.Context(), nil) // a caller within this process takes none
	return s.streamEvents(stream.Context(), after, req.NoFollow, func(e *pb.Event) error {
		return stream.Send(&pb.SubscribeResponse{Event: e})
	})
}

func (s *Server) streamEvents(ctx context.Context, after int64, noFollow bool, send func(*pb.Event) error) error {
	return s.follow(ctx, store.EventsTopic, func() (bool, error) {
		for {
			var events []*pb.Event
			err := s.store.View(ctx, func(tx *store.Tx) error {
				events = tx.Events.After(after, eventPage)
				for i, e := range events {
					e = eventWithBody(e, s.eventValues(tx, e))
					events[i] = e
					if e.GetRequest() == nil {
						continue
					}
					if x := tx.Exchanges.Get(e.GetRequest().Id); x.GetRequest() == nil || x.Responded {
						events[i] = proto.CloneOf(e)
						events[i].GetRequest().Closed = true
					}
				}
				return nil
			})
			for i := 0; i < len(events) && err == nil; i++ {
				after, err = events[i].Id, send(store.OnWallClock(s.store, events[i]))
			}
			if err != nil || len(events) < eventPage {
				return noFollow, err
			}
		}
	})
}

// Acknowledge implements the API.
func (s *Server) Acknowledge(_ context.Context, req *pb.AcknowledgeRequest) (*pb.AcknowledgeResponse, error) {
	if err := checkConsumer(req.Consumer); err != nil {
		return nil, err
	}
	return update(s, func(tx *store.Tx) (*pb.AcknowledgeResponse, error) {
		if last := tx.Meta().LastEvent; req.EventId > last {
			return nil, refusal.Invalid("there is no event %d yet; the latest is %d", req.EventId, last)
		}
		if req.EventId > tx.Consumers.Get(req.Consumer).GetEvent() {
			tx.Consumers.Put(&record.Consumer{Name: req.Consumer, Event: req.EventId})
		}
		return &pb.AcknowledgeResponse{}, nil
	})
}
