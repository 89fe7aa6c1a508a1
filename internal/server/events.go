package server

import (
	"context"
	"fmt"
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
	err := s.store.View(stream.Context(), func(tx *store.Tx) error {
		if req.AfterId == nil {
			after = tx.Consumers.Get(req.Consumer).GetEvent()
		}
		if last := tx.Meta().LastEvent; after > last {
			return refusal.Invalid("there is no event %d; the latest is %d, so this store is another one, or a backup that was started without --restored", after, last)
		}
		return nil
	})
	if err != nil {
		return err
	}
	// The headers tell the caller that it was admitted, which may be long before the first event.
	_ = grpc.SendHeader(stream.Context(), nil) // a caller within this process takes none
	return s.streamEvents(stream.Context(), req.Consumer, after, req.NoFollow, func(e *pb.Event) error {
		return stream.Send(&pb.SubscribeResponse{Event: e})
	})
}

// streamEvents sends the events after an id. The consumer's name may be empty.
func (s *Server) streamEvents(ctx context.Context, consumer string, after int64, noFollow bool, send func(*pb.Event) error) error {
	return s.follow(ctx, store.EventsTopic, func() (bool, error) {
		for {
			var events []*pb.Event
			var missed bool
			err := s.store.View(ctx, func(tx *store.Tx) error {
				events = tx.Events.After(after, eventPage)
				if consumer != "" && (len(events) == 0 || events[0].Id > after+1) {
					missed = gapOf(tx, consumer, after).events > 0
				}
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
			if err == nil && missed {
				if err := s.reportGap(consumer, after); err != nil {
					return false, err
				}
				continue
			}
			for i := 0; i < len(events) && err == nil; i++ {
				after, err = events[i].Id, send(store.OnWallClock(s.store, events[i]))
			}
			if err != nil || len(events) < eventPage {
				return noFollow, err
			}
		}
	})
}

// gap is a run of events that retention has removed.
type gap struct{ first, last, events int64 }

// gapOf returns what a consumer has missed that reads on after an id. A new one, which starts at 0, has missed nothing.
func gapOf(tx *store.Tx, consumer string, after int64) gap {
	after = max(after, tx.Consumers.Get(consumer).GetEvent())
	if after == 0 || after >= tx.Meta().LastEvent {
		return gap{}
	}
	last := tx.RemovedEvents()
	return gap{after + 1, last, tx.CountEvents(after, last)}
}

// reportGap raises a notice, which the consumer gets too, and moves the consumer past the gap.
func (s *Server) reportGap(consumer string, after int64) error {
	return s.store.Update(func(tx *store.Tx) error {
		if g := gapOf(tx, consumer, after); g.events > 0 {
			tx.Consumers.Put(&record.Consumer{Name: consumer, Event: g.last})
			tx.Notice(pb.NoticeKind_NOTICE_KIND_CONSUMER_EVENTS_LOST, fmt.Sprintf(
				"the consumer %q is back, and has missed the events %d to %d (%d in all), which retention has removed", consumer, g.first, g.last, g.events))
		}
		return nil
	})
}

func consumerStatus(tx *store.Tx) (all []*pb.ConsumerStatus) {
	for _, c := range tx.Consumers.All() {
		all = append(all, &pb.ConsumerStatus{Name: c.Name, AcknowledgedEventId: c.Event, Backlog: tx.CountEvents(c.Event, tx.Meta().LastEvent)})
	}
	return all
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
