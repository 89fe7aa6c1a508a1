package httpsim

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

type twilio struct {
	*Server
	// parts holds the long texts that are not complete yet.
	parts map[series][]sms.Part
	// log holds the messages in both directions, the oldest first.
	log []*twilioMessage
}

type series struct {
	from      string
	reference uint16
	total     uint8
}

var twilioStates = map[modem.Delivery][2]string{
	modem.Pending: {"sent"}, modem.Delivered: {"delivered"}, modem.Lapsed: {"undelivered", "30003"}, modem.Undeliverable: {"undelivered", "30005"},
}

func (t *twilio) bearer(_ *url.URL, query url.Values) { query.Set("base", "http://"+t.config.Address) }

func (t *twilio) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	refuse := func(status, code int, message string) {
		answer(w, status, object{"status": status, "code": code, "message": message})
	}
	user, password, _ := r.BasicAuth()
	switch account := "/2010-04-01/Accounts/" + user; {
	case !t.authorized(user, password):
		refuse(http.StatusUnauthorized, 20003, "Authenticate")
	case r.URL.Path == account+".json":
		status := "active"
		if t.suspended.Load() {
			status = "suspended"
		}
		answer(w, http.StatusOK, object{"sid": user, "status": status})
	case r.Method == http.MethodGet && r.URL.Path == account+"/Messages.json":
		t.list(w, r.URL)
	case r.Method == http.MethodGet && path.Dir(r.URL.Path) == account+"/Messages":
		t.show(w, strings.TrimSuffix(path.Base(r.URL.Path), ".json"))
	case r.URL.Path != account+"/Messages.json" || r.ParseForm() != nil:
		refuse(http.StatusNotFound, 20404, "Not found")
	case t.throttled.Load():
		w.Header().Set("Retry-After", "1")
		refuse(http.StatusTooManyRequests, 20429, "Too Many Requests")
	case r.PostForm.Get("From") != t.config.Number:
		refuse(http.StatusBadRequest, 21606, "The From phone number is not a valid, SMS-capable number of this account")
	default:
		switch sid, err := t.send(r.PostForm); {
		case modem.OutcomeOf(err) == modem.Retry:
			refuse(http.StatusBadRequest, 30002, err.Error())
		case err != nil:
			refuse(http.StatusBadRequest, 21211, err.Error())
		default:
			answer(w, http.StatusCreated, object{"sid": sid, "status": "queued", "error_code": nil})
		}
	}
}

func (t *twilio) send(form url.Values) (string, error) {
	sid := func(id uint64) string { return fmt.Sprintf("SM%032x", id) }
	logged := &twilioMessage{Direction: "outbound-api", From: form.Get("From"), To: form.Get("To"), Body: form.Get("Body"), Status: "sent"}
	var report func(uint64, modem.Delivery) call
	if target, _, _ := strings.Cut(form.Get("StatusCallback"), "#"); target != "" {
		report = func(id uint64, state modem.Delivery) call {
			status, code := twilioStates[state][0], twilioStates[state][1]
			if state == modem.Lapsed && t.config.UnknownCause {
				code = "30008"
			}
			logged.Status = status
			if n, err := strconv.Atoi(code); err == nil {
				logged.ErrorCode = &n
			}
			return t.signed(target, url.Values{"MessageSid": {sid(id)}, "To": {form.Get("To")}, "MessageStatus": {status}, "ErrorCode": {code}})
		}
	}
	m := modem.Outbound{To: form.Get("To"), Part: webhook.Text(form.Get("Body")), Validity: duration(form, "ValidityPeriod", time.Second)}
	ids, err := t.submit(m, report)
	if err != nil {
		return "", err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	logged.SID = sid(ids[len(ids)-1])
	t.keep(logged)
	return logged.SID, nil
}

func (t *twilio) inbound(m sim.Message) (call, bool) {
	if c, ok := m.Part.Header.Concat(); ok {
		key := series{m.From, c.Reference, c.Total}
		if t.parts[key] == nil {
			t.parts[key] = make([]sms.Part, c.Total)
		}
		parts := t.parts[key]
		parts[c.Sequence-1] = m.Part
		if slices.ContainsFunc(parts, func(p sms.Part) bool { return p.Header == nil }) {
			return call{}, false
		}
		delete(t.parts, key)
		m.Part = sms.Join(parts)
	}
	// Binary data has no way through Twilio.
	text, ok := m.Part.Text()
	form := url.Values{"MessageSid": {"SM" + messageID(m)}, "From": {m.From}, "To": {m.To}, "Body": {text}}
	if ok {
		t.keep(&twilioMessage{SID: form.Get("MessageSid"), Direction: "inbound", From: m.From, To: m.To, Body: text, Status: "received"})
	}
	return t.signed("http://"+t.webhook+"/inbound", form), ok
}

func (t *twilio) signed(target string, form url.Values) call {
	signature := webhook.TwilioSignature(t.config.Password, target, form)
	return call{url: target, body: form.Encode(), header: http.Header{"X-Twilio-Signature": {signature}}}
}
