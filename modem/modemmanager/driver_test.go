package modemmanager

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

func virtually(t *testing.T, name string, test func(t *testing.T, f *fake)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, newFake()) }) })
}

// expect checks all that has arrived. Each is "whole", or words of a fault.
func expect(t *testing.T, r *bearertest.Running, wanted ...string) {
	t.Helper()
	synctest.Wait()
	if len(r.Inbound) != len(wanted) {
		t.Fatalf("%d messages arrived, want %q", len(r.Inbound), wanted)
	}
	for _, want := range wanted {
		in := <-r.Inbound
		if whole := in.Fault == "" && len(in.Part.Data) > 0; want == "whole" != whole || !whole && (!strings.Contains(in.Fault, want) || in.Part.Data != nil) {
			t.Errorf("got %+v, want %s", in, want)
		}
	}
}

func expectHeld(t *testing.T, f *fake, messages int, enables string) {
	t.Helper()
	if n, calls := f.held(); n != messages || calls != enables {
		t.Errorf("%d messages are listed and Enable had %s, want %d and %s", n, calls, messages, enables)
	}
}

func expectStatus(t *testing.T, r *bearertest.Running, state modem.State, detail string) {
	t.Helper()
	synctest.Wait()
	if s := r.Status(); s.State != state || !strings.Contains(s.Detail, detail) {
		t.Errorf("the status is %+v, want state %d with %q", s, state, detail)
	}
}

var hello = modem.Outbound{To: bearertest.Handset, Part: text("hello")}

func TestLongMessageIsHandedOnOnlyIfItBecameWholeSoon(t *testing.T) {
	virtually(t, "in time, whatever the SMSC's clock says", func(t *testing.T, f *fake) {
		r := f.run(t, "")
		time.Sleep(time.Hour)
		m := received("", 5*time.Hour)
		path := f.arrive(m)
		time.Sleep(24 * time.Second)
		f.edit(func() { f.messages[path] = completed(m) })
		f.arrive(received(longText, -5*time.Hour))
		expect(t, r, "whole", "whole")
		expectHeld(t, f, 0, "[]")
	})
	virtually(t, "never whole", func(t *testing.T, f *fake) {
		r := f.run(t, "")
		f.arrive(received("", 0))
		time.Sleep(29 * time.Second)
		expect(t, r)
		time.Sleep(time.Second)
		expect(t, r, "given up")
		expectHeld(t, f, 0, "[]")
	})
	virtually(t, "joined after it could not be deleted", func(t *testing.T, f *fake) {
		f.failRemove = named("Core.Retry")
		r := f.run(t, "unwatched=accept")
		m := received("", 0)
		path := f.arrive(m)
		time.Sleep(time.Minute)
		expectStatus(t, r, modem.Ready, "cannot be deleted")
		m.state, m.text = smsReceived, "OLDnew2"
		f.edit(func() { f.messages[path], f.failRemove = m, nil })
		expect(t, r, "given up", "too late")
		expectHeld(t, f, 0, "[]")
	})
	for query, old := range map[string]string{"": "not seen to arrive", "unwatched=accept": "whole"} {
		virtually(t, "found at the start with "+query, func(t *testing.T, f *fake) {
			unstamped := received(longText, 0)
			unstamped.stamp = ""
			for _, m := range []message{
				received("short", time.Hour), received(longText, 10*time.Second),
				received(longText, time.Minute), received(longText, -time.Minute), unstamped, received("", time.Minute),
			} {
				f.add(m)
			}
			expect(t, f.run(t, query), "whole", "whole", old, old, old, "given up")
		})
	}
	virtually(t, "loaded from a store that may hold a stale part", func(t *testing.T, f *fake) {
		r := f.run(t, "")
		f.arrive(received("", 0))
		time.Sleep(time.Hour)
		stranger := received(longText, 0)
		stranger.number = "4000"
		for _, want := range []string{"not seen to arrive", "whole"} {
			f.edit(func() {
				f.unread = []message{received(longText, 0), stranger}
				f.reload()
			})
			if want != "whole" {
				<-r.Inbound // given up
			}
			expect(t, r, want, "whole")
		}
	})
}

func TestOnlyWhatIsStoredIsDeleted(t *testing.T) {
	virtually(t, "a full disk", func(t *testing.T, f *fake) {
		r := f.run(t, "rescan=45m")
		r.OnCommit(func(context.Context) error { return errors.New("disk full") })
		f.arrive(received(longText, 0))
		f.arrive(message{state: smsReceived, pduType: pduReport, number: bearertest.Handset, reference: 9, status: 0x46})
		time.Sleep(time.Hour)
		expectStatus(t, r, modem.Ready, "disk full")
		expectHeld(t, f, 2, "[]")
		r.MustSend(t, hello)
		r.OnCommit(nil)
		time.Sleep(5 * time.Second)
		expect(t, r, "whole")
		if report := <-r.Reports; report.ID != "9/900123" || report.State != modem.Lapsed {
			t.Errorf("got %+v", report)
		}
		time.Sleep(maxQuiet)
		expectHeld(t, f, 0, "[false true]")
	})
	virtually(t, "drafts and sent messages", func(t *testing.T, f *fake) {
		for _, state := range []uint32{0, 1, 4, 5} {
			f.add(message{state: state, text: "another program's"})
		}
		r := f.run(t, "")
		r.MustSend(t, hello)
		time.Sleep(time.Hour)
		expect(t, r)
		expectHeld(t, f, 4, "[]")
	})
	virtually(t, "a path that a new ModemManager uses again", func(t *testing.T, f *fake) {
		f.failRemove = named("Core.Retry")
		r := f.run(t, "")
		path := f.arrive(received("first", 0))
		f.edit(func() {
			f.device.owner, f.failRemove = ":1.2", nil
			f.messages[path] = received("second", 0)
		})
		expect(t, r, "whole", "whole")
	})
	virtually(t, "not during a send", func(t *testing.T, f *fake) {
		f.sendTime = 10 * time.Second
		r := f.run(t, "")
		go func() { _, _ = r.TrySend(hello) }()
		synctest.Wait()
		f.arrive(received("a", 0))
		expect(t, r, "whole")
		expectHeld(t, f, 2, "[]")
		time.Sleep(10 * time.Second)
		expect(t, r)
		expectHeld(t, f, 0, "[]")
	})
}

func TestModemIsDisabledOnlyIfAskedAndNeverBesideADataConnection(t *testing.T) {
	for name, c := range map[string]struct {
		query   string
		state   int32
		byAT    bool
		warning string
	}{
		"unasked":    {"", stateRegistered, true, overlooks},
		"connecting": {"rescan=1m", 10, true, overlooks},
		"connected":  {"rescan=1m", 11, true, overlooks},
		"QMI":        {"rescan=1m", stateRegistered, false, ""},
	} {
		virtually(t, name, func(t *testing.T, f *fake) {
			f.device.state, f.device.byAT = c.state, c.byAT
			r := f.run(t, c.query)
			f.arrive(received("", 0))
			time.Sleep(time.Hour)
			expect(t, r, "given up")
			expectHeld(t, f, 0, "[]")
			if got := r.Status(); got.State != modem.Ready || got.Detail != c.warning {
				t.Errorf("got %+v", got)
			}
		})
	}
	virtually(t, "early for a missing part, and then on time", func(t *testing.T, f *fake) {
		r := f.run(t, "rescan=1h")
		m := received("", 5*time.Hour)
		f.edit(func() { f.unread = []message{completed(m)} })
		f.arrive(m)
		time.Sleep(15 * time.Second)
		expect(t, r, "whole")
		f.edit(func() { f.unread = []message{received("overlooked", 0)} })
		time.Sleep(time.Hour)
		expect(t, r, "whole")
		expectHeld(t, f, 0, "[false true false true]")
	})
	virtually(t, "between the sends of a busy modem", func(t *testing.T, f *fake) {
		f.sendTime = time.Second
		r := f.run(t, "rescan=1m")
		for range 100 {
			r.MustSend(t, hello)
		}
		expectHeld(t, f, 0, "[false true]")
	})
	virtually(t, "refused", func(t *testing.T, f *fake) {
		f.failEnable = named("Core.Unauthorized")
		r := f.run(t, "rescan=1m")
		time.Sleep(90 * time.Second)
		expectStatus(t, r, modem.Ready, "Device.Control")
		expectHeld(t, f, 0, "[false]")
	})
}

func TestNewModemIsEnabledButNotOneThatSomebodyDisabled(t *testing.T) {
	virtually(t, "by default", func(t *testing.T, f *fake) {
		f.device.state = stateDisabled
		r := f.run(t, "")
		expectStatus(t, r, modem.Ready, "")
		f.edit(func() { f.device.state = stateDisabled })
		time.Sleep(time.Hour)
		expectStatus(t, r, modem.Down, "is disabled")
		f.edit(func() { f.device.modem = "/1" })
		expectStatus(t, r, modem.Ready, "")
		expectHeld(t, f, 0, "[true true]")
	})
	virtually(t, "enable=false", func(t *testing.T, f *fake) {
		f.device.state = stateDisabled
		expectStatus(t, f.run(t, "enable=false"), modem.Down, "is disabled")
		expectHeld(t, f, 0, "[]")
	})
	virtually(t, "once a poll while it fails", func(t *testing.T, f *fake) {
		f.device.state, f.failEnable = stateDisabled, errors.New("no power")
		r := f.run(t, "")
		time.Sleep(12 * time.Second)
		expectStatus(t, r, modem.Down, "no power")
		expectHeld(t, f, 0, "[true true true]")
	})
}

func TestStatusNamesWhatKeepsTheModemFromSending(t *testing.T) {
	for want, d := range map[string]device{
		"it has no SIM":           {state: stateFailed, failure: 2},
		"starting or stopping":    {state: 1},
		"offers no SMS":           {state: stateRegistered},
		"not registered (denied)": {state: stateEnabled, messaging: true, radio: modem.Radio{Registration: "denied"}},
	} {
		virtually(t, want, func(t *testing.T, f *fake) {
			f.device = d
			r := f.run(t, "")
			expectStatus(t, r, modem.Down, want)
			_, err := r.TrySend(hello)
			bearertest.Failure(t, err, modem.Retry)
		})
	}
}

func TestSendWhoseOutcomeIsOpenIsUnknown(t *testing.T) {
	for _, cause := range []error{
		named("Serial.ResponseTimeout"), named("Core.Failed"), named("Message.Unknown"), dbus.ErrClosed,
		dbus.Error{Name: "org.freedesktop.DBus.Error.NoReply"}, dbus.Error{Name: "org.freedesktop.libqmi.Error.Protocol.Internal"},
	} {
		virtually(t, cause.Error(), func(t *testing.T, f *fake) {
			f.failSend = cause
			_, err := f.run(t, "").TrySend(hello)
			bearertest.Failure(t, err, modem.Unknown)
			expectHeld(t, f, 0, "[]")
		})
	}
	virtually(t, "the modem restarts", func(t *testing.T, f *fake) {
		f.sendTime = time.Hour
		r := f.run(t, "")
		result := make(chan error, 1)
		go func() {
			_, err := r.Send(t.Context(), hello)
			result <- err
		}()
		synctest.Wait()
		f.edit(func() { f.device.modem, f.sendTime = "/1", 0 })
		bearertest.Failure(t, bearertest.Next(t, result), modem.Unknown)
		r.MustSend(t, hello)
	})
}
