package carrier

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"time"

	"golang.org/x/time/rate"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

const (
	// loginGap and loginBurst allow 65 logins in 5 minutes, of emnify's 100.
	loginGap, loginBurst = 5 * time.Second, 5
	// defaultLifetime is that of a token that does not tell, and longestLifetime bounds one that does.
	defaultLifetime, longestLifetime = time.Hour, 24 * time.Hour
	// refusedPause follows a first refusal of the credentials.
	refusedPause = 10 * time.Second
	// renewalPause follows a renewal that failed while the old token still holds.
	renewalPause = 30 * time.Second
)

// tokenForm is that of a bearer token (RFC 6750 §2.1).
var tokenForm = regexp.MustCompile(`^[\w.~+/=-]+$`)

var errCredentials = errors.New("the credentials were refused")

// session keeps the token.
type session struct {
	api    *api
	login  webhook.Request
	logins *rate.Limiter

	// lock guards the rest. It is held during a login, and so is a channel.
	lock             chan struct{}
	current          string
	renewAt, expires time.Time
	// refusal is the last refusal of the credentials, which stands until retryAt.
	refusal error
	retryAt time.Time
}

func newSession(a *api, login webhook.Request) *session {
	return &session{api: a, login: login, logins: rate.NewLimiter(rate.Every(loginGap), loginBurst), lock: make(chan struct{}, 1)}
}

// token returns a token other than one that the carrier has refused. Its error is always Retry.
func (s *session) token(ctx context.Context, refused string) (string, error) {
	select {
	case s.lock <- struct{}{}:
		defer func() { <-s.lock }()
	case <-ctx.Done():
		return "", notSent(ctx.Err())
	}
	if s.current == refused || !time.Now().Before(s.expires) {
		s.current = ""
	}
	if s.current != "" && time.Now().Before(s.renewAt) {
		return s.current, nil
	}
	err := s.renew(ctx)
	if err != nil && s.current != "" {
		s.api.link.Log().Warn("cannot renew the token yet", "cause", err)
		s.renewAt = time.Now().Add(renewalPause)
		return s.current, nil
	}
	if errors.Is(err, errCredentials) {
		return "", s.api.link.Unusable(err.Error(), webhook.CheckAccount)
	}
	return s.current, notSent(err)
}

func (s *session) renew(ctx context.Context) error {
	link, began := s.api.link, time.Now()
	if began.Before(s.retryAt) {
		return s.refusal
	}
	if err := s.logins.Wait(ctx); err != nil {
		return err
	}
	r, err := s.api.do(ctx, s.login)
	if err != nil {
		return err
	}
	var reply struct {
		AccessToken string  `json:"access_token"`
		AuthToken   string  `json:"auth_token"`
		ExpiresIn   float64 `json:"expires_in"`
	}
	switch {
	case r.Code == http.StatusBadRequest, r.Code == http.StatusUnauthorized, r.Code == http.StatusForbidden:
		pause := refusedPause
		if s.refusal != nil {
			pause += s.api.dialect.lockout // so that three refusals never fall within one lockout
		}
		s.refusal, s.retryAt = fmt.Errorf("%w (HTTP %d)", errCredentials, r.Code), time.Now().Add(pause)
		return s.refusal
	case r.Code != http.StatusOK:
		return link.Fail(modem.Retry, "the login gets HTTP %d; check base", r.Code)
	case json.Unmarshal(r.Body, &reply) != nil || !tokenForm.MatchString(cmp.Or(reply.AccessToken, reply.AuthToken)):
		return link.Fail(modem.Retry, "the answer to the login holds no token; check base")
	}
	s.current, s.refusal = cmp.Or(reply.AccessToken, reply.AuthToken), nil
	life := lifetime(s.current, reply.ExpiresIn, link.Now())
	s.renewAt, s.expires = began.Add(life*4/5), began.Add(life)
	return nil
}

// lifetime takes a token's from its reply, or else from the token itself.
func lifetime(token string, expiresIn float64, now time.Time) time.Duration {
	if claims := webhook.ClaimsOf(token); expiresIn <= 0 && claims.Expires > 0 {
		expiresIn = claims.Expires - cmp.Or(claims.Issued, float64(now.Unix()))
	}
	if expiresIn <= 0 {
		return defaultLifetime
	}
	return time.Duration(min(expiresIn, longestLifetime.Seconds()) * float64(time.Second))
}
