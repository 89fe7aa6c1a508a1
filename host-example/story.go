package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"github.com/plgd-dev/go-coap/v3/message/pool"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// storyNetwork is the simulator. Its second meter is off until 2 seconds after the first SMS to it,
// and the SMSC says so in an interim report.
const storyNetwork = "sim://?register&devices=2&off_devices=0.5&off_first=2s&report_pending&report_delay=500ms&awake=3s"

// The simulator's devices: two meters that have only SMS, and a tracker on UDP that sleeps.
const (
	meter, meterNumber     = "meter-1", "+15105550101"
	absent, absentNumber   = "meter-2", "+15105550103"
	tracker, trackerNumber = "tracker-1", "+15105550102"
)

// storyFlags make the gateway take the tracker for asleep a little after it is.
var storyFlags = []string{"--allow", "+1510555*", "--awake-time", "4s", "--log-level", "warn"}

func (s *server) story(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	var sent, received int
	for i, step := range []struct {
		title string
		run   func(context.Context) error
	}{
		{"A device registers by SMS", func(ctx context.Context) error { return s.await(ctx, meter, pb.Change_CHANGE_REGISTERED) }},
		{"The host reads /3/0/0", func(ctx context.Context) error { return s.read(ctx, "/3/0/0") }},
		{"The host observes /3/0/9, and a notification arrives", s.observe},
		{"A value longer than one SMS arrives whole", func(ctx context.Context) error { return s.read(ctx, "/3/0/19") }},
		{"A device is off; it comes back, and gets its Execute once", s.reboot},
		{"Three operations wait for a sleeping UDP device, and one trigger wakes it", s.queue},
	} {
		fmt.Fprintf(s.out, "%d. %s\n", i+1, step.title)
		if err := step.run(ctx); err != nil {
			return fmt.Errorf("step %d: %w", i+1, err)
		}
		nowSent, nowReceived, err := s.spent(ctx)
		if err != nil {
			return err
		}
		fmt.Fprintf(s.out, "   cost: %d SMS out, %d in\n", nowSent-sent, nowReceived-received)
		sent, received = nowSent, nowReceived
	}
	fmt.Fprintf(s.out, "In all: %d SMS out, %d in\n", sent, received)
	return nil
}

// spent counts the SMS in the gateway's records.
func (s *server) spent(ctx context.Context) (sent, received int, err error) {
	for _, number := range []string{meterNumber, trackerNumber, absentNumber} {
		timeline, err := s.gateway.GetTimeline(ctx, &pb.GetTimelineRequest{Device: number})
		if err != nil {
			return 0, 0, err
		}
		for _, entry := range timeline.Entries {
			if entry.Sms.GetInbound() {
				received += int(entry.Sms.Segments)
			} else {
				sent += int(entry.Sms.GetSegments())
			}
		}
	}
	return sent, received, nil
}

// await returns once the events show a change in a device, which may be in the past.
func (s *server) await(ctx context.Context, endpoint string, change pb.Change) error {
	events, err := s.gateway.Subscribe(ctx, &pb.SubscribeRequest{})
	for err == nil {
		var next *pb.SubscribeResponse
		if next, err = events.Recv(); err == nil && next.Event.Endpoint == endpoint && next.Event.GetDevice().GetChange() == change {
			r := next.Event.GetDevice().Registration
			fmt.Fprintf(s.out, "   %s (%s, binding %s): %s\n", endpoint, next.Event.Number, r.GetBinding(), change)
			return nil
		}
	}
	return err
}

func (s *server) read(ctx context.Context, path string) error {
	response, err := s.sms.Conn(meterNumber).Get(ctx, path)
	if err != nil {
		return err
	}
	return s.show(path, response)
}

func (s *server) show(path string, m *pool.Message) error {
	body, err := m.ReadBody()
	if err != nil || m.Code() != codes.Content {
		return errors.Join(fmt.Errorf("%s gave %v", path, m.Code()), err)
	}
	fmt.Fprintf(s.out, "   %s is %q (%d bytes)\n", path, body, len(body))
	return nil
}

func (s *server) observe(ctx context.Context) error {
	const path = "/3/0/9"
	values := make(chan *pool.Message, 2) // the present one, and the first change
	_, err := s.sms.Conn(meterNumber).Observe(ctx, path, func(m *pool.Message) {
		select {
		case values <- m:
		default:
		}
	})
	for i := 0; i < cap(values) && err == nil; i++ {
		select {
		case m := <-values:
			err = s.show(path, m)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

func (s *server) queue(ctx context.Context) error {
	if err := s.await(ctx, tracker, pb.Change_CHANGE_ASLEEP); err != nil {
		return err
	}
	queued, err := s.gateway.SubmitBatch(ctx, &pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{
		request(tracker, pb.Code_CODE_GET, "/3/0/15", ""),
		request(tracker, pb.Code_CODE_PUT, "/3/0/15", "Europe/Oslo"),
		request(tracker, pb.Code_CODE_GET, "/3/0/15", ""),
	}})
	if err != nil {
		return err
	}
	for _, id := range queued.Ids {
		op, err := s.gateway.Wait(ctx, id)
		if err != nil {
			return err
		}
		asked := op.Spec.GetRequest()
		fmt.Fprintf(s.out, "   over UDP, %v %s: %v %q\n", codes.Code(asked.Code), asked.Path, codes.Code(op.Response.Code), op.Response.Payload)
	}
	return nil
}

// reboot sends an Execute to a device that is off, and shows the gateway's account of it.
func (s *server) reboot(ctx context.Context) error {
	spec := request(absent, pb.Code_CODE_POST, "/3/0/4", "")
	spec.Target = &pb.OperationSpec_Address{Address: absentNumber} // it has not registered yet
	queued, err := s.gateway.Submit(ctx, &pb.SubmitRequest{Spec: spec})
	if err != nil {
		return err
	}
	op, err := s.gateway.Wait(ctx, queued.Operation.Id)
	if err != nil {
		return err
	}
	for _, step := range op.Steps {
		fmt.Fprintf(s.out, "   after %.0f s: %s\n", step.Time.AsTime().Sub(op.CreateTime.AsTime()).Seconds(), step.Detail)
	}
	fmt.Fprintf(s.out, "   POST /3/0/4: %v, for %d SMS out\n", codes.Code(op.Response.Code), op.SmsSent)
	// The device also registers, now that it can.
	return s.await(ctx, absent, pb.Change_CHANGE_REGISTERED)
}
