// Package bearertest is the contract suite that every modem.Bearer passes. It
// plays a handset on a simulated network, and the bearer's own tests supply
// what stands between the two: an SMSC, a modem or a provider.
package bearertest

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// The numbers of the bearer and of the handset.
const (
	Own     = "+447700900001"
	Handset = "+447700900123"
)

// Patience bounds every wait. It is long because the machine may be busy.
const Patience = 30 * time.Second

// Open is a bearer package's Open.
type Open func(*url.URL, modem.Options) (modem.Bearer, error)

// Harness connects the suite to one kind of bearer.
type Harness struct {
	Open Open
	// Start attaches a new far side to the network under the number Own, and
	// stops it in t.Cleanup.
	Start func(t *testing.T, network *sim.Network) Peer
}

// Peer is the far side of a bearer.
type Peer struct {
	// URL opens a bearer on it, with short pauses between reconnections.
	URL string
	// WrongURL is URL with the wrong password or PIN WrongSecret in place of Secret.
	WrongURL, Secret, WrongSecret string
	// NoSecret is set for a bearer that has neither. Its WrongURL names a far side that is not there.
	NoSecret bool
	// Number is the bearer's number, if Own will not do.
	Number string
	// Opened, if set, is called between Open and Run, for a far side that must
	// learn where the bearer listens.
	Opened func(modem.Bearer)

	// Stall makes it pass submissions to the network without answering them.
	Stall func()
	// Cut breaks the link and ends a Stall. It must then be possible to reconnect.
	Cut func()
	// Throttle makes it refuse submissions as too fast, or ends that.
	Throttle func(on bool)
	// Acknowledged counts the messages and reports that the bearer has
	// acknowledged, or deleted from the modem.
	Acknowledged func() int
	// Redeliver, if set, is called repeatedly while the suite waits for a
	// refused message to be offered again.
	Redeliver func()

	// Unbounded is set if the bearer lets more than Window calls of Send go
	// out at once.
	Unbounded bool
	// ReportsAcknowledgedEarly is set where the protocol gives no way to leave
	// a report with the far side.
	ReportsAcknowledgedEarly bool
}

// Eventually waits until done returns true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Next waits for a value.
func Next[T any](t testing.TB, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(Patience):
		var none T
		t.Fatalf("gave up waiting for a %T", none)
		return none
	}
}

// Running is a bearer under test, and the Sink that it runs with.
type Running struct {
	modem.Bearer
	Inbound chan modem.Inbound
	Reports chan modem.Report

	mu     sync.Mutex
	commit func(context.Context) error
	states []modem.State
	log    bytes.Buffer
}

// Start opens a bearer with tracing on and runs it until the test ends. The
// function opened may be nil.
func Start(t testing.TB, open Open, rawURL string, opened func(modem.Bearer)) *Running {
	t.Helper()
	u, err := url.Parse(rawURL)
	if err != nil {
		t.Fatal(err)
	}
	r := &Running{Inbound: make(chan modem.Inbound, 1024), Reports: make(chan modem.Report, 1024)}
	logger := slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{Level: slog.LevelDebug}))
	if r.Bearer, err = open(u, modem.Options{Logger: logger, Trace: true}); err != nil {
		t.Fatal(err)
	}
	if opened != nil {
		opened(r.Bearer)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		r.Run(ctx, r)
	}()
	t.Cleanup(func() {
		cancel()
		Next(t, done)
		if err := r.Close(); err != nil {
			t.Errorf("Close: %v", err)
		}
		if log := r.Log(); t.Failed() {
			t.Log(log[max(0, len(log)-4000):])
		}
	})
	return r
}

// Await waits until the bearer is in a state and has told the Sink so.
func (r *Running) Await(t testing.TB, state modem.State) *Running {
	t.Helper()
	Eventually(t, "the bearer's state to change", func() bool {
		now := r.Status().State
		r.mu.Lock()
		defer r.mu.Unlock()
		return now == state && slices.Contains(r.states, state)
	})
	return r
}

// MustSend sends a message that must be accepted.
func (r *Running) MustSend(t testing.TB, m modem.Outbound) modem.Receipt {
	t.Helper()
	receipt, err := r.TrySend(m)
	if err != nil {
		t.Fatalf("Send: %v", err)
	}
	return receipt
}

// TrySend is Send with a time limit.
func (r *Running) TrySend(m modem.Outbound) (modem.Receipt, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return r.Send(ctx, m)
}

// Failure checks that err is a SendError with a cause and the given outcome,
// and returns the pause that it asks for.
func Failure(t testing.TB, err error, want modem.Outcome) time.Duration {
	t.Helper()
	e, ok := errors.AsType[*modem.SendError](err)
	if !ok || e.Outcome != want || e.Err == nil || e.Error() == "" {
		t.Fatalf("Send gave %v with outcome %d, want a SendError with outcome %d", err, modem.OutcomeOf(err), want)
	}
	return e.RetryAfter
}

// Blame returns the blame of an error of Send.
func Blame(err error) modem.Blame {
	if e, ok := errors.AsType[*modem.SendError](err); ok {
		return e.Blame
	}
	return 0
}

// Number returns the number that a gateway in the region takes an address for, or
// the address itself if it is no number.
func Number(address string, national bool, region string) string {
	if number, err := phone.FromNetwork(address, national, region); err == nil {
		return number
	}
	return address
}

// OnCommit makes the Sink call commit, and fail if it does. Nil ends that.
func (r *Running) OnCommit(commit func(context.Context) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.commit = commit
}

func store[T any](ctx context.Context, r *Running, c chan<- T, v T) error {
	r.mu.Lock()
	commit := r.commit
	r.mu.Unlock()
	if commit != nil {
		if err := commit(ctx); err != nil {
			return err
		}
	}
	select {
	case c <- v:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Receive implements modem.Sink.
func (r *Running) Receive(ctx context.Context, m modem.Inbound) error {
	return store(ctx, r, r.Inbound, m)
}

// Report implements modem.Sink.
func (r *Running) Report(ctx context.Context, report modem.Report) error {
	return store(ctx, r, r.Reports, report)
}

// StatusChanged implements modem.Sink.
func (r *Running) StatusChanged() {
	state := r.Status().State
	r.mu.Lock()
	defer r.mu.Unlock()
	r.states = append(r.states, state)
}

// Write takes the bearer's log.
func (r *Running) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

// Log returns what the bearer has logged.
func (r *Running) Log() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

// Phone is a handset on a simulated network.
type Phone struct {
	*sim.Station
	Inbox chan sim.Message
}

// Network returns a faultless network that lasts as long as the test, and a
// handset on it with the number Handset.
func Network(t testing.TB) (*sim.Network, *Phone) {
	t.Helper()
	network := sim.NewNetwork(sim.Config{})
	t.Cleanup(func() { network.Close() })
	p := &Phone{Inbox: make(chan sim.Message, 1024)}
	var err error
	p.Station, err = network.Attach(Handset, sim.Handler{
		Deliver: func(m sim.Message) bool {
			select {
			case p.Inbox <- m:
				return true
			default:
				return false
			}
		},
		Report: func(sim.StatusReport) {},
	})
	if err != nil {
		t.Fatal(err)
	}
	return network, p
}
