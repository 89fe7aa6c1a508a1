package simrun

import (
	"fmt"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/kannel"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/smpp"
)

func hello(to string) modem.Outbound {
	return modem.Outbound{To: to, Part: sms.Part{Data: []byte("hello")}}
}

func start(t *testing.T, query string) *Simulation {
	t.Helper()
	c, err := parseURL(&url.URL{RawQuery: query})
	if err != nil {
		t.Fatal(err)
	}
	s, err := Start(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestURLDescribesTheSMSC(t *testing.T) {
	got, err := parseURL(&url.URL{RawQuery: "report_loss=0.5&report_delay=1s&report_pending&expiry_delay=2s&max_validity=3s&loose_validity&recall=refuse"})
	want := sim.Config{
		ReportLoss: 0.5, ReportDelay: time.Second, ReportPending: true,
		ExpiryDelay: 2 * time.Second, MaxValidity: 3 * time.Second, LooseValidity: true, RefuseRecall: true,
	}
	if err != nil || got.Network != want {
		t.Errorf("got %+v, %v", got.Network, err)
	}
	b, _ := open(t, "loose_validity&reports=false")
	if can := b.Capabilities(); !can.LooseValidity || can.Reports {
		t.Errorf("capabilities %+v", can)
	}
}

func TestSpellsHitTheLastMetersAndTheLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "devices=6&off_devices=0.33&off_share=0.5&off_spell=1h&outage_share=0.1&outage_spell=2m")
		time.Sleep(24 * time.Hour)
		got := map[string]time.Duration{}
		note := func(name, number string) {
			if absences := s.Network.Absences(number); len(absences) > 0 {
				got[name] = absences[0].End.Sub(absences[0].Start)
			}
		}
		note("link", ServerNumber)
		for _, d := range s.Devices {
			note(d.Endpoint, d.Number)
		}
		if want := map[string]time.Duration{"link": 2 * time.Minute, "meter-5": time.Hour, "meter-6": time.Hour}; !reflect.DeepEqual(got, want) {
			t.Errorf("the first spells are %v, want %v", got, want)
		}
	})
}

func TestBarringAndAFirstAbsenceEndOnTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		begin, meter := time.Now(), meterNumber(0)
		s := start(t, "off_first=10m&barred_for=1h")
		server, _ := s.Network.Attach(ServerNumber, sim.Handler{})
		for range 100 { // the first message passes after 63 minutes
			_, _ = server.Submit(hello(meter))
			time.Sleep(7 * time.Minute)
		}
		if got := s.Network.Absences(meter); len(got) != 1 || !got[0].Start.Equal(begin) || got[0].End.Sub(begin) != 73*time.Minute {
			t.Errorf("the meter was off for %v", got)
		}
	})
}

func TestModemPassesOnTheNetworksRefusals(t *testing.T) {
	for query, want := range map[string]string{"queue_full=+15105550101": "27", "barred_for=1h": "10"} {
		b, _ := open(t, query)
		if _, err := b.Send(t.Context(), hello(meterNumber(0))); !strings.Contains(fmt.Sprint(err), "CMS ERROR: "+want) {
			t.Errorf("%s: got %v, want the error %s", query, err, want)
		}
	}
}

func TestBearerRecallsOnlyIfAsked(t *testing.T) {
	plain, _ := open(t, "")
	if _, ok := plain.(modem.Recaller); ok {
		t.Error("a modem can recall")
	}
	for answer, want := range map[string]bool{"confirm": true, "refuse": false} {
		b, _ := open(t, "off_first=1h&recall="+answer)
		var receipts []modem.Receipt
		for range 2 {
			receipt, err := b.Send(t.Context(), hello(meterNumber(0)))
			if err != nil {
				t.Fatal(err)
			}
			receipts = append(receipts, receipt)
		}
		for _, receipt := range receipts {
			if err := b.(modem.Recaller).Recall(t.Context(), meterNumber(0), receipt); (err == nil) != want {
				t.Errorf("%s: got %v", answer, err)
			}
		}
	}
}

func TestOutageReachesEachKindOfBearer(t *testing.T) {
	for kind, openLink := range map[string]func(*url.URL) (modem.Bearer, error){
		"modem":  nil,
		"smpp":   func(u *url.URL) (modem.Bearer, error) { return smpp.Open(u, modem.Options{}) },
		"kannel": func(u *url.URL) (modem.Bearer, error) { return kannel.Open(u, modem.Options{}) },
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			s := start(t, "")
			b, err := connect(s, kind, openLink)
			if err != nil {
				t.Fatal(err)
			}
			in := run(t, b)
			s.Network.SetOff(ServerNumber, true)
			phone, _ := s.Network.Attach("+15105550150", sim.Handler{})
			_, _ = phone.Submit(hello(ServerNumber))
			if kind != "kannel" { // it has no connection to lose
				awaitState(t, b, modem.Down)
			}
			if _, err := b.Send(t.Context(), hello(phone.Number())); modem.OutcomeOf(err) != modem.Retry || len(in) > 0 {
				t.Errorf("in the outage, sending gave %v, and %d messages came", err, len(in))
			}
			s.Network.SetOff(ServerNumber, false)
			select {
			case <-in:
			case <-time.After(time.Minute):
				t.Error("the message did not come after the outage")
			}
		})
	}
}

func connect(s *Simulation, kind string, openLink func(*url.URL) (modem.Bearer, error)) (modem.Bearer, error) {
	if openLink == nil {
		return s.openModem(false, modem.Options{})
	}
	raw, err := s.Listen(kind, ServerNumber, "")
	if err != nil {
		return nil, err
	}
	u, err := url.Parse(raw)
	if err != nil {
		return nil, err
	}
	return openLink(u)
}

func TestClockOfTheSMSCSteps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "clock_step=-2h&clock_step_after=1m")
		server, _ := s.Network.Attach(ServerNumber, sim.Handler{})
		for _, want := range []time.Duration{0, -2 * time.Hour} {
			time.Sleep(59 * time.Second)
			accepted, err := server.Submit(hello(meterNumber(0)))
			if shift := time.Until(accepted.Time); err != nil || shift != want {
				t.Fatalf("the stamp is off by %v, want %v (%v)", shift, want, err)
			}
		}
	})
}

func TestClockOfTheGatewayStepsOnlyAfterItsFirstLook(t *testing.T) {
	b, _ := open(t, "clock_step=1h&clock_step_after=1ms")
	shift := b.(bearer).ClockShift
	for _, want := range []time.Duration{0, time.Hour} {
		time.Sleep(2 * time.Millisecond)
		if got := shift(); got != want {
			t.Fatalf("the clock is ahead by %v, want %v", got, want)
		}
	}
}
