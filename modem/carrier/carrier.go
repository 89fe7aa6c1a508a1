package carrier

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

type bearer struct {
	*webhook.Link
	*api
	directory *directory
}

// Open returns the bearer for carrier+1nce://CLIENT_ID:SECRET@?source=NUMBER or
// carrier+emnify://:TOKEN@?source=NUMBER. It is a modem.Recaller.
func Open(u *url.URL, o modem.Options) (modem.Bearer, error) {
	b, err := newBearer(u, o, nil)
	if err != nil {
		return nil, err
	}
	if _, err := b.Listen(); err != nil {
		return nil, err
	}
	if limit := b.dialect.longestSource; limit > 0 && len(b.Capabilities().Sender) > limit {
		b.Log().Warn(fmt.Sprintf("%s calls the webhook only for SMS to at most %d digits; set source to a short code such as 4000", b.dialect.name, limit))
	}
	return b, nil
}

// Check returns the faults that Open would find in a URL. It opens no socket.
func Check(u *url.URL) error {
	_, err := newBearer(u, modem.Options{}, nil)
	return err
}

// newBearer takes a nil transport for the network.
func newBearer(u *url.URL, o modem.Options, transport http.RoundTripper) (*bearer, error) {
	d := dialects[u.Scheme]
	if d == nil {
		return nil, fmt.Errorf("%s:// is neither carrier+1nce:// nor carrier+emnify://", u.Scheme)
	}
	q := params.New(u)
	if u.Host != "" {
		q.Failf(`the URL takes no host: it ends in "@" before the "?", and base gives another server`)
	}
	b := &bearer{api: newAPI(d, d.login(u, q), q.Int("requests", d.requests, 100, 1_000_000))}
	b.directory = newDirectory(b.api, q.Duration("refresh", 15*time.Minute))
	password, _ := u.User.Password()
	p := webhook.Provider{
		Name:   d.name,
		Base:   d.base,
		Hosted: true,
		Can:    modem.Capabilities{Binary: true, UCS2: true, Header: true, Carrier: true},
		// The first is the form in which Basic authentication sends the second.
		Secrets:      []string{base64.StdEncoding.EncodeToString([]byte(u.User.Username() + ":" + password)), password},
		Probe:        b.probe,
		Submit:       b.submit,
		JSON:         true,
		Inbound:      func(c webhook.Call) modem.Inbound { return inbound(c.Values) },
		Report:       report,
		Maintain:     b.directory.maintain,
		FetchReport:  b.fetchReport,
		FetchInbound: b.fetchInbound,
		Transport:    transport,
	}
	if q.Bool("headers", true) {
		p.Complete = b.addHeader
	}
	if d.signs {
		if key := q.Secret("signature"); key != "" {
			p.Secrets = append(p.Secrets, key)
			p.Verify = func(c webhook.Call) bool { return verify(key, c) }
		}
	}
	var err error
	b.Link, err = webhook.New(q, p, o)
	b.link = b.Link
	return b, err
}

func verify(key string, c webhook.Call) bool {
	scheme, token, _ := strings.Cut(c.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && webhook.VerifyJWT(token, key, time.Now())
}

// probe logs in and lists one SIM. An account that may not list them can send nothing.
func (b *bearer) probe(ctx context.Context) (webhook.Reply, error) {
	if !webhook.Sleep(ctx, b.pause()) {
		return webhook.Reply{}, ctx.Err()
	}
	r, err := b.get(ctx, b.dialect.sims, url.Values{"page": {"1"}, b.dialect.sizeParameter: {"1"}})
	if webhook.PauseOf(err) > 0 {
		return webhook.Reply{Code: http.StatusTooManyRequests}, nil
	}
	return r, err
}
