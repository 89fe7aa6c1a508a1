package twilio

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

const (
	authToken = "the-auth-token"
	// outageBegan is the bookmark that the last run left.
	outageBegan = `{"Since":"2020-01-01T00:00:00Z"}`
)

// account is a Twilio whose log a test writes, and the gateway that fetches from it.
type account struct {
	modem.Sink
	modem.Ledger
	bearer modem.Bearer

	mu  sync.Mutex
	log http.HandlerFunc
	// asked holds the time of each request for the log.
	asked    []time.Time
	bookmark string
	texts    string
}

func startAccount(t *testing.T, log http.HandlerFunc) *account {
	t.Helper()
	a := &account{log: log, bookmark: outageBegan}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	u, err := url.Parse("twilio://AC1:" + authToken + "@?source=%2B15105550100&listen=127.0.0.1:0&poll=10ms&reports=false&base=" + server.URL)
	if err == nil {
		a.bearer, err = Open(u, modem.Options{})
	}
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	running.Go(func() { a.bearer.Run(t.Context(), a) })
	t.Cleanup(running.Wait)
	return a
}

func (a *account) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if strings.HasSuffix(r.URL.Path, "/Messages.json") {
		a.asked = append(a.asked, time.Now())
		a.log(w, r)
	}
}

func (*account) StatusChanged() {}

func (*account) Bookmark(context.Context) ([]byte, error) { return []byte(outageBegan), nil }

func (a *account) SetBookmark(_ context.Context, bookmark []byte) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.bookmark = string(bookmark)
	return nil
}

func (a *account) Recover(_ context.Context, m modem.Inbound, _ time.Duration) (bool, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	text, _ := m.Part.Text()
	a.texts += text + ";"
	return true, nil
}

// state returns the texts that were fetched, and whether the bookmark has moved.
func (a *account) state() (texts string, moved bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.texts, a.bookmark != outageBegan
}

func (a *account) setLog(log http.HandlerFunc) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.log = log
}

// awaitTrouble waits until the status names a cause.
func (a *account) awaitTrouble(t *testing.T, cause string) {
	t.Helper()
	bearertest.Eventually(t, "the status to say "+cause, func() bool { return strings.Contains(a.bearer.Status().Detail, cause) })
	if status := a.bearer.Status(); status.State != modem.Ready || strings.Contains(status.Detail, authToken) {
		t.Errorf("the status is %+v", status)
	}
}

// awaitCatchUp waits until the bookmark has moved and the status is clear.
func (a *account) awaitCatchUp(t *testing.T, want string) {
	t.Helper()
	bearertest.Eventually(t, "the catch-up", func() bool {
		_, moved := a.state()
		return moved && a.bearer.Status().Detail == ""
	})
	if texts, _ := a.state(); texts != want {
		t.Errorf("fetched %q, want %q", texts, want)
	}
}

// entry is the nth message of the outage.
func entry(n int, body string) string {
	return fmt.Sprintf(`{"sid":"SM%d","direction":"inbound","status":"received","from":"+15105550101","body":%q,"error_code":null,
		"date_sent":"Wed, 01 Jan 2020 00:00:%02d +0000"}`, n, body, n)
}

// page answers with some entries, and names the next page unless its token is "".
func page(next string, entries ...string) http.HandlerFunc {
	uri := "null"
	if next != "" {
		uri = `"/2010-04-01/Accounts/AC1/Messages.json?PageToken=` + next + `"`
	}
	return reply(http.StatusOK, `{"messages":[`+strings.Join(entries, ",")+`],"next_page_uri":`+uri+`}`)
}

func reply(code int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(code)
		fmt.Fprint(w, body)
	}
}

// twoPages is a log whose first page holds the second message.
func twoPages(second http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Query().Get("PageToken") == "2" {
			second(w, r)
		} else {
			page("2", entry(2, "two"))(w, r)
		}
	}
}

func TestBadPageOfTheLogIsShownAndLosesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		second http.HandlerFunc
		cause  string
	}{
		"a server's error":     {reply(http.StatusInternalServerError, "no luck for "+authToken), "HTTP 500: no luck for ***"},
		"a proxy's page":       {reply(http.StatusOK, "<html>"), "HTTP 200: <html>"},
		"a page that is cut":   {reply(http.StatusOK, `{"messages":[`), "HTTP 200"},
		"another object":       {reply(http.StatusOK, "{}"), "no page of the log"},
		"a missing page":       {reply(http.StatusNotFound, ""), "no page of the log"},
		"a page after itself":  {page("2"), "no page of the log"},
		"pages that go around": {page("1"), "no page of the log"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := startAccount(t, twoPages(c.second))
			a.awaitTrouble(t, c.cause)
			if texts, moved := a.state(); texts != "" || moved {
				t.Errorf("before the older page it fetched %q; the bookmark moved: %t", texts, moved)
			}
			a.setLog(twoPages(page("", entry(1, "one"))))
			a.awaitCatchUp(t, "one;two;")
		})
	}
}

func TestThrottledLogIsLeftAloneForTheTimeThatItNames(t *testing.T) {
	t.Parallel()
	a := startAccount(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "2")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	a.awaitTrouble(t, "HTTP 429")
	a.setLog(page("", entry(1, "one")))
	a.awaitCatchUp(t, "one;")
	a.mu.Lock()
	defer a.mu.Unlock()
	if pause := a.asked[1].Sub(a.asked[0]); pause < 2*time.Second {
		t.Errorf("it asked again after %v", pause)
	}
}

func TestUnreadableEntryOfTheLogHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	undated := `{"sid":"SM2","direction":"inbound","status":"received","body":"two","date_sent":null}`
	a := startAccount(t, page("", entry(3, "three"), undated, entry(1, "one")))
	a.awaitTrouble(t, `the sid "SM2"`)
	if texts, moved := a.state(); texts != "one;three;" || moved {
		t.Errorf("it fetched %q; the bookmark moved: %t", texts, moved)
	}
	a.setLog(page("", entry(3, "three"), entry(2, "two"), entry(1, "one")))
	a.awaitCatchUp(t, "one;three;two;")
}

func TestRedactedEntryOfTheLogIsLeftToTheWebhook(t *testing.T) {
	t.Parallel()
	noSender := strings.Replace(entry(3, "three"), "+15105550101", "+1510555XXXX", 1)
	startAccount(t, page("", noSender, entry(2, "two"), entry(1, ""))).awaitCatchUp(t, "two;")
}
