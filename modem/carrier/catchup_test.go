package carrier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

func TestNewBearerLeavesTheAccountsPastAlone(t *testing.T) {
	eachDialect(t, 3, func(t *testing.T, f *fake) {
		f.deviceWrites(1, 1, "before")
		pass(time.Minute)
		f.start(fetching)
		f.deviceWrites(1, 2, masked)
		f.deviceWrites(1, 3, "after")
		pass(2 * time.Minute)
		equal(t, "fetched", f.texts(), "after;")
		equal(t, "sender", f.fetched[0].From, numberOf(1))
	})
}

func TestSweepGoesOnWhereItStopped(t *testing.T) {
	eachDialect(t, 600, func(t *testing.T, f *fake) {
		const slowly = fetching + "&requests=200"
		f.start(slowly)
		f.stop()
		f.deviceWrites(0, 1, "first")
		f.deviceWrites(99, 2, "last") // the ids sort as text
		pass(48 * time.Hour)
		// A sweep takes half an hour, and no run lasts that long.
		for range 5 {
			f.start(slowly)
			pass(10 * time.Minute)
			f.stop()
		}
		equal(t, "fetched", f.texts(), "first;last;")
	})
}

func TestSIMThatCannotBeReadHoldsUpNoOtherAndLosesNothing(t *testing.T) {
	eachDialect(t, 3, func(t *testing.T, f *fake) {
		f.answerWith("GET /1/sms", http.StatusInternalServerError)
		f.start(fetching)
		f.deviceWrites(1, 1, "one")
		f.deviceWrites(2, 2, "two")
		pass(2 * time.Hour)
		equal(t, "fetched", f.texts(), "two;")
		equal(t, "a warning", strings.Contains(f.Status().Detail, "cannot fetch missed SMS"), true)
		f.answerWith("", 0)
		pass(2 * time.Minute)
		equal(t, "fetched", f.texts(), "two;one;")
		equal(t, "status", f.Status(), modem.Status{State: modem.Ready})
	})
}

func TestAwaitedMessagesAreAskedAboutAtTheStartAndThenRarely(t *testing.T) {
	eachDialect(t, severalPages, func(t *testing.T, f *fake) {
		start := time.Now()
		// Neither a slow list nor newer messages that cannot be fetched hold the last one up.
		for i := range 20 {
			f.awaited = append(f.awaited, modem.Awaited{ID: fmt.Sprint(i), To: numberOf(0), Age: time.Minute})
		}
		f.awaited = append(f.awaited, modem.Awaited{ID: "77", To: numberOf(severalPages - 1), Age: time.Hour})
		f.interfere = func(w http.ResponseWriter, _ *http.Request, what string) bool {
			fails := strings.HasPrefix(what, "GET /0/sms/") || what == "page 2." && time.Since(start) < time.Second
			if fails {
				w.WriteHeader(http.StatusBadGateway)
			}
			return fails
		}
		f.start(fetching + "&requests=1000")
		const question = "GET /3999/sms/77"
		pass(2 * time.Minute)
		equal(t, "questions at the start", len(f.times(question)), 1)
		pass(18 * time.Minute)
		equal(t, "questions after 20 minutes", len(f.times(question)), 2)
		equal(t, "reports on a message that still waits", len(f.reports), 0)
	})
}

// The carriers' limit is met by everything at once: the list, a campaign, numbers
// of another carrier, awaited reports and answers, and the sweep.
func TestHundredThousandSIMsStayWithinTheLimit(t *testing.T) {
	const sims = 100_000
	eachDialect(t, sims, func(t *testing.T, f *fake) {
		start := time.Now()
		f.start(fetching)
		for _, asOf := f.directory.snapshot(); asOf.IsZero(); _, asOf = f.directory.snapshot() {
			pass(5 * time.Second)
		}
		t.Logf("the list took at most %v", time.Since(start))
		f.deviceWrites(99_998, 1, "an answer")
		f.deviceWrites(99_999, 2, "unasked") // the sweep comes to it last
		f.edit(func() {
			f.awaited = []modem.Awaited{{ID: "1", To: numberOf(99_998), Age: 2 * time.Minute}}
			for i := range 2000 {
				f.awaited = append(f.awaited, modem.Awaited{ID: fmt.Sprint(i + 2), To: numberOf(i), Age: time.Hour})
			}
		})
		ctx, cancel := context.WithTimeout(t.Context(), 6*time.Minute)
		defer cancel()
		var sends sync.WaitGroup
		for worker := range 4 {
			sends.Go(func() {
				for i := worker; ctx.Err() == nil; i += 4 {
					if _, err := f.Send(t.Context(), modem.Outbound{To: numberOf(i)}); err != nil {
						t.Error(err)
						return
					}
					if _, err := f.Send(t.Context(), modem.Outbound{To: stranger}); !errors.Is(err, modem.ErrNotServed) {
						t.Error(err)
						return
					}
				}
			})
		}
		sends.Wait()
		equal(t, "fetched", f.texts(), "an answer;")
		limit := f.dialect.requests
		t.Logf("at most %d requests in 5 minutes, of which %d were sends", f.busiest(""), f.busiest("POST"))
		if f.busiest("POST") < limit/5 {
			t.Errorf("only %d sends in 5 minutes", f.busiest("POST"))
		}
		if testenv.Scale(0, sims) == sims {
			f.edit(func() { f.awaited = nil })
			for !strings.Contains(f.texts(), "unasked") && time.Since(start) < 12*time.Hour {
				pass(time.Minute)
			}
			equal(t, "fetched", f.texts(), "an answer;unasked;")
			t.Logf("the sweep took %v", time.Since(start))
		}
		atMost(t, "requests in 5 minutes", f.busiest(""), limit)
	})
}
