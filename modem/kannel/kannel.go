package kannel

import (
	"cmp"
	"context"
	"crypto/rand"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/link"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

type bearer struct {
	*webhook.Link
	user, password, smsc string
	// national is set if a sender without a "+" lacks its country code.
	national bool
}

// Open returns the bearer for kannel://user:password@host:13013?source=NUMBER.
func Open(u *url.URL, o modem.Options) (modem.Bearer, error) {
	b, err := newBearer(u, o)
	if err != nil {
		return nil, err
	}
	return b.Listen()
}

// Check returns the faults that Open would find in a URL. It opens no socket.
func Check(u *url.URL) error {
	_, err := newBearer(u, modem.Options{})
	return err
}

func newBearer(u *url.URL, o modem.Options) (*bearer, error) {
	q := params.New(u)
	b := &bearer{smsc: q.String("smsc", ""), national: q.Bool("national", false)}
	b.user, b.password = webhook.Credentials(u, q, "kannel://user:password@host")
	var err error
	b.Link, err = webhook.New(q, webhook.Provider{
		Name:    "kannel",
		Base:    "http://" + net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "13013")),
		Can:     modem.Capabilities{Binary: true, UCS2: true, Header: true, Class: true, KeepsSpaces: true},
		Secrets: []string{b.password},
		// Kannel checks the password before it misses the recipient.
		Probe:   func(ctx context.Context) (webhook.Reply, error) { return b.sendsms(ctx, url.Values{}) },
		Submit:  b.submit,
		Inbound: b.inbound,
		Report:  b.report,
		InQuery: true,
	}, o)
	return b, err
}

func (b *bearer) sendsms(ctx context.Context, form url.Values) (webhook.Reply, error) {
	form.Set("username", b.user)
	form.Set("password", b.password)
	return b.Do(ctx, webhook.Request{Method: http.MethodGet, Path: "/cgi-bin/sendsms", Form: form})
}

func (b *bearer) submit(ctx context.Context, m webhook.Submission) (modem.Receipt, error) {
	p := m.Part
	alphabet, class := p.Alphabet(), sms.ClassOf(p.DCS)
	form := url.Values{"from": {m.From}, "to": {m.To}, "coding": {strconv.Itoa(int(alphabet))}, "text": {string(p.Data)}}
	if alphabet == sms.GSM7 {
		form.Set("text", m.Text)
		form.Set("charset", "UTF-8")
	}
	if class != sms.NoClass {
		form.Set("mclass", strconv.Itoa(int(class-sms.Class0)))
	}
	switch {
	case p.DCS&0xF8 == 0xF0:
		form.Set("alt-dcs", "1")
	case p.DCS != sms.DCS(alphabet, class):
		return modem.Receipt{}, b.Fail(modem.Rejected, "sendsms cannot express TP-DCS 0x%02X", p.DCS)
	}
	if p.PID != 0 {
		form.Set("pid", strconv.Itoa(int(p.PID)))
	}
	if len(p.Header) > 0 {
		form.Set("udh", string(p.Header.Bytes()))
	}
	if m.Validity > 0 {
		form.Set("validity", strconv.Itoa(max(int(m.Validity/time.Minute), 1)))
	}
	if b.smsc != "" {
		form.Set("smsc", b.smsc)
	}
	// Kannel returns no message id, so ours travels in the report's URL.
	id := rand.Text()
	if m.ReportURL != "" {
		form.Set("dlr-mask", "23") // delivered, failed, buffered, refused by the SMSC
		form.Set("dlr-url", m.ReportURL+"?id="+id+"&to="+m.To+"&status=%d&answer=%A")
	}
	r, err := b.sendsms(ctx, form)
	if err != nil {
		return modem.Receipt{}, err
	}
	switch said := string(r.Body); {
	case r.Code == http.StatusAccepted:
		return modem.Receipt{ID: id}, nil
	case r.Code == http.StatusForbidden && strings.HasPrefix(said, "Not routable"),
		r.Code == http.StatusBadRequest && strings.Contains(said, "denied by white- and/or black-lists"):
		return modem.Receipt{}, b.OfRecipient(modem.Rejected, said)
	case r.Code == http.StatusBadRequest && strings.HasPrefix(said, "Sender"):
		return modem.Receipt{}, b.Unusable(said, webhook.CheckSource)
	case r.Code == http.StatusServiceUnavailable && strings.HasPrefix(said, "Temporal failure"):
		return modem.Receipt{}, b.Throttled(r.RetryAfter, said)
	default:
		return modem.Receipt{}, b.Refusal(r, said)
	}
}

// inbound reads the fields of the post-url in docs/how-to/connect-a-provider.md.
func (b *bearer) inbound(c webhook.Call) modem.Inbound {
	v := c.Values
	m := modem.Inbound{From: v.Get("from"), To: v.Get("to"), Key: v.Get("id")}
	m.National = b.national && link.IsNumber(m.From) && m.From[0] != '+'
	if seconds, err := strconv.ParseUint(v.Get("time"), 10, 32); err == nil && seconds > 0 {
		m.Time, m.Relayed = time.Unix(int64(seconds), 0), true
	}
	switch data := v.Get("data"); v.Get("coding") {
	case "0", "-1":
		m.Part = webhook.Text(data)
		if !utf8.ValidString(data) {
			m.Fault = "the text is not UTF-8"
		}
	case "1":
		m.Part = sms.Part{DCS: sms.DCS(sms.Binary, sms.NoClass), Data: []byte(data)}
	case "2":
		m.Part = sms.Part{DCS: sms.DCS(sms.UCS2, sms.NoClass), Data: []byte(data)}
	default:
		m.Fault = "coding is not 0, 1 or 2; Kannel's post-url needs coding=%c"
	}
	if dcs, err := strconv.ParseUint(v.Get("dcs"), 10, 8); err == nil && (sms.Part{DCS: byte(dcs)}).Alphabet() == m.Part.Alphabet() {
		m.Part.DCS = byte(dcs)
	}
	// No escape code gives TP-PID; only a post-url's header does.
	if pid, err := strconv.ParseUint(c.Header.Get("X-Kannel-PID"), 10, 8); err == nil {
		m.Part.PID = byte(pid)
	}
	var err error
	if m.Part.Header, err = webhook.Header([]byte(v.Get("udh"))); err != nil {
		m.Fault = "udh: " + err.Error()
	}
	if m.From == "" || !v.Has("data") {
		m.Fault = "the sender or the data is missing; Kannel's post-url needs from=%p and data=%b"
	}
	return m
}
