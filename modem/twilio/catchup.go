package twilio

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
)

// Twilio gives up on a webhook after 15 seconds, but keeps every message in its log.

// fetchRate is the most requests a second for that log.
const fetchRate = 5

// logged is a message in the log.
type logged struct {
	SID       string `json:"sid"`
	Direction string `json:"direction"`
	From      string `json:"from"`
	To        string `json:"to"`
	Body      string `json:"body"`
	Status    string `json:"status"`
	ErrorCode int    `json:"error_code"`
	DateSent  string `json:"date_sent"`
}

// redacted reports whether the account's Message Redaction may have removed the text, or the end of the sender's number.
func (m logged) redacted() bool { return m.Body == "" || strings.HasSuffix(m.From, "XXXX") }

type logPage struct {
	Messages []logged `json:"messages"`
	Next     string   `json:"next_page_uri"`
}

// fetch reads a resource. It reports whether there is one.
func (b *bearer) fetch(ctx context.Context, path string, query url.Values, into any) (found bool, err error) {
	if err := b.fetches.Wait(ctx); err != nil {
		return false, err
	}
	r, err := b.Do(ctx, webhook.Request{Method: http.MethodGet, Path: b.path + path, Form: query, Basic: b.account, List: true})
	switch {
	case err != nil, r.Code == http.StatusNotFound:
		return false, err
	case r.Code == http.StatusTooManyRequests:
		return false, b.Throttled(r.RetryAfter, "HTTP 429")
	case r.Code != http.StatusOK || json.Unmarshal(r.Body, into) != nil:
		return false, b.Fail(modem.Retry, "HTTP %d: %s", r.Code, r.Body)
	}
	return true, nil
}

func (b *bearer) fetchReport(ctx context.Context, a modem.Awaited) (modem.Report, error) {
	var m logged
	if found, err := b.fetch(ctx, "/Messages/"+url.PathEscape(a.ID)+".json", nil, &m); !found {
		return modem.Report{}, err
	}
	return b.report(url.Values{"To": {a.To}, "MessageStatus": {m.Status}, "ErrorCode": {strconv.Itoa(m.ErrorCode)}}), nil
}

func (b *bearer) fetchInbound(ctx context.Context, c *webhook.CatchUp) {
	mark := c.Start
	for c.Ready(ctx) {
		next := b.Now().Add(-webhook.Overlap).Truncate(time.Second)
		err := b.takeMissed(ctx, c, mark.Since)
		if err == nil && next.After(mark.Since) {
			mark.Since = next
			err = c.Save(ctx, mark)
		}
		if !c.Rest(ctx, webhook.FetchInbound, err) {
			return
		}
	}
}

// takeMissed hands on the messages that have come since a time, the oldest first.
// An entry that cannot be read is an error, but holds up no other.
func (b *bearer) takeMissed(ctx context.Context, c *webhook.CatchUp, since time.Time) error {
	entries, err := b.missedEntries(ctx, c, since)
	if err != nil {
		return err
	}
	var missed []modem.Inbound
	var unreadable error
	for _, m := range slices.Backward(entries) { // the log has the newest first
		sent, err := time.Parse(time.RFC1123Z, m.DateSent)
		switch {
		case err != nil || m.SID == "":
			unreadable = b.Fail(modem.Retry, "the log has a message with the sid %q and the date %q", m.SID, m.DateSent)
		case sent.Before(since):
		case m.redacted():
			b.Log().Warn("Twilio's log lacks the text or the sender of a message, so only the webhook can bring it", "date", sent)
		default:
			missed = append(missed, modem.Inbound{From: m.From, To: m.To, Key: m.SID, Part: webhook.Text(m.Body), Time: sent, Relayed: true})
		}
	}
	slices.SortStableFunc(missed, func(a, b modem.Inbound) int { return a.Time.Compare(b.Time) })
	for _, m := range missed {
		if _, err := c.Take(ctx, m); err != nil {
			return err
		}
	}
	return unreadable
}

// missedEntries reads all pages of the log since a time, and returns the inbound messages that are not known to be stored.
func (b *bearer) missedEntries(ctx context.Context, c *webhook.CatchUp, since time.Time) ([]logged, error) {
	var entries []logged
	query := url.Values{"To": {b.Capabilities().Sender}, "DateSent>": {since.UTC().Format(time.RFC3339)}, "PageSize": {"1000"}}
	read := map[string]bool{}
	for more := true; more; {
		var page logPage
		found, err := b.fetch(ctx, "/Messages.json", query, &page)
		if err != nil {
			return nil, err
		}
		read[query.Encode()] = true
		// Only the query is taken, so that the credentials go to no other address.
		next, err := url.Parse(page.Next)
		if !found || page.Messages == nil || err != nil || read[next.Query().Encode()] {
			return nil, b.Fail(modem.Retry, "the answer is no page of the log of messages")
		}
		for _, m := range page.Messages {
			if m.Direction == "inbound" && m.Status != "receiving" && !c.Stored(m.SID) {
				entries = append(entries, m)
			}
		}
		query, more = next.Query(), page.Next != ""
	}
	return entries, nil
}
