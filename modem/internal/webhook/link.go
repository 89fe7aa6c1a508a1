package webhook

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
)

// Provider is what differs from one HTTP bearer to the next.
type Provider struct {
	Name string
	// Base is the API's URL, unless the base parameter gives another.
	Base string
	// Hosted is set if the API at Base is on the internet, and so cannot call a
	// private address.
	Hosted bool
	// LongestCallback is the most characters in the URL for reports, if there is a limit.
	LongestCallback int
	// Can is what Send carries. Open fills in Reports, Window and Sender.
	Can modem.Capabilities
	// Secrets are masked in whatever the provider says.
	Secrets []string
	// Probe tries the credentials without sending a message.
	Probe func(context.Context) (Reply, error)
	// Submit sends a message that Can allows.
	Submit func(context.Context, Submission) (modem.Receipt, error)
	// Verify checks a call's signature. If it is nil, the secret parameter is required.
	Verify func(Call) bool
	// Inbound and Report read a call. An inbound message that cannot be decoded
	// has a Fault, and what is no report has no State.
	Inbound func(Call) modem.Inbound
	Report  func(url.Values) modem.Report
	// InQuery is set if the fields are in the query even when a call has a body.
	InQuery bool
	// Answer is the XML body of a successful call, if the provider wants one.
	Answer string
	// JSON is set if every call's body is JSON, whatever its Content-Type says.
	JSON bool
	// Complete, if set, adds to an inbound message what its call leaves out. After
	// an error the provider is asked to call again.
	Complete func(context.Context, Call, *modem.Inbound) error
	// Maintain, if set, runs beside the link from the first probe that passes.
	Maintain func(context.Context)
	// FetchReport and FetchInbound are set if the API keeps what the webhook may
	// miss. FetchReport returns the state of one message. FetchInbound runs until
	// its context ends.
	FetchReport  func(context.Context, modem.Awaited) (modem.Report, error)
	FetchInbound func(context.Context, *CatchUp)
	// Transport, if set, stands in for the network in a test.
	Transport http.RoundTripper
}

// Link is the modem.Bearer of a Provider.
type Link struct {
	provider         Provider
	address          string
	public, secret   string
	timeout, backoff time.Duration
	client           *http.Client
	listener         net.Listener
	log              *slog.Logger
	trace            bool
	// warning is logged when the webhook opens.
	warning string
	// lost takes the cause when a send finds the provider unusable.
	lost chan error
	// accepted is set when the provider takes a message, and cleared when it is lost.
	accepted atomic.Bool
	// skew is how far the provider's clock is ahead of ours.
	skew atomic.Int64
	// poll is the time between two looks for what the webhook has missed, or 0 for none.
	poll time.Duration
	// stored holds the latest messages and reports that need not be fetched.
	stored recent

	mu     sync.Mutex
	status modem.Status
	// troubles holds, for each task beside the link, why it last failed.
	troubles map[string]string
}

var secretForm = regexp.MustCompile(`^[\w-]{16,}$`)

// New reads the common parameters, and reports every fault that q has recorded.
// It opens nothing; Listen must come before Run.
func New(q *params.Reader, p Provider, o modem.Options) (*Link, error) {
	l := &Link{
		public:  strings.TrimSuffix(q.String("public", ""), "/"),
		secret:  q.Secret("secret"),
		timeout: q.Duration("timeout", 30*time.Second),
		backoff: q.Duration("backoff", time.Minute),
		client:  newClient(p.Transport),
		log:     cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		trace:   o.Trace,
		lost:    make(chan error, 1),

		troubles: map[string]string{},
	}
	listen := q.String("listen", "")
	l.address = listen
	if p.FetchInbound != nil {
		l.poll = q.Duration("poll", time.Minute)
		if !q.Bool("catch_up", true) || listen == "" {
			l.poll = 0
		}
	}
	base := q.String("base", p.Base)
	hosted := p.Hosted && base == p.Base
	p.Base = strings.TrimSuffix(base, "/")
	p.Can.Window = q.Int("window", 4, 1, 100)
	p.Can.Sender = q.Number("source")
	p.Can.Reports = q.Bool("reports", true) && listen != ""
	hook := cmp.Or(l.public, "http://"+listen)
	switch {
	case listen == "":
	case hosted && isPrivate(hook):
		// Twilio refuses every message whose callback it cannot call.
		p.Can.Reports = false
		l.warning = "the provider cannot reach the webhook's private address, so no reports are asked for and no message can arrive by it; set public to the webhook's URL on the internet"
	case !p.Hosted && isLoopback(hook) && !isLoopback(p.Base):
		l.warning = "the webhook has a loopback address, which a provider on another machine cannot reach; check listen and public"
	}
	p.Secrets = append(p.Secrets, l.secret)
	l.provider = p

	if p.Can.Sender == "" {
		q.Failf("source is required: the number that recipients see")
	}
	if !plainURL(p.Base) {
		q.Failf("base must be an http or https URL without a user or a query")
	}
	if l.public != "" && !plainURL(l.public) {
		q.Failf("public must be an http or https URL without a user or a query")
	}
	if l.secret != "" && !secretForm.MatchString(l.secret) {
		q.Failf(`secret must be 16 or more letters, digits, "-" and "_"`)
	}
	if listen == "" && l.public != "" {
		q.Failf("public needs listen, the HOST:PORT that it leads to")
	}
	if listen != "" && l.secret == "" && p.Verify == nil {
		q.Failf("anyone could call this webhook: set secret")
	}
	if listen != "" {
		host, port, _ := net.SplitHostPort(listen) // a fault leaves the port empty
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			q.Failf("listen must be HOST:PORT")
		} else if l.public == "" && (host == "" || net.ParseIP(host).IsUnspecified()) {
			q.Failf("listen names no single address, so public must give the URL that the provider calls")
		}
	}
	if n := len(hook + path.Join("/", l.secret, "report")); p.Can.Reports && p.LongestCallback > 0 && n > p.LongestCallback {
		q.Failf("the URL for reports has %d characters, and the provider takes %d; shorten public or secret, or set reports=false", n, p.LongestCallback)
	}
	if err := q.Err(); err != nil {
		return nil, fmt.Errorf("%s: %w", p.Name, err)
	}
	return l, nil
}

// Listen takes the webhook's socket, if there is a webhook, and returns l as a bearer.
func (l *Link) Listen() (modem.Bearer, error) {
	if l.address != "" {
		var err error
		if l.listener, err = new(net.ListenConfig).Listen(context.Background(), "tcp", l.address); err != nil {
			return nil, fmt.Errorf("%s: webhook: %w", l.provider.Name, err)
		}
		l.public = cmp.Or(l.public, "http://"+l.listener.Addr().String())
	}
	if l.warning != "" {
		l.log.Warn(l.warning)
	}
	return l, nil
}

func hostOf(rawURL string) string {
	u, err := url.Parse(rawURL)
	if err != nil {
		return ""
	}
	return strings.ToLower(u.Hostname())
}

func isLoopback(rawURL string) bool {
	host := hostOf(rawURL)
	return host == "localhost" || strings.HasSuffix(host, ".localhost") || net.ParseIP(host).IsLoopback()
}

// isPrivate reports whether a URL's host has no meaning on the internet.
func isPrivate(rawURL string) bool {
	host := hostOf(rawURL)
	if ip := net.ParseIP(host); ip != nil {
		return ip.IsPrivate() || !ip.IsGlobalUnicast()
	}
	return isLoopback(rawURL) || !strings.Contains(host, ".")
}

func plainURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" &&
		u.User == nil && !strings.ContainsAny(s, "?#")
}

// Credentials returns the URL's user and password, which form names in a complaint.
func Credentials(u *url.URL, q *params.Reader, form string) (user, password string) {
	password, _ = u.User.Password()
	if u.User.Username() == "" || password == "" || strings.Trim(u.Path, "/") != "" {
		q.Failf("the URL must start %s, with special characters percent-encoded", form)
	}
	return u.User.Username(), password
}

// Run implements modem.Bearer.
func (l *Link) Run(ctx context.Context, sink modem.Sink) {
	var wg sync.WaitGroup
	defer wg.Wait()
	if l.listener != nil {
		wg.Go(func() { l.serve(ctx, sink) })
	}
	defer l.set(sink, errors.New("stopped"))
	pauses := backoff.ExponentialBackOff{InitialInterval: min(time.Second, l.backoff), MaxInterval: l.backoff, Multiplier: 2}
	catchUp := l.newCatchUp(sink)
	startMaintain := sync.OnceFunc(func() {
		if l.provider.Maintain != nil {
			wg.Go(func() { l.provider.Maintain(ctx) })
		}
	})
	startCatchUp := sync.OnceFunc(func() {
		if catchUp != nil {
			// The first probe has shown the provider's clock, if the provider can be reached.
			catchUp.began = l.Now()
			wg.Go(func() { catchUp.run(ctx) })
		}
	})
	for {
		err := l.probe(ctx)
		if ctx.Err() != nil {
			return
		}
		startCatchUp()
		if err == nil {
			startMaintain()
			l.set(sink, nil)
			since := time.Now()
			select {
			case err = <-l.lost:
			case <-ctx.Done():
				return
			}
			// A probe proves little: an account without credit passes it.
			if l.accepted.Swap(false) || time.Since(since) > l.backoff {
				pauses.Reset()
			}
		}
		l.log.Warn("provider is unusable", "cause", err)
		l.set(sink, err)
		if !Sleep(ctx, pauses.NextBackOff()) {
			return
		}
	}
}

func (l *Link) probe(ctx context.Context) error {
	r, err := l.provider.Probe(ctx)
	// What failed before this answer is no news.
	select {
	case stale := <-l.lost:
		l.log.Debug("failure before the probe", "cause", stale)
	default:
	}
	switch {
	case err != nil:
		return err
	case r.Code == http.StatusUnauthorized, r.Code == http.StatusForbidden:
		return l.Fail(modem.Retry, "the credentials were refused (HTTP %d); %s", r.Code, CheckAccount)
	case r.Code >= 500, r.Code/100 == 3, r.Code == http.StatusNotFound:
		return l.Fail(modem.Retry, "%s answers HTTP %d", l.provider.Base, r.Code)
	}
	return nil
}

func (l *Link) set(sink modem.Sink, cause error) {
	status := modem.Status{State: modem.Ready}
	if cause != nil {
		status = modem.Status{State: modem.Down, Detail: cause.Error()}
	}
	l.mu.Lock()
	changed := status.State != l.status.State
	l.status = status
	l.mu.Unlock()
	if changed {
		sink.StatusChanged()
	}
}

// Status implements modem.Bearer.
func (l *Link) Status() modem.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := l.status
	if status.State == modem.Ready && len(l.troubles) > 0 {
		status.Detail = strings.Join(slices.Sorted(maps.Values(l.troubles)), "; ")
	}
	return status
}

// Trouble shows in the status that a task such as "fetch missed SMS" fails, or with nil that it works again.
func (l *Link) Trouble(task string, cause error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if cause == nil {
		delete(l.troubles, task)
		return
	}
	if l.troubles[task] == "" {
		l.log.Warn("cannot "+task, "cause", cause)
	}
	l.troubles[task] = fmt.Sprintf("cannot %s: %v", task, cause)
}

// Log returns the bearer's logger.
func (l *Link) Log() *slog.Logger { return l.log }

// Sleep waits, and reports whether ctx has lasted.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Capabilities implements modem.Bearer.
func (l *Link) Capabilities() modem.Capabilities { return l.provider.Can }

// Close implements modem.Bearer.
func (l *Link) Close() error {
	if l.listener == nil {
		return nil
	}
	if err := l.listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}
