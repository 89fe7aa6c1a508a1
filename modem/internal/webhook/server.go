package webhook

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// Call is one request of the provider to the webhook.
type Call struct {
	// URL is what the provider called, before any proxy.
	URL    string
	Header http.Header
	// Values are the body's fields, or the query's if there is no body.
	Values url.Values
	// Posted is set if Values came in the body.
	Posted bool
}

// hookURL returns where the provider calls a hook, "inbound" or "report". The
// secret is in the path, since providers add to the query and sign it.
func (l *Link) hookURL(hook string) string { return l.public + path.Join("/", l.secret, hook) }

func (l *Link) serve(ctx context.Context, sink modem.Sink) {
	// Handlers share the lock, so taking it waits for them.
	var running sync.RWMutex
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			running.RLock()
			defer running.RUnlock()
			if ctx.Err() != nil {
				http.Error(w, "stopping", http.StatusServiceUnavailable)
				return
			}
			l.handle(ctx, sink, w, r)
		}),
		ReadTimeout:    15 * time.Second,
		WriteTimeout:   time.Minute,
		MaxHeaderBytes: maxBody,
		ErrorLog:       slog.NewLogLogger(l.log.Handler(), slog.LevelDebug),
	}
	stop := context.AfterFunc(ctx, func() { _ = server.Close() })
	defer stop()
	if err := server.Serve(l.listener); ctx.Err() == nil {
		l.log.Error("webhook stopped", "cause", err)
	}
	running.Lock()
	defer running.Unlock()
	_ = server.Close()
}

func (l *Link) handle(ctx context.Context, sink modem.Sink, w http.ResponseWriter, r *http.Request) {
	refuse := func(code int, cause string) {
		l.log.Warn("webhook call refused", "peer", r.RemoteAddr, "cause", cause)
		http.Error(w, cause, code)
	}
	// A proxy may keep or strip the path of public, so only the end counts.
	dir, hook := path.Split(r.URL.Path)
	if hook != "inbound" && hook != "report" {
		http.NotFound(w, r)
		return
	}
	if l.secret != "" && !Equal(path.Base(dir), l.secret) {
		refuse(http.StatusForbidden, "the path lacks the secret")
		return
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if err != nil {
		refuse(http.StatusRequestEntityTooLarge, "the body is cut short or over 64 KiB")
		return
	}
	if l.provider.InQuery {
		body = nil
	}
	call := Call{URL: l.hookURL(hook), Header: r.Header, Posted: len(body) > 0}
	if r.URL.RawQuery != "" {
		call.URL += "?" + r.URL.RawQuery
	}
	isJSON := l.provider.JSON || strings.HasPrefix(r.Header.Get("Content-Type"), "application/json")
	call.Values, err = fields(r.URL.RawQuery, isJSON, body)
	sound := err == nil
	if !sound && l.provider.Verify != nil {
		// Without all of its fields the signature cannot show whose call it is.
		refuse(http.StatusBadRequest, badFields)
		return
	}
	if l.provider.Verify != nil && !l.provider.Verify(call) {
		refuse(http.StatusForbidden, "the signature is wrong; check the signing key, and that public is the URL that the provider calls")
		return
	}
	if l.trace {
		l.log.Info("webhook", "hook", hook, "fields", l.mask(call.Values.Encode()))
	}
	// A report is known by its fields, since an account may send reports to the URL for messages.
	if report := l.provider.Report(call.Values); report.ID != "" && report.State != 0 {
		report.Detail = l.mask(report.Detail)
		err = l.report(ctx, sink, report)
	} else {
		m := l.inbound(hook, call, sound)
		if m.Fault != "" {
			m.Raw = body
			if len(body) == 0 {
				m.Raw = []byte(r.URL.RawQuery)
			}
		}
		err = l.receive(ctx, sink, call, m)
	}
	if err != nil {
		l.log.Warn("webhook call not stored", "cause", err)
		http.Error(w, "not stored; call again", http.StatusServiceUnavailable)
		return
	}
	if l.provider.Answer != "" {
		w.Header().Set("Content-Type", "text/xml")
		_, _ = io.WriteString(w, l.provider.Answer)
	}
}

func (l *Link) report(ctx context.Context, sink modem.Sink, r modem.Report) error {
	err := sink.Report(ctx, r)
	if err == nil && r.State != modem.Pending && l.poll > 0 {
		l.stored.add(reportKey(r.ID))
	}
	return err
}

func (l *Link) receive(ctx context.Context, sink modem.Sink, call Call, m modem.Inbound) error {
	if l.provider.Complete != nil && m.Fault == "" {
		if err := l.provider.Complete(ctx, call, &m); err != nil {
			return err
		}
	}
	err := sink.Receive(ctx, m)
	if err == nil && l.poll > 0 {
		l.stored.add(m.Key)
	}
	return err
}

const badFields = "the fields are neither a form nor a JSON object"

// inbound reads a call that is no report. It is sound if all of its fields could be read.
func (l *Link) inbound(hook string, call Call, sound bool) modem.Inbound {
	if hook == "report" {
		return modem.Inbound{Fault: "the report names no message, or no known status"}
	}
	m := l.provider.Inbound(call)
	if !sound {
		m.Fault = badFields
	}
	return m
}

func fields(query string, isJSON bool, body []byte) (url.Values, error) {
	if len(body) == 0 {
		return url.ParseQuery(query)
	}
	if !isJSON {
		return url.ParseQuery(string(body))
	}
	return Fields(body)
}

// Fields returns the members of a JSON object. One that is no string keeps its JSON form.
func Fields(body []byte) (url.Values, error) {
	var object map[string]json.RawMessage
	err := json.Unmarshal(body, &object)
	if err == nil && !utf8.Valid(body) {
		err = errors.New("the JSON is not UTF-8") // it would be read with other characters
	}
	values := url.Values{}
	for name, raw := range object {
		var s string
		if json.Unmarshal(raw, &s) != nil {
			s = string(raw)
		}
		values.Set(name, s)
	}
	return values, err
}

// Equal compares a secret or a signature in constant time.
func Equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }
