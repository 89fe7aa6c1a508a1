package carrier

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func atMost(t *testing.T, what string, got, limit int) {
	t.Helper()
	if got > limit {
		t.Errorf("%s: %d, want at most %d", what, got, limit)
	}
}

func TestSendIsSpeltAsTheCarriersDocumentIt(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.start("")
		part := sms.Part{DCS: 4, Header: sms.Header{sms.Concat{Reference: 0xCC, Total: 3, Sequence: 1}.Element()}, Data: []byte{0x40, 0xAB}}
		receipt, err := f.Send(t.Context(), modem.Outbound{To: numberOf(0), Part: part, Validity: time.Hour})
		must(t, err)
		equal(t, "receipt", receipt, modem.Receipt{ID: "77", Handle: "0/77"})
		equal(t, "body", f.requests[len(f.requests)-1].body,
			`{"payload":"40AB","dcs":4,"udh":"050003CC0301","source_address":"4000","source_address_type":{"id":161},"expiry_date":"2000-01-01T01:00:00Z"}`)
	})
}

func TestTokenIsRenewedBeforeItEnds(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.start("")
		for range 120 {
			must(t, f.send(numberOf(0)))
			pass(time.Minute)
		}
		equal(t, "requests with an old token", len(f.times("401")), 0)
		equal(t, "logins in two hours", len(f.times("login")), 8)
	})
}

func TestOldTokenServesWhileLoginsFail(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.start("")
		f.answerWith("login", http.StatusBadGateway)
		pass(17 * time.Minute)
		must(t, f.send(numberOf(0)))
		pass(4 * time.Minute)
		bearertest.Failure(t, f.send(numberOf(0)), modem.Retry)
	})
}

func TestRefusedTokenIsRenewedOnce(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.start("")
		f.edit(func() { clear(f.tokens) })
		var sends sync.WaitGroup
		for range 4 {
			sends.Go(func() {
				_, err := f.Send(t.Context(), modem.Outbound{To: numberOf(0)})
				equal(t, "error", err, nil)
			})
		}
		sends.Wait()
		equal(t, "logins", len(f.times("login")), 2)

		before := len(f.times("POST"))
		f.answerWith("POST", http.StatusUnauthorized)
		err := f.send(numberOf(0))
		equal(t, "blame", bearertest.Blame(err), modem.BlameBearer)
		equal(t, "tries", len(f.times("POST"))-before, 2)
		equal(t, "the token shows", strings.Contains(err.Error(), "signature-of-token"), false)
	})
}

func TestLoginsStayWithinTheLimits(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.answerWith("page", http.StatusUnauthorized)
		f.start("&backoff=10ms")
		pass(15 * time.Minute)
		atMost(t, "logins in 5 minutes", f.busiest("login"), 100)
		f.stop()

		f.requests = nil
		f.answerWith("login", http.StatusUnauthorized)
		f.start("&backoff=1s")
		pass(20 * time.Minute)
		if f.isEmnify() {
			equal(t, "refused logins in 5 minutes", f.busiest("login"), 2)
		}
		if s := f.Status(); s.State != modem.Down || !strings.Contains(s.Detail, "credentials were refused") {
			t.Errorf("the status is %+v", s)
		}
		f.answerWith("", 0)
		pass(6 * time.Minute)
		must(t, f.send(numberOf(0)))
	})
}

func TestAnswersToASendAreClassedAndNeverRepeated(t *testing.T) {
	eachDialect(t, 1, func(t *testing.T, f *fake) {
		f.start("")
		for code, want := range map[int]modem.Outcome{
			200: modem.Unknown, 400: modem.Rejected, 403: modem.Retry, 404: modem.Rejected, 409: modem.Rejected, 422: modem.Rejected,
			429: modem.Retry, 500: modem.Unknown, 503: modem.Unknown, 504: modem.Unknown,
		} {
			before := len(f.times("POST"))
			f.answerWith("POST", code)
			bearertest.Failure(t, f.send(numberOf(0)), want)
			pass(2 * time.Minute)
			equal(t, http.StatusText(code), len(f.times("POST"))-before, 1)
		}
		// Before the send itself, no failure leaves anything open.
		f.answerWith("GET", http.StatusBadGateway)
		bearertest.Failure(t, f.send(numberOf(0)), modem.Retry)
	})
}

func TestTooManyRequestsStopsEveryRequest(t *testing.T) {
	eachDialect(t, 200, func(t *testing.T, f *fake) {
		f.start(fetching + "&poll=1s")
		pass(10 * time.Second)
		f.edit(func() {
			f.interfere = func(w http.ResponseWriter, _ *http.Request, what string) bool {
				if strings.HasPrefix(what, "POST") {
					w.Header().Set("Retry-After", "120")
					w.WriteHeader(http.StatusTooManyRequests)
				}
				return strings.HasPrefix(what, "POST")
			}
		})
		equal(t, "pause", bearertest.Failure(t, f.send(numberOf(0)), modem.Retry), 2*time.Minute)
		before := len(f.times(""))
		pass(119 * time.Second)
		equal(t, "what is left of it", bearertest.Failure(t, f.send(numberOf(0)), modem.Retry), time.Second)
		equal(t, "requests in the pause", len(f.times(""))-before, 0)
		f.answerWith("", 0)
		pass(time.Second)
		must(t, f.send(numberOf(0)))
	})
}
