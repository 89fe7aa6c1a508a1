package sim

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// sinkPause is the wait before a sink is offered again what it refused.
const sinkPause = time.Second

var errLinkDown = errors.New("sim: the link is down")

// FullCapabilities returns those of a bearer that carries everything.
func FullCapabilities() modem.Capabilities {
	return modem.Capabilities{Binary: true, UCS2: true, Header: true, Class: true, Reports: true, KeepsSpaces: true, Window: 1}
}

// Bearer is a modem.Bearer and a modem.Recaller on a station, with no protocol in between. Like a
// modem it has a store, which belongs to the number: what one Bearer's sink
// has not taken is offered to the next one's.
type Bearer struct {
	station *Station
	caps    modem.Capabilities
	store   *store

	mu      sync.Mutex
	sink    modem.Sink
	down    string
	off     bool
	failure error
}

// store holds what has arrived for a number's bearer, oldest first.
type store struct {
	ready chan struct{}

	mu    sync.Mutex
	items []func(context.Context, modem.Sink) error
	// slots counts the messages ever stored. A repeat is another message to a
	// bearer, so it has another key.
	slots uint64
}

// NewBearer attaches a bearer to a number. It has no LongText.
func (n *Network) NewBearer(number string, caps modem.Capabilities) (*Bearer, error) {
	if caps.LongText != 0 {
		return nil, errors.New("sim: a bearer does not split or join text, so LongText must be 0")
	}
	caps.Window = max(caps.Window, 1)
	n.mu.Lock()
	l := n.line(number)
	if l.store == nil {
		l.store = &store{ready: make(chan struct{}, 1)}
	}
	caps.LooseValidity = caps.LooseValidity || n.config.LooseValidity
	b := &Bearer{caps: caps, store: l.store}
	n.mu.Unlock()

	// The lock keeps setOff waiting until there is a station.
	b.mu.Lock()
	defer b.mu.Unlock()
	station, err := n.attach(number, Handler{Deliver: b.store.deliver, Report: b.store.report, Off: b.setOff}, false)
	if err != nil {
		return nil, err
	}
	b.station = station
	b.off = station.Off()
	return b, nil
}

func (b *Bearer) setOff(off bool) { b.change(func() { b.off = off }) }

func (s *store) deliver(m Message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.slots++
	in := modem.Inbound{
		From: m.From, To: m.To, Part: m.Part, Time: m.Time,
		Key: fmt.Sprintf("%s/%d/%d", m.To, m.Time.Unix(), s.slots),
	}
	s.items = append(s.items, func(ctx context.Context, sink modem.Sink) error { return sink.Receive(ctx, in) })
	signal(s.ready)
	return true
}

func (s *store) report(r StatusReport) {
	report := modem.Report{ID: strconv.FormatUint(r.ID, 10), To: r.To, State: r.State, Submitted: r.Submitted}
	switch r.State {
	case modem.Pending:
		report.Detail = "the recipient is absent"
	case modem.Lapsed:
		report.Detail = "the validity period ended"
	case modem.Undeliverable:
		report.Detail = "the number is barred"
	default:
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.items = append(s.items, func(ctx context.Context, sink modem.Sink) error { return sink.Report(ctx, report) })
	signal(s.ready)
}

// drain offers each item once, and reports whether the sink took them all.
func (s *store) drain(ctx context.Context, sink modem.Sink) bool {
	s.mu.Lock()
	items := s.items
	s.items = nil
	s.mu.Unlock()
	refused := items[:0]
	for _, offer := range items {
		if ctx.Err() != nil || offer(ctx, sink) != nil {
			refused = append(refused, offer)
		}
	}
	if len(refused) == 0 {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.items = append(refused, s.items...)
	return false
}

// Run implements modem.Bearer.
func (b *Bearer) Run(ctx context.Context, sink modem.Sink) {
	b.change(func() { b.sink = sink })
	defer b.change(func() { b.sink = nil })
	for ctx.Err() == nil {
		var again <-chan time.Time
		if b.Status().State == modem.Ready && !b.store.drain(ctx, sink) {
			again = time.After(sinkPause)
		}
		select {
		case <-ctx.Done():
		case <-b.store.ready:
		case <-again:
		}
	}
}

// change runs edit under the lock, and tells those who depend on the state.
func (b *Bearer) change(edit func()) {
	b.mu.Lock()
	before := b.state()
	if b.sink == nil {
		before = modem.Connecting // a new sink may have missed any earlier change
	}
	edit()
	after, sink := b.state(), b.sink
	b.station.SetReachable(after == modem.Ready)
	b.mu.Unlock()
	signal(b.store.ready)
	if sink != nil && after != before {
		sink.StatusChanged()
	}
}

func (b *Bearer) state() modem.State {
	switch {
	case b.down != "" || b.off:
		return modem.Down
	case b.sink == nil:
		return modem.Connecting
	}
	return modem.Ready
}

// SetDown takes the link down for the given cause; "" brings it up again.
func (b *Bearer) SetDown(cause string) { b.change(func() { b.down = cause }) }

// FailSends makes every Send fail with err, and submit nothing; nil ends that.
// An error that is no *modem.SendError has the outcome Unknown.
func (b *Bearer) FailSends(err error) {
	if _, ok := errors.AsType[*modem.SendError](err); err != nil && !ok {
		err = &modem.SendError{Outcome: modem.Unknown, Err: err}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.failure = err
}

// Send implements modem.Bearer.
func (b *Bearer) Send(ctx context.Context, m modem.Outbound) (modem.Receipt, error) {
	if err := b.carries(m.Part); err != nil {
		return modem.Receipt{}, &modem.SendError{Outcome: modem.Rejected, Err: err}
	}
	b.mu.Lock()
	state, failure := b.state(), b.failure
	b.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return modem.Receipt{}, &modem.SendError{Outcome: modem.Retry, Err: ctx.Err()}
	case state != modem.Ready:
		return modem.Receipt{}, &modem.SendError{Outcome: modem.Retry, Err: errLinkDown}
	case failure != nil:
		return modem.Receipt{}, failure
	}
	m.WantReport = m.WantReport && b.caps.Reports
	s, err := b.station.Submit(m)
	if err != nil {
		return modem.Receipt{}, err
	}
	return modem.Receipt{ID: strconv.FormatUint(s.ID, 10)}, nil
}

// Recall implements modem.Recaller.
func (b *Bearer) Recall(ctx context.Context, to string, r modem.Receipt) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if b.Status().State != modem.Ready {
		return errLinkDown
	}
	id, err := strconv.ParseUint(r.ID, 10, 64)
	if err != nil {
		return fmt.Errorf("sim: %q is no id of this network", r.ID)
	}
	return b.station.network.Recall(to, id)
}

func (b *Bearer) carries(p sms.Part) error {
	var lacks string
	switch {
	case p.Alphabet() == sms.Binary && !b.caps.Binary:
		lacks = "8-bit data"
	case p.Alphabet() == sms.UCS2 && !b.caps.UCS2:
		lacks = "UCS-2 text"
	case len(p.Header) > 0 && !b.caps.HeaderOn(p.Alphabet()):
		lacks = "user data header"
	case (p.PID != 0 || sms.ClassOf(p.DCS) != sms.NoClass) && !b.caps.Class, p.PID != 0 && b.caps.NoPID:
		lacks = "message class or protocol identifier"
	default:
		return p.Fits()
	}
	return fmt.Errorf("sim: this bearer carries no %s", lacks)
}

// Capabilities implements modem.Bearer.
func (b *Bearer) Capabilities() modem.Capabilities { return b.caps }

// Status implements modem.Bearer.
func (b *Bearer) Status() modem.Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	status := modem.Status{State: b.state(), Detail: b.down}
	if b.off && b.down == "" {
		status.Detail = "the link has an outage"
	}
	return status
}

// Close frees the number for another bearer.
func (b *Bearer) Close() error {
	b.station.Detach()
	return nil
}
