package webhook

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

const (
	// maxBody bounds what is read of a reply or a call.
	maxBody = 64 << 10
	// maxList is that bound for a page of a list.
	maxList = 32 << 20
	// shortestToken is the fewest characters that cannot turn up in a reply by chance.
	shortestToken = 8
)

// The remedies that the providers share.
const (
	CheckAccount  = "check the URL's user and password, and that the account is active"
	AddCredit     = "add credit to the account"
	CheckSource   = "set source to a sender that the account may use"
	CheckCallback = "set public to a URL that the provider can call, or set reports=false"
)

// newClient returns a client that sends a request at most once. net/http
// replays one only on a reused connection, over HTTP/2 or after a redirect.
func newClient(transport http.RoundTripper) *http.Client {
	var http1 http.Protocols
	http1.SetHTTP1(true)
	return &http.Client{
		Transport: cmp.Or[http.RoundTripper](transport, &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			DisableKeepAlives:      true,
			Protocols:              &http1,
			MaxResponseHeaderBytes: maxBody,
			TLSClientConfig:        &tls.Config{MinVersion: tls.VersionTLS12, ClientSessionCache: tls.NewLRUClientSessionCache(1)},
		}),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Request is one call of the provider's API.
type Request struct {
	Method, Path string
	// Form is the query of a GET, and else the body.
	Form url.Values
	// Basic, if set, is sent as Basic authentication.
	Basic *url.Userinfo
	// Token, if set, is sent as a bearer token, and masked in the reply.
	Token string
	// JSON, if set, is the body.
	JSON any
	// List allows a long reply.
	List bool
	// Login keeps a successful reply out of the trace.
	Login bool
}

// Reply is the provider's answer.
type Reply struct {
	Code       int
	Header     http.Header
	Body       []byte
	RetryAfter time.Duration
}

// Do makes one request. Its error is Retry if no connection came about, and else Unknown.
func (l *Link) Do(ctx context.Context, r Request) (Reply, error) {
	var connected atomic.Bool
	timed, cancel := context.WithTimeout(ctx, l.timeout)
	defer cancel()
	reply, err := l.exchange(httptrace.WithClientTrace(timed, &httptrace.ClientTrace{
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	}), r)
	if l.trace {
		shown := string(reply.Body)
		if r.Login && reply.Code < http.StatusBadRequest {
			shown = "***"
		}
		l.log.Info("request", "method", r.Method, "path", r.Path, "status", reply.Code, "reply", l.mask(shown))
	}
	// A url.Error quotes the URL, and Kannel's holds the password.
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err
	}
	switch {
	case err == nil:
		return reply, nil
	case connected.Load():
		return reply, l.Fail(modem.Unknown, "no answer to the request: %v", err)
	case ctx.Err() != nil:
		return reply, &modem.SendError{Outcome: modem.Retry, Err: ctx.Err()}
	}
	unreachable := l.Fail(modem.Retry, "cannot reach %s: %v", l.provider.Base, err)
	l.lose(unreachable)
	return reply, unreachable
}

func (l *Link) exchange(ctx context.Context, r Request) (Reply, error) {
	target, body := l.provider.Base+r.Path, r.Form.Encode()
	if r.Method == http.MethodGet && body != "" {
		target, body = target+"?"+body, ""
	}
	contentType := "application/x-www-form-urlencoded"
	if r.JSON != nil {
		data, err := json.Marshal(r.JSON)
		if err != nil {
			return Reply{}, err
		}
		body, contentType = string(data), "application/json"
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, target, strings.NewReader(body))
	if err != nil {
		return Reply{}, err
	}
	if body != "" {
		req.Header.Set("Content-Type", contentType)
	}
	if r.Token != "" {
		req.Header.Set("Authorization", "Bearer "+r.Token)
	}
	if password, ok := r.Basic.Password(); ok {
		req.SetBasicAuth(r.Basic.Username(), password)
	}
	resp, err := l.client.Do(req)
	if err != nil {
		return Reply{}, err
	}
	defer resp.Body.Close()
	if date, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
		l.skew.Store(int64(time.Until(date)))
	}
	limit := int64(maxBody)
	if r.List {
		limit = maxList
	}
	data, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	if len(r.Token) >= shortestToken {
		data = bytes.ReplaceAll(data, []byte(r.Token), []byte("***"))
	}
	return Reply{Code: resp.StatusCode, Header: resp.Header, Body: data, RetryAfter: retryAfter(resp.Header.Get("Retry-After"), time.Now())}, err
}

// Now returns the time on the provider's clock, as its last reply gave it. It may be a second or two behind.
func (l *Link) Now() time.Time { return time.Now().Add(time.Duration(l.skew.Load())).UTC() }

// retryAfter reads seconds or a date (RFC 9110 §10.2.3).
func retryAfter(value string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if t, err := http.ParseTime(value); err == nil {
		return max(t.Sub(now), 0)
	}
	return 0
}

// Fail returns a Send error in which the secrets are masked.
func (l *Link) Fail(o modem.Outcome, format string, args ...any) *modem.SendError {
	return &modem.SendError{Outcome: o, Err: errors.New(l.provider.Name + ": " + l.mask(fmt.Sprintf(format, args...)))}
}

// Throttled returns the error that pauses the bearer, for a second if the provider names no time.
func (l *Link) Throttled(pause time.Duration, cause string) error {
	e := l.Fail(modem.Retry, "throttled: %s", cause)
	if pause <= 0 {
		pause = time.Second
	}
	e.RetryAfter = min(pause, time.Hour)
	return e
}

// PauseOf returns the pause that an error asks for, or 0.
func PauseOf(err error) time.Duration {
	if e, ok := errors.AsType[*modem.SendError](err); ok {
		return e.RetryAfter
	}
	return 0
}

// OfRecipient returns the error for a refusal that holds for one number alone.
func (l *Link) OfRecipient(o modem.Outcome, cause string) error {
	e := l.Fail(o, "%s", cause)
	e.Blame = modem.BlameRecipient
	return e
}

// Unusable returns the error for a refusal that any message would meet, and
// takes the bearer down for a pause.
func (l *Link) Unusable(cause, remedy string) error {
	// The remedy follows the cause, which is cut to a length.
	e := l.Fail(modem.Retry, "%s", strings.TrimSpace(cause))
	e.Err = fmt.Errorf("%w; %s", e.Err, remedy)
	e.Blame = modem.BlameBearer
	l.lose(e)
	return e
}

// lose has Run take the bearer down, and probe again after a pause.
func (l *Link) lose(cause error) {
	select {
	case l.lost <- cause:
	default:
	}
}

// Refusal classes a reply that is no acceptance by its HTTP status.
func (l *Link) Refusal(r Reply, cause string) error {
	cause = fmt.Sprintf("HTTP %d: %s", r.Code, cause)
	switch {
	case r.Code == http.StatusTooManyRequests, r.Code == http.StatusServiceUnavailable && r.RetryAfter > 0:
		return l.Throttled(r.RetryAfter, cause)
	case r.Code == http.StatusUnauthorized, r.Code == http.StatusForbidden:
		return l.Unusable(cause, CheckAccount)
	case r.Code == http.StatusPaymentRequired:
		return l.Unusable(cause, AddCredit)
	case r.Code == http.StatusNotFound, r.Code/100 == 3:
		return l.Unusable(cause, "check the URL's host, or base")
	case r.Code == http.StatusRequestTimeout:
		return l.Fail(modem.Retry, "%s", cause)
	case r.Code/100 == 4:
		return l.Fail(modem.Rejected, "%s", cause)
	}
	// A proxy may answer 5xx after it has passed the request on.
	return l.Fail(modem.Unknown, "%s", cause)
}

// mask makes a provider's words fit for a log: short, printable and without secrets.
func (l *Link) mask(s string) string {
	for _, secret := range l.provider.Secrets {
		if secret != "" {
			s = strings.NewReplacer(secret, "***", url.QueryEscape(secret), "***").Replace(s)
		}
	}
	return fmt.Sprintf("%.300s", strings.Map(func(r rune) rune {
		if strconv.IsPrint(r) {
			return r
		}
		return ' '
	}, s))
}
