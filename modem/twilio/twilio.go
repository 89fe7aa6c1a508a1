package twilio

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// retries makes Twilio call a webhook again after any failure. It is not signed.
const retries = "#rc=5&rp=all"

type bearer struct {
	*webhook.Link
	account *url.Userinfo
	path    string
	// fetches paces the reading of the log of messages.
	fetches *rate.Limiter
}

// Open returns the bearer for twilio://sid:token@?source=NUMBER.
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
	sid, token := webhook.Credentials(u, q, "twilio://sid:token@")
	if u.Host != "" {
		q.Failf("the URL takes no host; base gives another server")
	}
	b := &bearer{account: u.User, path: "/2010-04-01/Accounts/" + url.PathEscape(sid), fetches: rate.NewLimiter(fetchRate, fetchRate)}
	var err error
	b.Link, err = webhook.New(q, webhook.Provider{
		Name:   "twilio",
		Base:   "https://api.twilio.com",
		Hosted: true,
		// ValidityPeriod covers Twilio's own queue, and not the operator's.
		Can:     modem.Capabilities{UCS2: true, LongText: 1600, LooseValidity: true},
		Secrets: []string{token},
		Probe:   b.probe,
		Verify:  func(c webhook.Call) bool { return verify(token, c) },
		Submit:  b.submit,
		Inbound: inbound,
		Report:  b.report,
		Answer:  "<Response/>",

		FetchReport:  b.fetchReport,
		FetchInbound: b.fetchInbound,
	}, o)
	return b, err
}

// probe reads the account, which a suspended one may still do.
func (b *bearer) probe(ctx context.Context) (webhook.Reply, error) {
	r, err := b.Do(ctx, webhook.Request{Method: http.MethodGet, Path: b.path + ".json", Basic: b.account})
	var account struct {
		Status string `json:"status"`
	}
	if err == nil && json.Unmarshal(r.Body, &account) == nil && (account.Status == "suspended" || account.Status == "closed") {
		err = b.Fail(modem.Retry, "the account is %s; %s", account.Status, reactivate)
	}
	return r, err
}

func (b *bearer) submit(ctx context.Context, m webhook.Submission) (modem.Receipt, error) {
	form := url.Values{"From": {m.From}, "To": {m.To}, "Body": {m.Text}, "SmartEncoded": {"false"}}
	if m.Validity > 0 {
		form.Set("ValidityPeriod", strconv.Itoa(int(min(max(m.Validity/time.Second, 1), 36000))))
	}
	if m.ReportURL != "" {
		form.Set("StatusCallback", m.ReportURL+retries)
	}
	r, err := b.Do(ctx, webhook.Request{Method: http.MethodPost, Path: b.path + "/Messages.json", Form: form, Basic: b.account})
	if err != nil {
		return modem.Receipt{}, err
	}
	var reply struct {
		SID string `json:"sid"`
		// Status is a word in a message, and a number in an error.
		Status       any    `json:"status"`
		Code         int    `json:"code"`
		Message      string `json:"message"`
		ErrorCode    int    `json:"error_code"`
		ErrorMessage string `json:"error_message"`
	}
	if json.Unmarshal(r.Body, &reply) != nil {
		return modem.Receipt{}, b.Refusal(r, string(r.Body))
	}
	code := max(reply.Code, reply.ErrorCode)
	cause := fmt.Sprintf("error %d: %s", code, reply.Message+reply.ErrorMessage)
	switch {
	case code == 21611, code == 30001, code == 30022: // the sender's queue is full, or its rate exceeded
		return modem.Receipt{}, b.Throttled(r.RetryAfter, cause)
	case accountErrors[code] != "":
		return modem.Receipt{}, b.Unusable(cause, accountErrors[code])
	case code == recipientBusy:
		return modem.Receipt{}, b.OfRecipient(modem.Retry, cause)
	case slices.Contains(recipientErrors, code):
		return modem.Receipt{}, b.OfRecipient(modem.Rejected, cause)
	case r.Code/100 != 2, reply.SID == "":
		return modem.Receipt{}, b.Refusal(r, cause)
	case reply.Status == "failed":
		return modem.Receipt{}, b.Fail(modem.Rejected, "%s", cause)
	}
	return modem.Receipt{ID: reply.SID}, nil
}

// verify tries the URL with and without its port, since Twilio signs either.
func verify(token string, c webhook.Call) bool {
	u, err := url.Parse(c.URL)
	if err != nil {
		return false
	}
	var posted url.Values
	if c.Posted {
		posted = c.Values
	}
	switch {
	case u.Port() != "":
		u.Host = strings.TrimSuffix(u.Host, ":"+u.Port())
	case u.Scheme == "https":
		u.Host += ":443"
	default:
		u.Host += ":80"
	}
	got := c.Header.Get("X-Twilio-Signature")
	return webhook.Equal(got, webhook.TwilioSignature(token, c.URL, posted)) ||
		webhook.Equal(got, webhook.TwilioSignature(token, u.String(), posted))
}

func inbound(c webhook.Call) modem.Inbound {
	v := c.Values
	m := modem.Inbound{From: v.Get("From"), To: v.Get("To"), Key: v.Get("MessageSid"), Part: webhook.Text(v.Get("Body"))}
	if m.From == "" || !v.Has("Body") {
		m.Fault = "From or Body is missing"
	}
	return m
}
