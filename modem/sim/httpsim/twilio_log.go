package httpsim

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// keptMessages is how many messages a provider's log holds.
const keptMessages = 100_000

// twilioMessage is an entry of Twilio's log.
type twilioMessage struct {
	SID       string `json:"sid"`
	Direction string `json:"direction"`
	From      string `json:"from"`
	To        string `json:"to"`
	Body      string `json:"body"`
	Status    string `json:"status"`
	ErrorCode *int   `json:"error_code"`
	DateSent  string `json:"date_sent"`

	sent time.Time
	// place counts the entries from 1.
	place int
}

// keep is called with the lock held.
func (t *twilio) keep(m *twilioMessage) {
	m.sent, m.place = time.Now().UTC(), 1
	m.DateSent = m.sent.Format(time.RFC1123Z)
	if len(t.log) > 0 {
		m.place = t.log[len(t.log)-1].place + 1
	}
	t.log = append(t.log[max(0, len(t.log)-keptMessages):], m)
}

// list answers with a page of the log, the newest first.
func (t *twilio) list(w http.ResponseWriter, u *url.URL) {
	t.mu.Lock()
	defer t.mu.Unlock()
	query := u.Query()
	since, _ := time.Parse(time.RFC3339, query.Get("DateSent>")) // zero if there is none
	// Twilio allows 1000. Shorter pages show sooner whether a client follows them.
	size, before := min(max(number(query, "PageSize"), 1), 50), number(query, "PageToken")
	messages := []*twilioMessage{}
	var next *string
	for _, m := range slices.Backward(t.log) {
		if m.sent.Before(since) || before > 0 && m.place >= before || query.Has("To") && m.To != query.Get("To") {
			continue
		}
		if len(messages) == size {
			query.Set("PageToken", strconv.Itoa(m.place+1))
			next = new(u.Path + "?" + query.Encode())
			break
		}
		messages = append(messages, m)
	}
	answer(w, http.StatusOK, object{"messages": messages, "next_page_uri": next})
}

func (t *twilio) show(w http.ResponseWriter, sid string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := slices.IndexFunc(t.log, func(m *twilioMessage) bool { return m.SID == sid })
	if at < 0 {
		answer(w, http.StatusNotFound, object{"status": http.StatusNotFound, "code": 20404, "message": "Not found"})
		return
	}
	answer(w, http.StatusOK, t.log[at])
}
