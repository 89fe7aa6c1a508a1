package modemmanager

import (
	"bytes"
	"context"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

// These tests run Debian's ModemManager, each on a bus of its own, with the simulated modem.

// managed is a simulated modem behind ModemManager.
type managed struct {
	*testenv.ModemManager
	modem *atmodem.Modem
}

func newModem(t *testing.T, network *sim.Network, number string, c atmodem.Config) *atmodem.Modem {
	m, err := atmodem.New(network, number, c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(m.Close)
	return m
}

func manage(t *testing.T, network *sim.Network) managed {
	m := managed{testenv.StartModemManager(t), newModem(t, network, bearertest.Own, atmodem.Config{})}
	m.Plug(m.modem.Serve)
	return m
}

func (m managed) comeBack() {
	m.Start()
	m.Plug(m.modem.Serve)
}

func (m managed) run(t *testing.T, parameters string) *bearertest.Running {
	t.Helper()
	return bearertest.Start(t, Open, m.URL()+"&poll=200ms"+parameters, nil)
}

func (m managed) awaitStored(t *testing.T, n int) {
	t.Helper()
	bearertest.Eventually(t, "the modem's store", func() bool { return m.modem.Stats().Stored == n })
}

func awaitDetail(t *testing.T, r *bearertest.Running, state modem.State, detail string) {
	t.Helper()
	bearertest.Eventually(t, detail, func() bool {
		s := r.Status()
		return s.State == state && strings.Contains(s.Detail, detail)
	})
}

func text(s string) sms.Part {
	alphabet, data := sms.EncodeText(s)
	return sms.Part{DCS: sms.DCS(alphabet, sms.NoClass), Data: data}
}

// half returns one of the two parts of a message with the reference 7.
func half(sequence uint8, s string) sms.Part {
	return sms.Part{DCS: 4, Header: sms.Header{sms.Concat{Reference: 7, Total: 2, Sequence: sequence}.Element()}, Data: []byte(s)}
}

func reply(t *testing.T, phone *bearertest.Phone, parts ...sms.Part) {
	t.Helper()
	for _, p := range parts {
		if _, err := phone.Submit(modem.Outbound{To: bearertest.Own, Part: p}); err != nil {
			t.Fatal(err)
		}
	}
}

// exchange checks that a text gets through each way.
func exchange(t *testing.T, r *bearertest.Running, phone *bearertest.Phone, s string) {
	t.Helper()
	r.MustSend(t, modem.Outbound{To: bearertest.Handset, Part: text(s)})
	bearertest.SamePart(t, "going out", bearertest.Next(t, phone.Inbox).Part, text(s))
	reply(t, phone, text(s))
	bearertest.SamePart(t, "coming in", bearertest.Next(t, r.Inbound).Part, text(s))
}

func TestContract(t *testing.T) {
	t.Parallel()
	bearertest.Run(t, bearertest.Harness{Open: Open, Start: func(t *testing.T, network *sim.Network) bearertest.Peer {
		m := manage(t, network)
		return bearertest.Peer{
			URL: m.URL() + "&poll=200ms", WrongURL: m.URL() + "&imei=001019999999999", NoSecret: true,
			Stall: func() { m.modem.StallSends(true) },
			Cut: func() {
				m.Kill()
				m.modem.StallSends(false)
				m.comeBack()
			},
			Throttle:     func(on bool) { m.modem.RefuseSends(map[bool]int{true: 42}[on]) },
			Acknowledged: func() int { return m.modem.Stats().Acknowledged },
			// ModemManager has the modem push reports, and keeps them in memory.
			ReportsAcknowledgedEarly: true,
		}
	}})
}

// recorder keeps what ModemManager writes to a modem.
type recorder struct {
	mu   sync.Mutex
	text string
}

func (r *recorder) heard(s string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Contains(r.text, s)
}

type recorded struct {
	io.ReadWriteCloser
	to *recorder
}

func (r recorded) Read(p []byte) (int, error) {
	n, err := r.ReadWriteCloser.Read(p)
	r.to.mu.Lock()
	defer r.to.mu.Unlock()
	r.to.text += string(p[:n])
	return n, err
}

func TestLongMessagesValidityAndRefusalsReachTheNetwork(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := managed{testenv.StartModemManager(t), newModem(t, network, bearertest.Own, atmodem.Config{})}
	port := &recorder{}
	m.Plug(func(c io.ReadWriteCloser) { m.modem.Serve(recorded{c, port}) })
	r := m.run(t, "&smsc=+447700900001").Await(t, modem.Ready)
	for _, whole := range []sms.Part{
		{DCS: 0x15, Data: bytes.Repeat([]byte{0, 0xFF, 0x1A, 7}, longest/4)},
		text(strings.Repeat("long {text} ", 40)),
		text(strings.Repeat("мир 😀", 40)),
	} {
		receipt := r.MustSend(t, modem.Outbound{To: bearertest.Handset, Part: whole, WantReport: true})
		var parts []sms.Part
		for range sms.Count(whole, false) {
			parts = append(parts, bearertest.Next(t, phone.Inbox).Part)
		}
		bearertest.SamePart(t, "joined", sms.Join(parts), whole)
		if report := bearertest.Next(t, r.Reports); report.ID != receipt.ID || report.State != modem.Delivered || report.Submitted.IsZero() {
			t.Errorf("%+v is no report on %+v", report, receipt)
		}
	}
	const day = 24 * time.Hour
	// The values of TP-VP are those of 23.040 §9.2.3.12.1, rounded down.
	for asked, vp := range map[time.Duration]string{
		time.Second: "00", 64 * time.Minute: "0B", 13*time.Hour + time.Minute: "91", 71 * time.Hour: "A8", 40 * day: "C5",
	} {
		r.MustSend(t, modem.Outbound{To: bearertest.Handset, Part: text("a"), Validity: asked})
		if want := "0791447700090010" + "1100" + "0C91447700091032" + "0000" + vp + "0161"; !port.heard(want) {
			t.Errorf("a validity of %v did not go out as %s", asked, want)
		}
	}
	for code, want := range map[int]modem.Outcome{
		1: modem.Rejected, 304: modem.Rejected, 10: modem.Retry, 27: modem.Retry, 310: modem.Retry, 330: modem.Retry, 331: modem.Retry,
		197: modem.Unknown, 332: modem.Unknown, 500: modem.Unknown,
	} {
		m.modem.RefuseSends(code)
		_, err := r.TrySend(modem.Outbound{To: bearertest.Handset, Part: text("a")})
		bearertest.Failure(t, err, want)
	}
}

func TestFollowsRestartsOfModemAndModemManagerAndBus(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	// With so slow a poll, only signals can tell of each change.
	r := bearertest.Start(t, Open, m.URL()+"&poll=1h&incomplete=4h", nil).Await(t, modem.Ready)
	exchange(t, r, phone, "at first")

	m.awaitStored(t, 0)
	m.Withdraw(true)
	awaitDetail(t, r, modem.Down, "has no modem")
	m.Withdraw(false)
	exchange(t, r.Await(t, modem.Ready), phone, "after the modem")

	m.awaitStored(t, 0)
	m.Kill()
	awaitDetail(t, r, modem.Down, "ModemManager is not running")
	m.comeBack()
	exchange(t, r.Await(t, modem.Ready), phone, "after ModemManager")

	m.awaitStored(t, 0)
	m.KillBus()
	awaitDetail(t, r, modem.Down, "cannot reach D-Bus")
}

func TestMessageThatWasNotDeletedComesBackUnderItsKey(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	r := m.run(t, "").Await(t, modem.Ready)
	entered, release := make(chan struct{}, 8), make(chan struct{})
	r.OnCommit(func(ctx context.Context) error {
		entered <- struct{}{}
		select {
		case <-release:
		case <-ctx.Done():
		}
		return nil
	})
	reply(t, phone, text("first"))
	bearertest.Next(t, entered)
	m.KillBus()
	reply(t, phone, text("second"))
	m.awaitStored(t, 2)
	m.StartBus()
	m.comeBack()
	close(release)

	first, again, second := bearertest.Next(t, r.Inbound), bearertest.Next(t, r.Inbound), bearertest.Next(t, r.Inbound)
	if first.Key == "" || again.Key != first.Key || second.Key == first.Key || string(second.Part.Data) != "second" {
		t.Errorf("got %+v, %+v and %+v", first, again, second)
	}
	m.awaitStored(t, 0)
}

func TestPicksModemByIMEI(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	only := m.run(t, "").Await(t, modem.Ready)
	const otherNumber, otherIMEI = "+447700900002", "001012014040549"
	m.Plug(newModem(t, network, otherNumber, atmodem.Config{}).Serve)
	other := m.run(t, "&imei="+otherIMEI).Await(t, modem.Ready)
	awaitDetail(t, m.run(t, ""), modem.Down, otherIMEI+`", "`+only.Status().Radio.IMEI+`"; choose one with imei=`)
	for number, r := range map[string]*bearertest.Running{bearertest.Own: only, otherNumber: other} {
		r.MustSend(t, modem.Outbound{To: bearertest.Handset, Part: text("a")})
		if from := bearertest.Next(t, phone.Inbox).From; from != number {
			t.Errorf("a message for %s went out from %s", number, from)
		}
	}
	want := modem.Radio{Model: "lwm2m-sms simulator", IMEI: otherIMEI, Registration: "home"}
	got := other.Status()
	want.Operator = got.Radio.Operator // ModemManager learns it a little later
	if *got.Radio != want || got.Detail != overlooks {
		t.Errorf("got %+v with %+v", got, got.Radio)
	}
}

func TestPolkitRefusalIsNamedAndMessagingIsEnough(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	m.Permit()
	r := m.run(t, "")
	awaitDetail(t, r, modem.Down, "polkit action org.freedesktop.ModemManager1.Device.Control")
	m.Permit("Device.Control")
	awaitDetail(t, r, modem.Down, "polkit action org.freedesktop.ModemManager1.Messaging")
	m.Permit("Messaging")
	exchange(t, r.Await(t, modem.Ready), phone, "allowed")
	m.awaitStored(t, 0)

	m.Permit()
	_, err := r.TrySend(modem.Outbound{To: bearertest.Handset, Part: text("a")})
	bearertest.Failure(t, err, modem.Retry)
	if bearertest.Blame(err) != modem.BlameBearer || !strings.Contains(err.Error(), "polkit action") {
		t.Errorf("Send gave %v", err)
	}
}

func TestStalePartIsReportedAndJoinsNoLaterMessage(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	t.Run("stale", func(t *testing.T) {
		r := m.run(t, "&incomplete=200ms").Await(t, modem.Ready)
		reply(t, phone, half(1, "OLD"))
		if in := bearertest.Next(t, r.Inbound); !strings.Contains(in.Fault, "given up") || in.From != bearertest.Handset {
			t.Errorf("got %+v", in)
		}
		m.awaitStored(t, 0)
	})
	// The parts come at once, so this also shows a rescan that frees a stranded part.
	r := m.run(t, "&rescan=500ms&incomplete=1m").Await(t, modem.Ready)
	reply(t, phone, half(1, "new1"), half(2, "new2"))
	if in := bearertest.Next(t, r.Inbound); string(in.Part.Data) != "new1new2" {
		t.Errorf("got %+v", in)
	}
	m.awaitStored(t, 0)
}

func TestPartsJoinedWhileNobodyWatchedAreNotHandedOn(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := managed{testenv.StartModemManager(t), newModem(t, network, bearertest.Own, atmodem.Config{})}
	stale := strings.Repeat("O", 134)
	m.modem.Inject(deliver(t, time.Now().Add(-time.Hour), half(1, stale)))
	reply(t, phone, half(1, strings.Repeat("n", 134)), half(2, "the new second part"))
	m.awaitStored(t, 3)
	m.Plug(m.modem.Serve)
	in := bearertest.Next(t, m.run(t, "").Inbound)
	if !strings.Contains(in.Fault, "two messages") || in.Part.Data != nil || string(in.Raw) != stale+"the new second part" {
		t.Errorf("got %+v", in)
	}
}

func TestRescanFetchesMessagesThatCameAtOnce(t *testing.T) {
	t.Parallel()
	network, phone := bearertest.Network(t)
	m := manage(t, network)
	r := m.run(t, "&rescan=500ms").Await(t, modem.Ready)
	reply(t, phone, text("a"), text("b"), text("c"), text("d"))
	got := map[string]bool{}
	for len(got) < 4 {
		got[string(bearertest.Next(t, r.Inbound).Part.Data)] = true
	}
	m.awaitStored(t, 0)
}

func TestLockedSIMIsNamed(t *testing.T) {
	t.Parallel()
	network, _ := bearertest.Network(t)
	m := managed{testenv.StartModemManager(t), newModem(t, network, bearertest.Own, atmodem.Config{PIN: "1234"})}
	m.Plug(m.modem.Serve)
	r := m.run(t, "")
	awaitDetail(t, r, modem.Down, "the SIM is locked")
	_, err := r.TrySend(modem.Outbound{To: bearertest.Handset, Part: text("a")})
	bearertest.Failure(t, err, modem.Retry)
}

func deliver(t *testing.T, stamp time.Time, p sms.Part) []byte {
	data, err := tpdu.Deliver{OA: bearertest.Handset, SCTS: stamp, Part: p}.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	return data
}
