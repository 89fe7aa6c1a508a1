package server_test

import (
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func subscribeOnce(t *testing.T, r *rig.Rig, req *pb.SubscribeRequest) (events []*pb.Event, err error) {
	req.NoFollow = true
	stream, err := r.Client().Subscribe(t.Context(), req)
	for err == nil {
		var got *pb.SubscribeResponse
		if got, err = stream.Recv(); err == nil {
			events = append(events, got.Event)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return events, err
}

func TestCursorBeyondTheLastEventIsRefused(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Do(rig.Text(r.Peer(number).Number(), "one"))
		last := r.Status().LastEventId
		_, err := subscribeOnce(t, r, &pb.SubscribeRequest{AfterId: &last})
		r.Must(err)
		_, err = subscribeOnce(t, r, &pb.SubscribeRequest{AfterId: new(last + 1)})
		names(t, fmt.Sprint(err), "InvalidArgument desc = there is no event 2; the latest is 1")
	})
}

func TestConsumerThatIsAwayPastRetentionIsToldOfTheGap(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		phone := r.Peer(number)
		write := func(events int) {
			for range events {
				r.Do(rig.Text(phone.Number(), "an event"))
			}
			rig.Pass(time.Second)
		}
		acknowledge := func(consumer string, id int64) {
			_, err := r.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: consumer, EventId: id})
			r.Must(err)
		}
		gaps := func(consumer string) string {
			events, err := subscribeOnce(t, r, &pb.SubscribeRequest{Consumer: consumer})
			r.Must(err)
			return fmt.Sprint(noticesOf(events, pb.NoticeKind_NOTICE_KIND_CONSUMER_EVENTS_LOST))
		}
		write(5)
		acknowledge("away", 2)
		acknowledge("busy", 5)
		consumers := r.Status().Consumers
		same(t, "backlogs", fmt.Sprint(consumers[0].Name, consumers[0].Backlog, consumers[1].Name, consumers[1].Backlog), "away3busy0")

		rig.Pass(8 * day)
		same(t, "while it is away", gaps(""),
			`[retention removed the events 3 to 5 before the consumer "away" had acknowledged them; it loses more for as long as it is behind]`)
		write(2)
		acknowledge("busy", 8)
		rig.Pass(30 * day)
		same(t, "a new consumer", gaps("new"), "[]")
		same(t, "one that has missed nothing", gaps("busy"), "[]")
		for range 2 { // it is told once
			same(t, "on its return", gaps("away"), `[the consumer "away" is back, and has missed the events 3 to 8 (6 in all), which retention has removed]`)
		}

		// The ids that a restore skips are neither waiting nor lost.
		acknowledge("away", 9)
		acknowledge("busy", 9)
		rig.Pass(8 * day)
		restore(r, backUp(t, r), false)
		same(t, "after a restore", fmt.Sprint(r.Status().Consumers[0].Backlog, gaps("away")), "1[]")
	})
}
