package carrier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

const (
	// rateWindow is the time over which the carriers count requests.
	rateWindow = 5 * time.Minute
	// firstPause follows a 429 that names no time. It doubles up to rateWindow.
	firstPause = 5 * time.Second
)

// api makes requests with a token, within the carrier's limits.
type api struct {
	dialect *dialect
	link    *webhook.Link
	session *session
	// all paces every request, and spare those that no message waits for.
	all, spare *rate.Limiter

	mu sync.Mutex
	// pausedUntil is set by a 429, and lastPause is how long that pause was.
	pausedUntil time.Time
	lastPause   time.Duration
}

func newAPI(d *dialect, login webhook.Request, requests int) *api {
	a := &api{dialect: d, all: within(requests), spare: within(requests / 2)}
	a.session = newSession(a, login)
	return a
}

// within returns a limiter that allows at most so many requests in any rateWindow, its burst
// included. It keeps some in reserve, since the network may bunch requests up.
func within(requests int) *rate.Limiter {
	burst, reserve := requests/10, requests/20
	return rate.NewLimiter(rate.Limit(float64(requests-burst-reserve)/rateWindow.Seconds()), burst)
}

// call makes a request. A 401 shows that it was not carried out, so it is made
// once more with a new token.
func (a *api) call(ctx context.Context, r webhook.Request) (reply webhook.Reply, err error) {
	for range 2 {
		r.Token, err = a.session.token(ctx, r.Token)
		if err != nil {
			return webhook.Reply{}, err
		}
		reply, err = a.do(ctx, r)
		if err != nil || reply.Code != http.StatusUnauthorized {
			break
		}
	}
	return reply, err
}

// get is call for a request that changes nothing, so that its failure leaves nothing open.
func (a *api) get(ctx context.Context, path string, query url.Values) (webhook.Reply, error) {
	r, err := a.call(ctx, webhook.Request{Method: http.MethodGet, Path: path, Form: query, List: true})
	return r, notSent(err)
}

// read is get for a resource that must come whole. It returns errMissing if there is none.
func (a *api) read(ctx context.Context, path string, query url.Values) (webhook.Reply, error) {
	r, err := a.get(ctx, path, query)
	switch {
	case err != nil, r.Code == http.StatusOK:
		return r, err
	case r.Code == http.StatusNotFound, r.Code == http.StatusUnprocessableEntity: // the second is for an expired SIM
		return r, &modem.SendError{Outcome: modem.Retry, Err: fmt.Errorf("%s: GET %s: HTTP %d: %w", a.dialect.name, path, r.Code, errMissing)}
	}
	return r, a.link.Fail(modem.Retry, "GET %s: HTTP %d: %s", path, r.Code, r.Body)
}

var errMissing = errors.New("not found")

// readSpare is read for work that must leave half of the requests to the messages.
func (a *api) readSpare(ctx context.Context, path string, query url.Values) (webhook.Reply, error) {
	if err := a.spare.Wait(ctx); err != nil {
		return webhook.Reply{}, err
	}
	if !webhook.Sleep(ctx, a.pause()) {
		return webhook.Reply{}, ctx.Err()
	}
	return a.read(ctx, path, query)
}

// do makes one request when the limits allow it.
func (a *api) do(ctx context.Context, r webhook.Request) (webhook.Reply, error) {
	if a.pause() == 0 {
		if err := a.all.Wait(ctx); err != nil {
			return webhook.Reply{}, notSent(err)
		}
	}
	if pause := a.pause(); pause > 0 {
		return webhook.Reply{}, a.link.Throttled(pause, "the carrier has asked for a pause")
	}
	reply, err := a.link.Do(ctx, r)
	if err != nil {
		return reply, err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if reply.Code != http.StatusTooManyRequests && (reply.Code != http.StatusServiceUnavailable || reply.RetryAfter == 0) {
		a.lastPause = 0
		return reply, nil
	}
	if time.Until(a.pausedUntil) <= 0 {
		a.lastPause = min(max(2*a.lastPause, firstPause), rateWindow)
	}
	pause := min(reply.RetryAfter, time.Hour)
	if pause == 0 {
		pause = max(a.lastPause, firstPause)
	}
	if end := time.Now().Add(pause); end.After(a.pausedUntil) {
		a.pausedUntil = end
	}
	return reply, a.link.Throttled(pause, fmt.Sprintf("HTTP %d: %s", reply.Code, reply.Body))
}

// pause returns for how much longer the carrier wants no request.
func (a *api) pause() time.Duration {
	a.mu.Lock()
	defer a.mu.Unlock()
	return max(time.Until(a.pausedUntil), 0)
}

// notSent makes Retry the outcome of a failure that came before the message's own request.
func notSent(err error) error {
	if err == nil || modem.OutcomeOf(err) == modem.Retry {
		return err
	}
	return &modem.SendError{Outcome: modem.Retry, Err: err}
}
