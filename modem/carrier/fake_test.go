package carrier

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/apispec"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

const secret = "hunter2-hunter2"

// request is one that the fake has had.
type request struct {
	time time.Time
	// what is the method and the path below the list of SIMs, or "login".
	what, body string
}

// fake is a carrier without sockets, for tests in virtual time, and the bearer's ledger.
type fake struct {
	*bearer
	t      *testing.T
	spec   apispec.Spec
	scheme string
	stop   func()

	mu sync.Mutex
	// numbers has that of the SIM with each id, or "" where there is none.
	numbers []string
	// listed caches the ids that have a number.
	listed []int
	// records has the JSON of each SIM's messages.
	records  map[int][]string
	tokens   map[string]time.Time
	requests []request
	// interfere, if set, may answer in the carrier's place.
	interfere func(w http.ResponseWriter, r *http.Request, what string) bool
	log       strings.Builder

	bookmark []byte
	awaited  []modem.Awaited
	fetched  []modem.Inbound
	reports  []modem.Report
}

func numberOf(id int) string { return fmt.Sprint("+", 882285100000000+id) }

// eachDialect runs a test on an account of each carrier, whose bearer has not started.
func eachDialect(t *testing.T, sims int, test func(t *testing.T, f *fake)) {
	for scheme, d := range dialects {
		t.Run(d.name, func(t *testing.T) {
			spec := apispec.Load(t, d.name)
			synctest.Test(t, func(t *testing.T) {
				f := &fake{t: t, spec: spec, scheme: scheme, records: map[int][]string{}, tokens: map[string]time.Time{}}
				for id := range sims {
					f.numbers = append(f.numbers, numberOf(id))
				}
				test(t, f)
				f.stop()
				if log := f.log.String(); strings.Contains(log, secret) || strings.Contains(log, "signature-of-token") {
					t.Error("the log shows a secret")
				}
			})
		})
	}
}

func (f *fake) isEmnify() bool { return f.scheme == "carrier+emnify" }

func (f *fake) start(more string) {
	f.t.Helper()
	user, base := "id", "/management-api"
	if f.isEmnify() {
		user, base = "", "/api/v1"
	}
	u := &url.URL{Scheme: f.scheme, User: url.UserPassword(user, secret), RawQuery: "source=4000&base=http://127.0.0.1:1" + base + more}
	var err error
	f.bearer, err = newBearer(u, modem.Options{Logger: slog.New(slog.NewTextHandler(&f.log, nil)), Trace: len(f.numbers) < 100}, f)
	if err != nil {
		f.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(f.t.Context())
	var running sync.WaitGroup
	running.Go(func() { f.Run(ctx, f) })
	f.stop = func() {
		cancel()
		running.Wait()
	}
	synctest.Wait()
}

// fetching turns the catch-up on. The webhook's socket is never opened.
const fetching = "&listen=127.0.0.1:1&secret=0123456789abcdef"

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// edit changes the fake under its lock.
func (f *fake) edit(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.listed = nil
}

// answerWith has the requests that begin with a prefix fail, or with code 0 none.
func (f *fake) answerWith(prefix string, code int) {
	f.edit(func() {
		f.interfere = func(w http.ResponseWriter, r *http.Request, what string) bool {
			if code == 0 || !strings.HasPrefix(what, prefix) {
				return false
			}
			w.WriteHeader(code)
			fmt.Fprint(w, "no: ", r.Header.Get("Authorization"))
			return true
		}
	})
}

func (f *fake) send(number string) error {
	_, err := f.Send(f.t.Context(), modem.Outbound{To: number, Part: sms.Part{Data: []byte("a")}})
	synctest.Wait()
	return err
}

// times returns when the requests came that begin with a prefix.
func (f *fake) times(prefix string) (times []time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.requests {
		if strings.HasPrefix(r.what, prefix) {
			times = append(times, r.time)
		}
	}
	return times
}

// busiest returns the most of those requests in any 5 minutes.
func (f *fake) busiest(prefix string) (most int) {
	times, first := f.times(prefix), 0
	for i, t := range times {
		for t.Sub(times[first]) > 5*time.Minute {
			first++
		}
		most = max(most, i-first+1)
	}
	return most
}

// deviceWrites adds an inbound message to a SIM's records.
func (f *fake) deviceWrites(sim, id int, text string) {
	f.edit(func() {
		f.records[sim] = append(f.records[sim], fmt.Sprintf(`{"id":%d,"submit_date":%q,"dcs":0,"udh":"","payload":%q,"sms_type":{"id":2,"description":"MO"}}`,
			id, time.Now().UTC().Format("2006-01-02T15:04:05.000-0700"), text))
	})
}

func (f *fake) RoundTrip(r *http.Request) (*http.Response, error) {
	httptrace.ContextClientTrace(r.Context()).GotConn(httptrace.GotConnInfo{})
	r = r.Clone(r.Context())
	if err := f.spec.Check(r); err != nil {
		f.t.Errorf("%s %s: %v", r.Method, r.URL, err)
	}
	body, _ := io.ReadAll(r.Body)
	_, below, found := strings.Cut(r.URL.Path, dialects[f.scheme].sims)
	what := r.Method + " " + below
	switch {
	case !found:
		what = "login"
	case below == "":
		what = "page " + r.URL.Query().Get("page") + "."
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.requests = append(f.requests, request{time.Now(), what, string(body)})
	w := httptest.NewRecorder()
	if f.interfere == nil || !f.interfere(w, r, what) {
		f.answer(w, r, what)
	}
	return w.Result(), nil
}

func (f *fake) answer(w http.ResponseWriter, r *http.Request, what string) {
	path := strings.Split(what, "/")
	switch {
	case what == "login":
		f.login(w)
		return
	case !time.Now().Before(f.tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")]):
		f.requests = append(f.requests, request{time: time.Now(), what: "401"})
		w.WriteHeader(http.StatusUnauthorized)
		return
	case len(path) == 1:
		f.page(w, r.URL.Query())
		return
	}
	switch id, _ := strconv.Atoi(path[1]); {
	case id >= len(f.numbers) || f.numbers[id] == "":
		w.WriteHeader(http.StatusNotFound)
	case len(path) == 2:
		fmt.Fprint(w, f.row(id))
	case r.Method == http.MethodPost:
		w.Header().Set("Location", r.URL.String()+"/77")
		w.WriteHeader(http.StatusCreated)
	case len(path) == 3:
		fmt.Fprintf(w, "[%s]", strings.Join(f.records[id], ","))
	default:
		fmt.Fprintf(w, `{"id":%s,"status":{"id":2,"description":"PENDING"}}`, path[3])
	}
}

// login gives a token for 20 minutes.
func (f *fake) login(w io.Writer) {
	end := time.Now().Add(20 * time.Minute)
	claims := fmt.Appendf(nil, `{"iat":%d,"exp":%d}`, time.Now().Unix(), end.Unix())
	if f.isEmnify() {
		token := fmt.Sprintf("e30.%s.signature-of-token-%d", base64.RawURLEncoding.EncodeToString(claims), len(f.requests))
		f.tokens[token] = end
		fmt.Fprintf(w, `{"auth_token":%q}`, token)
		return
	}
	token := fmt.Sprint("signature-of-token-", len(f.requests))
	f.tokens[token] = end
	fmt.Fprintf(w, `{"access_token":%q,"expires_in":1200}`, token)
}

func (f *fake) row(id int) string {
	if f.isEmnify() {
		return fmt.Sprintf(`{"id":%d,"imei":null,"sim":{"msisdn":%q}}`, id, f.numbers[id][1:])
	}
	return fmt.Sprintf(`{"iccid":"%d","msisdn":%q}`, id, f.numbers[id][1:])
}

func (f *fake) page(w http.ResponseWriter, query url.Values) {
	if f.listed == nil {
		for id, number := range f.numbers {
			if number != "" {
				f.listed = append(f.listed, id)
			}
		}
	}
	page, _ := strconv.Atoi(query.Get("page"))
	size, _ := strconv.Atoi(query.Get("pageSize") + query.Get("per_page"))
	total := len(f.listed)
	w.Header().Set("X-Total-Count", strconv.Itoa(total))
	w.Header().Set("X-Total-Pages", strconv.Itoa((total+size-1)/size))
	var rows []string
	for _, id := range f.listed[min((page-1)*size, total):min(page*size, total)] {
		rows = append(rows, f.row(id))
	}
	fmt.Fprintf(w, "[%s]", strings.Join(rows, ","))
}

func (*fake) StatusChanged() {}

func (*fake) Receive(context.Context, modem.Inbound) error { return nil }

func (f *fake) Report(_ context.Context, r modem.Report) error {
	f.edit(func() { f.reports = append(f.reports, r) })
	return nil
}

func (f *fake) Bookmark(context.Context) ([]byte, error) { return f.bookmark, nil }

func (f *fake) SetBookmark(_ context.Context, bookmark []byte) error {
	f.bookmark = bookmark
	return nil
}

func (f *fake) AwaitedReports(context.Context) ([]modem.Awaited, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.awaited), nil
}

func (f *fake) AwaitedAnswers(ctx context.Context) ([]modem.Awaited, error) {
	return f.AwaitedReports(ctx)
}

func (f *fake) Recover(_ context.Context, m modem.Inbound, _ time.Duration) (bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	isNew := !slices.ContainsFunc(f.fetched, func(old modem.Inbound) bool { return old.Key == m.Key })
	if isNew {
		f.fetched = append(f.fetched, m)
	}
	return isNew, nil
}

// texts returns those of the fetched messages.
func (f *fake) texts() (texts string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, m := range f.fetched {
		texts += string(m.Part.Data) + ";"
	}
	return texts
}
