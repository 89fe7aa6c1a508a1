package modemmanager

import (
	"cmp"
	"context"
	"log/slog"
	"net/url"
	"sync"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

type bearer struct {
	config   config
	service  service
	log      *slog.Logger
	requests chan request
	stopped  chan struct{}

	mu     sync.Mutex
	status modem.Status
}

// Open returns the bearer of a modemmanager:// URL. It connects only when it
// is run, so the bus, ModemManager and the modem may all come later.
func Open(u *url.URL, options modem.Options) (modem.Bearer, error) {
	c, err := parseURL(u)
	if err != nil {
		return nil, err
	}
	trace := slog.New(slog.DiscardHandler)
	log := cmp.Or(options.Logger, trace)
	if options.Trace {
		trace = log
	}
	return newBearer(c, newBus(c, trace), log), nil
}

func newBearer(c config, s service, log *slog.Logger) *bearer {
	return &bearer{
		config: c, service: s, log: log, requests: make(chan request), stopped: make(chan struct{}),
		status: modem.Status{Detail: "looking for the modem"},
	}
}

// Capabilities implements modem.Bearer.
func (b *bearer) Capabilities() modem.Capabilities {
	return modem.Capabilities{
		Binary: true, UCS2: true, LongText: longest, Class: true, NoPID: true, Reports: b.config.reports, KeepsSpaces: true, Window: 1,
	}
}

// Status implements modem.Bearer.
func (b *bearer) Status() modem.Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.status
}

// setStatus reports whether the state is new.
func (b *bearer) setStatus(s modem.Status) bool {
	b.mu.Lock()
	before := b.status
	b.status = s
	b.mu.Unlock()
	switch {
	case s.State == before.State && s.Detail == before.Detail:
	case s.State == modem.Down:
		b.log.Warn("the modem is down", "cause", s.Detail)
	case s.Detail != "":
		b.log.Warn("the modem is ready", "warning", s.Detail)
	default:
		b.log.Info("the modem is ready")
	}
	return s.State != before.State
}

// Close implements modem.Bearer.
func (*bearer) Close() error { return nil }

// Run implements modem.Bearer.
func (b *bearer) Run(ctx context.Context, sink modem.Sink) {
	defer close(b.stopped)
	defer b.service.close()
	d := newDriver(b, sink)
	defer d.abortSend()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		status := d.step(ctx)
		if ctx.Err() != nil {
			return
		}
		if b.setStatus(status) {
			sink.StatusChanged()
		}
		timer.Reset(d.pause())
		requests := b.requests
		if status.State == modem.Ready && (d.sending != nil || d.rescanDue()) {
			requests = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-b.service.changed():
		case <-d.sending:
			d.sending, d.lastSend = nil, time.Now()
		case r := <-requests:
			d.startSend(ctx, r)
		}
	}
}
