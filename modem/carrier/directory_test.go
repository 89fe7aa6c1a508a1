package carrier

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

const stranger = "+15105550177"

// severalPages is a number of SIMs that both carriers list on more than a few pages.
const severalPages = 4000

// reaches checks that a number's message goes to one SIM, if need be after a few tries.
func (f *fake) reaches(number string, sim int) {
	f.t.Helper()
	all, right := len(f.times("POST")), len(f.times(fmt.Sprintf("POST /%d/", sim)))
	err := f.send(number)
	for try := 0; modem.OutcomeOf(err) == modem.Retry && try < 3; try++ {
		pass(10 * time.Second)
		err = f.send(number)
	}
	must(f.t, err)
	equal(f.t, "sends", len(f.times("POST"))-all, 1)
	equal(f.t, "sends to the right SIM", len(f.times(fmt.Sprintf("POST /%d/", sim)))-right, 1)
}

func (f *fake) refuses(number string) {
	f.t.Helper()
	err := f.send(number)
	bearertest.Failure(f.t, err, modem.Rejected)
	if !errors.Is(err, modem.ErrNotServed) || !strings.Contains(err.Error(), number) {
		f.t.Errorf("%s is refused with %v", number, err)
	}
}

func TestDirectoryFollowsTheAccount(t *testing.T) {
	for _, sims := range []int{10, severalPages} {
		eachDialect(t, sims, func(t *testing.T, f *fake) {
			f.start("&refresh=24h")
			f.reaches(numberOf(sims-1), sims-1)
			f.refuses(stranger)

			pages := len(f.times("page"))
			f.edit(func() { f.numbers = append(f.numbers, stranger) })
			f.reaches(stranger, sims)
			atMost(t, "pages read for a new SIM", len(f.times("page"))-pages, 2)

			pass(2 * time.Minute)
			f.edit(func() { f.numbers[1], f.numbers[2] = f.numbers[2], f.numbers[1] })
			f.reaches(numberOf(1), 2)
			f.reaches(numberOf(2), 1)

			f.edit(func() { f.numbers[3] = "" })
			f.refuses(numberOf(3))

			// Neither the count nor the list's end shows this change.
			f.edit(func() { f.numbers[4] = "+15105550178" })
			pass(24 * time.Hour)
			f.reaches("+15105550178", 4)
		})
	}
}

func TestListThatCannotBeReadRefusesNoNumber(t *testing.T) {
	for name, answer := range map[string]func(http.ResponseWriter){
		"an error":      func(w http.ResponseWriter) { w.WriteHeader(http.StatusInternalServerError) },
		"no such page":  func(w http.ResponseWriter) { w.WriteHeader(http.StatusNotFound) },
		"a web page":    func(w http.ResponseWriter) { fmt.Fprint(w, "<html>") },
		"null":          func(w http.ResponseWriter) { fmt.Fprint(w, "null") },
		"a foreign row": func(w http.ResponseWriter) { fmt.Fprint(w, `[{"message":"no"}]`) },
		"a bare list":   func(w http.ResponseWriter) { fmt.Fprint(w, "[]") },
	} {
		t.Run(name, func(t *testing.T) {
			eachDialect(t, 1001, func(t *testing.T, f *fake) {
				f.interfere = func(w http.ResponseWriter, _ *http.Request, what string) bool {
					if what == "page 2." {
						answer(w)
					}
					return what == "page 2."
				}
				f.start("")
				for range 3 {
					must(t, f.send(numberOf(0)))
					bearertest.Failure(t, f.send(numberOf(1000)), modem.Retry)
					bearertest.Failure(t, f.send(stranger), modem.Retry)
					pass(20 * time.Second)
				}
				if s := f.Status(); !strings.Contains(s.Detail, "cannot list the account's SIMs") {
					t.Errorf("the status is %+v", s)
				}
				f.answerWith("", 0)
				pass(time.Minute)
				f.reaches(numberOf(1000), 1000)
				f.refuses(stranger)
				equal(t, "status", f.Status(), modem.Status{State: modem.Ready})
			})
		})
	}
}

func TestSIMRemovedDuringTheReadingHidesNoOther(t *testing.T) {
	eachDialect(t, 2500, func(t *testing.T, f *fake) {
		f.interfere = func(_ http.ResponseWriter, _ *http.Request, what string) bool {
			if what == "page 2." {
				f.numbers[0], f.listed = "", nil
			}
			return false
		}
		f.start("")
		first := dialects[f.scheme].pageSize // it has moved to the first page
		id, _ := f.directory.lookUp(numberOf(first))
		equal(t, "its id", id, fmt.Sprint(first))
	})
}
