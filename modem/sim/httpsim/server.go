package httpsim

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/freeport"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// Config describes one account with a provider.
type Config struct {
	// Provider is "kannel", "vonage", "twilio", "1nce" or "emnify".
	Provider string
	// Number is the account's number on the network.
	Number string
	// User and Password are the credentials. emnify has only the second.
	User, Password string
	// Address is the API's loopback HOST:PORT. Empty picks a free port.
	Address string
	// UnknownCause makes Twilio and Vonage give up a message without knowing why,
	// where they would say that it expired.
	UnknownCause bool
}

// provider is one API. The server holds its lock while it calls inbound.
type provider interface {
	http.Handler
	// bearer adds what the bearer's URL needs for this provider.
	bearer(u *url.URL, query url.Values)
	// inbound returns the call that brings a message, or false if it awaits other parts.
	inbound(m sim.Message) (call, bool)
}

// call is one request to a webhook. One without a URL is not made.
type call struct {
	// method is POST if it is empty.
	method    string
	url, body string
	header    http.Header
}

// Server is a simulated provider. Its methods may be called from any goroutine.
type Server struct {
	config   Config
	provider provider
	secret   string
	// webhook is the HOST:PORT at which the bearer is to listen.
	webhook      string
	releasePort  func()
	http         *http.Server
	network      *sim.Network
	station      *sim.Station
	stop         context.CancelFunc
	wg           sync.WaitGroup
	wake         chan struct{}
	throttled    atomic.Bool
	suspended    atomic.Bool
	losesCalls   atomic.Bool
	acknowledged atomic.Int64

	mu        sync.Mutex
	calls     []call
	reports   map[uint64]func(modem.Delivery) call
	reference uint16
	refused   uint64
	stall     chan struct{}
}

// Listen starts a provider, which runs until Close.
func Listen(network *sim.Network, c Config) (*Server, error) {
	s := &Server{network: network, secret: rand.Text(), wake: make(chan struct{}, 1), reports: map[uint64]func(modem.Delivery) call{}}
	switch c.Provider {
	case "kannel":
		s.provider = kannel{s}
	case "vonage":
		s.provider = vonage{s}
	case "twilio":
		s.provider = &twilio{Server: s, parts: map[series][]sms.Part{}}
	case "1nce", "emnify":
		s.provider = newCarrier(s, c.Provider)
	default:
		return nil, fmt.Errorf("httpsim: provider %q is none of kannel, vonage, twilio, 1nce and emnify", c.Provider)
	}
	listener, err := loopback(c.Address)
	if err != nil {
		return nil, err
	}
	c.Address = listener.Addr().String()
	port, release, err := freeport.Reserve(1)
	if err != nil {
		_ = listener.Close()
		return nil, err
	}
	s.config, s.webhook, s.releasePort = c, freeport.Address(port), release
	if s.station, err = network.Attach(c.Number, sim.Handler{Deliver: s.deliver, Report: s.report}); err != nil {
		release()
		_ = listener.Close()
		return nil, err
	}
	s.http = &http.Server{Handler: http.MaxBytesHandler(http.HandlerFunc(s.serve), 64<<10), ReadHeaderTimeout: time.Minute}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.wg.Go(func() { _ = s.http.Serve(listener) })
	s.wg.Go(func() { s.callWebhooks(ctx) })
	return s, nil
}

// serve answers as the provider does, except in an outage.
func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	if s.station.Off() {
		w.Header().Set("Retry-After", "1")
		http.Error(w, "The service has an outage.", http.StatusServiceUnavailable)
		return
	}
	s.provider.ServeHTTP(w, r)
}

func loopback(address string) (net.Listener, error) {
	a, err := net.ResolveTCPAddr("tcp", cmp.Or(address, "127.0.0.1:0"))
	if err != nil || !a.IP.IsLoopback() {
		return nil, fmt.Errorf("httpsim: %q is no loopback HOST:PORT", address)
	}
	return net.ListenTCP("tcp", a)
}

// URL opens a bearer on this provider.
func (s *Server) URL() string {
	c := s.config
	u := &url.URL{Scheme: c.Provider, User: url.UserPassword(c.User, c.Password)}
	query := url.Values{"source": {c.Number}, "listen": {s.webhook}}
	s.provider.bearer(u, query)
	u.RawQuery = query.Encode()
	return u.String()
}

// Throttle makes the provider refuse submissions as too fast, or ends that.
func (s *Server) Throttle(on bool) { s.throttled.Store(on) }

// Suspend suspends the account, which then sends nothing, or ends that.
func (s *Server) Suspend(on bool) { s.suspended.Store(on) }

// LoseCalls makes the provider give up its calls of the webhook, as it does
// when that has been out of reach for long, or ends that.
func (s *Server) LoseCalls(on bool) { s.losesCalls.Store(on) }

// Acknowledged counts the webhook calls that have succeeded.
func (s *Server) Acknowledged() int { return int(s.acknowledged.Load()) }

// Stall makes the provider pass submissions on without answering them.
func (s *Server) Stall() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stall == nil {
		s.stall = make(chan struct{})
	}
}

// Cut ends a Stall, and breaks the connections that it held.
func (s *Server) Cut() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stall != nil {
		close(s.stall)
		s.stall = nil
	}
}

// Close stops the provider and frees its number.
func (s *Server) Close() error {
	s.station.Detach()
	s.stop()
	err := s.http.Close()
	s.Cut()
	s.wg.Wait()
	s.releasePort()
	return err
}

func (s *Server) authorized(user, password string) bool {
	return user == s.config.User && webhook.Equal(password, s.config.Password)
}

// firstRefusedID is above the network's ids.
const firstRefusedID = 1 << 62

var errSuspended = &modem.SendError{Outcome: modem.Retry, Blame: modem.BlameBearer, Err: errors.New("the account is suspended")}

func blameOf(err error) modem.Blame {
	if e, ok := errors.AsType[*modem.SendError](err); ok {
		return e.Blame
	}
	return 0
}

// submit sends a message in as many parts as it takes, and returns their ids.
// If report is set, it makes the call that tells of a part: with Vonage of each,
// and else of the last.
func (s *Server) submit(m modem.Outbound, report func(id uint64, state modem.Delivery) call) ([]uint64, error) {
	s.mu.Lock()
	stall := s.stall
	defer func() {
		s.mu.Unlock()
		if stall != nil {
			<-stall
			panic(http.ErrAbortHandler) // how a handler drops its connection
		}
	}()
	if s.suspended.Load() {
		return nil, errSuspended
	}
	parts := []sms.Part{m.Part}
	if m.Part.Fits() != nil {
		s.reference++
		var err error
		if parts, err = sms.Split(m.Part, s.reference%256, false); err != nil {
			return nil, err
		}
	}
	var ids []uint64
	for i, part := range parts {
		m.Part, m.WantReport = part, report != nil && (i == len(parts)-1 || s.config.Provider == "vonage")
		submitted, err := s.station.Submit(m)
		if blameOf(err) == modem.BlameRecipient {
			// A provider meets a number's full queue only after it has accepted the message.
			s.refused++
			id := firstRefusedID + s.refused
			ids = append(ids, id)
			if m.WantReport {
				s.enqueue(report(id, modem.Lapsed))
			}
			continue
		}
		if err != nil {
			return nil, err
		}
		ids = append(ids, submitted.ID)
		if m.WantReport {
			s.reports[submitted.ID] = func(state modem.Delivery) call { return report(submitted.ID, state) }
		}
	}
	return ids, nil
}

func (s *Server) deliver(m sim.Message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.calls) >= 1000 {
		return false
	}
	if c, ok := s.provider.inbound(m); ok {
		s.enqueue(c)
	}
	return true
}

func (s *Server) report(r sim.StatusReport) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if report := s.reports[r.ID]; report != nil {
		s.enqueue(report(r.State))
	}
	if r.State != modem.Pending {
		delete(s.reports, r.ID)
	}
}

func (s *Server) enqueue(c call) {
	if c.url == "" || s.losesCalls.Load() {
		return
	}
	s.calls = append(s.calls, c)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Server) callWebhooks(ctx context.Context) {
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	var again <-chan time.Time
	for {
		select {
		case <-s.wake:
		case <-again:
		case <-ctx.Done():
			return
		}
		s.mu.Lock()
		calls := s.calls
		s.calls = nil
		s.mu.Unlock()
		var failed []call
		for _, c := range calls {
			if c.post(ctx, client) {
				s.acknowledged.Add(1)
			} else if !s.losesCalls.Load() {
				failed = append(failed, c)
				again = time.After(100 * time.Millisecond)
			}
		}
		s.mu.Lock()
		s.calls = append(failed, s.calls...)
		s.mu.Unlock()
	}
}
