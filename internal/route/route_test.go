package route_test

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const us, uk = "+15105550101", "+447700900123"

// fake is a bearer of which the table asks only what it can do and whether it is up.
type fake struct {
	modem.Bearer
	can              modem.Capabilities
	connecting, down bool
}

func (f *fake) Capabilities() modem.Capabilities { return f.can }

func (f *fake) Status() (s modem.Status) {
	switch {
	case f.down:
		s.State = modem.Down
	case !f.connecting:
		s.State = modem.Ready
	}
	return s
}

func newTable(bearers ...route.Bearer) (*route.Table, error) {
	for i := range bearers {
		if bearers[i].Bearer == nil {
			bearers[i].Bearer = &fake{}
		}
	}
	return route.NewTable(bearers)
}

func table(t *testing.T, bearers ...route.Bearer) *route.Table {
	t.Helper()
	made, err := newTable(bearers...)
	if err != nil {
		t.Fatal(err)
	}
	return made
}

func TestBadBearersAreRefusedByName(t *testing.T) {
	for want, b := range map[string]route.Bearer{
		`name ""`: {}, `name "a,b"`: {Name: "a,b"}, `name "a;b"`: {Name: "a;b"}, "up to 64": {Name: strings.Repeat("x", 65)},
		"two bearers are named first": {Name: "first"}, "b: rate -1": {Name: "b", Rate: -1}, "b: rate NaN": {Name: "b", Rate: math.NaN()},
		`b: "0171" is in national form`: {Name: "b", Prefixes: []string{"0171"}},
	} {
		if _, err := newTable(route.Bearer{Name: "first"}, b); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLaneRanksByPrefixThenPriority(t *testing.T) {
	routes := table(t,
		route.Bearer{Name: "backup", Sender: "1", Priority: 1}, route.Bearer{Name: "a", Sender: "2"}, route.Bearer{Name: "b", Sender: "2"},
		route.Bearer{Name: "uk", Prefixes: []string{"0044"}, Priority: 5}, route.Bearer{Name: "mobile", Prefixes: []string{"+4", "+447*"}, Priority: 9},
	)
	for _, c := range []struct {
		demand         route.Demand
		lane, identity string
	}{
		{route.Demand{Number: us}, "a,b;backup", ""},
		{route.Demand{Number: uk}, "mobile;uk;a,b;backup", ""},
		{route.Demand{Number: "+442079460000"}, "uk;mobile;a,b;backup", ""},
		{route.Demand{Number: uk, Identity: "2"}, "a,b", "2"},
		{route.Demand{Number: us, Identity: "a sender that is gone"}, "a,b;backup", ""},
		// A device's own list counts for more than the prefixes.
		{route.Demand{Number: us, Names: []string{"uk"}}, "uk", "uk"},
	} {
		if lane, identity, err := routes.Lane(c.demand); lane != c.lane || identity != c.identity || err != nil {
			t.Errorf("%+v: got %q, %q, %v; want %q, %q", c.demand, lane, identity, err, c.lane, c.identity)
		}
	}
}

func TestWorseBearerTakesOnlyWhileAllBetterOnesAreDown(t *testing.T) {
	a, b := &fake{}, &fake{}
	routes := table(t, route.Bearer{Name: "a", Bearer: a}, route.Bearer{Name: "b", Bearer: b}, route.Bearer{Name: "backup"}, route.Bearer{Name: "other"})
	for _, c := range []struct{ aDown, bDown, want bool }{{false, false, false}, {true, false, false}, {true, true, true}} {
		a.down, b.down = c.aDown, c.bDown
		const lane = "gone;a,b;backup"
		if routes.Takes("backup", lane) != c.want || !routes.Takes("b", lane) || routes.Takes("other", lane) {
			t.Errorf("with %+v the wrong bearers take", c)
		}
	}
}

func TestFallbackWaitsForABetterBearersFirstAttempt(t *testing.T) {
	first := &fake{connecting: true}
	routes := table(t, route.Bearer{Name: "first", Bearer: first}, route.Bearer{Name: "backup"})
	if routes.Takes("backup", "first;backup") {
		t.Error("the fallback takes from a bearer that is still logging in")
	}
	first.down = true
	if !routes.Takes("backup", "first;backup") {
		t.Error("the fallback does not take from a bearer that has failed")
	}
}

func TestRefusalSaysWhatABearerLacks(t *testing.T) {
	text := func(s string) sms.Part {
		alphabet, data := sms.EncodeText(s)
		return sms.Part{DCS: sms.DCS(alphabet, sms.NoClass), Data: data}
	}
	for want, c := range map[string]struct {
		demand route.Demand
		can    modem.Capabilities
	}{
		"only text":         {route.Demand{Whole: sms.Part{DCS: 0x04}}, modem.Capabilities{Binary: true}},
		"no UCS-2":          {route.Demand{Whole: text("мир")}, modem.Capabilities{UCS2: true}},
		"no header":         {route.Demand{Whole: sms.Part{Header: sms.Header{sms.Ports{}.Element()}}}, modem.Capabilities{Header: true}},
		"of that length":    {route.Demand{Whole: text(strings.Repeat("x", 161)), Segments: 2}, modem.Capabilities{LongText: 161}},
		"no message class":  {route.Demand{Whole: sms.Part{DCS: 0x11}}, modem.Capabilities{Class: true}},
		"no status reports": {route.Demand{Report: true}, modem.Capabilities{Reports: true}},
		"trims white space": {route.Demand{Whole: text("x ")}, modem.Capabilities{KeepsSpaces: true}},
	} {
		c.demand.Number = us
		plain := route.Bearer{Name: "plain"}
		_, _, err := table(t, plain, route.Bearer{Name: "uk", Prefixes: []string{"+44"}}).Lane(c.demand)
		if got := fmt.Sprint(err); refusal.ReasonOf(err, 0) != pb.Reason_REASON_NO_BEARER || !strings.Contains(got, want) || !strings.Contains(got, "uk does not serve") {
			t.Errorf("got %v, want %q", err, want)
		}
		if lane, _, err := table(t, plain, route.Bearer{Name: "able", Bearer: &fake{can: c.can}}).Lane(c.demand); lane != "able" {
			t.Errorf("%s: with a bearer that can, got %q, %v", want, lane, err)
		}
	}
	if _, _, err := table(t).Lane(route.Demand{Number: us}); !strings.Contains(fmt.Sprint(err), "none is configured") {
		t.Errorf("without bearers: %v", err)
	}
}

func TestBearerWithoutHeadersMayCarryLongDataAndClassButNoPID(t *testing.T) {
	can := modem.Capabilities{Binary: true, Class: true, NoPID: true, LongText: 300}
	routes := table(t, route.Bearer{Name: "mm", Bearer: &fake{can: can}})
	for want, whole := range map[string]sms.Part{
		"<nil>":                             {DCS: 0x15, Data: make([]byte, 300)},
		"mm carries no message of that":     {DCS: 0x15, Data: make([]byte, 301)},
		"mm carries no protocol identifier": {DCS: 0x16, PID: 0x7F},
		"mm carries no header":              {DCS: 0x04, Header: sms.Header{sms.Ports{}.Element()}},
	} {
		_, _, err := routes.Lane(route.Demand{Number: us, Whole: whole, Segments: sms.Count(whole, false)})
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
