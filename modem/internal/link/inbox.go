package link

import (
	"bytes"
	"context"
	"hash/maphash"
	"sync"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

const (
	// lanes is how many calls of the Sink may be under way, to share its commits.
	lanes = 256
	// laneDepth is how many deliveries may wait in a lane: a message of the most
	// parts. An SMSC that sends more is told to try later.
	laneDepth = 256
)

var laneSeed = maphash.MakeSeed()

// Respond answers the SMSC once it is known whether a delivery is on disk.
type Respond func(stored bool)

type delivery struct {
	store   func(context.Context) error
	respond Respond
}

// inbox hands deliveries to the Sink apart from the reading goroutine. Those of
// one sender, and the reports on one message, share a lane and keep their order.
type inbox struct {
	sink    modem.Sink
	lanes   [lanes]chan delivery
	stopped chan struct{}
	// stop waits for the calls under way, and leaves the rest with the SMSC.
	stop func()
}

func (in *inbox) start(ctx context.Context, s *Session, sink modem.Sink) {
	var wg sync.WaitGroup
	in.sink, in.stopped = sink, make(chan struct{})
	in.stop = sync.OnceFunc(func() {
		close(in.stopped)
		wg.Wait()
	})
	for i := range in.lanes {
		in.lanes[i] = make(chan delivery, laneDepth)
		wg.Go(func() { in.serve(ctx, s, in.lanes[i]) })
	}
}

func (in *inbox) serve(ctx context.Context, s *Session, lane <-chan delivery) {
	for {
		var d delivery
		select {
		case d = <-lane:
		case <-in.stopped:
			return
		}
		select {
		case <-s.down:
			// It could not be acknowledged, so it will come again.
			return
		case <-ctx.Done():
			return
		default:
		}
		err := d.store(ctx)
		if err != nil {
			s.config.log.Warn("leaving a delivery with the SMSC", "cause", err)
		}
		d.respond(err == nil)
	}
}

func (in *inbox) add(key string, d delivery) {
	select {
	case in.lanes[maphash.String(laneSeed, key)%lanes] <- d:
	default:
		d.respond(false)
	}
}

// Receive hands a message to the Sink, without waiting.
func (s *Session) Receive(m modem.Inbound, respond Respond) {
	s.inbox.add(m.From, delivery{func(ctx context.Context) error { return s.inbox.sink.Receive(ctx, m) }, respond})
}

// Keep hands a delivery that cannot be read to the Sink, with the bytes of its frame.
func (s *Session) Keep(m modem.Inbound, fault error, frame []byte, respond Respond) {
	m.Fault = s.config.mask(fault.Error())
	m.Raw = bytes.Clone(frame)
	s.Receive(m, respond)
}

// Report hands a report to the Sink, without waiting.
func (s *Session) Report(r modem.Report, respond Respond) {
	s.inbox.add(r.ID, delivery{func(ctx context.Context) error { return s.inbox.sink.Report(ctx, r) }, respond})
}
