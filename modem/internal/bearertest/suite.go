package bearertest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// scene is one bearer, its far side and a handset.
type scene struct {
	*Running
	peer  Peer
	phone *Phone
}

// Run checks a bearer against the contract of modem.Bearer.
func Run(t *testing.T, h Harness) {
	for name, test := range map[string]func(*testing.T, scene){
		"CarriesWhatItDeclares":    carriesWhatItDeclares,
		"RefusesBadMessages":       refusesBadMessages,
		"ReportMatchesReceipt":     reportMatchesReceipt,
		"CutInMidWindow":           cutInMidWindow,
		"ThrottlingAsksForPause":   throttlingAsksForPause,
		"AcknowledgesAfterCommit":  acknowledgesAfterCommit,
		"FailedCommitLosesNothing": failedCommitLosesNothing,
		"CancelledSendIsUnknown":   cancelledSendIsUnknown,
	} {
		t.Run(name, func(t *testing.T) {
			network, phone := Network(t)
			peer := h.Start(t, network)
			r := Start(t, h.Open, peer.URL, peer.Opened).Await(t, modem.Ready)
			test(t, scene{r, peer, phone})
			if !peer.NoSecret {
				hides(t, peer.Secret, r.Log(), r.Status().Detail)
			}
		})
	}
	t.Run("WrongCredentials", func(t *testing.T) {
		network, _ := Network(t)
		peer := h.Start(t, network)
		r := Start(t, h.Open, peer.WrongURL, peer.Opened)
		// An HTTP bearer may learn of them only by sending.
		var err error
		Eventually(t, "the bearer to be down", func() bool {
			_, err = r.TrySend(text("hello"))
			Failure(t, err, modem.Retry)
			return r.Status().State == modem.Down
		})
		detail := r.Await(t, modem.Down).Status().Detail
		if detail == "" {
			t.Error("Status gives no cause")
		}
		if !peer.NoSecret {
			hides(t, peer.WrongSecret, r.Log(), detail, err.Error())
		}
	})
}

func hides(t *testing.T, secret string, texts ...string) {
	t.Helper()
	if secret == "" {
		t.Fatal("the Peer names no secret")
	}
	for _, s := range texts {
		if strings.Contains(s, secret) || strings.Contains(strings.ToLower(s), hex.EncodeToString([]byte(secret))) {
			t.Errorf("the secret shows in %q", s)
		}
	}
}

// text takes only characters whose GSM codes are those of ASCII.
func text(s string) modem.Outbound {
	return modem.Outbound{To: Handset, Part: sms.Part{Data: []byte(s)}}
}

func count(from, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(from + i)
	}
	return b
}

// Sample is a message, and whether a bearer declares that it carries it.
type Sample struct {
	Name    string
	Part    sms.Part
	Carried bool
}

// Samples returns messages that between them use every capability, every
// character and every octet.
func Samples(c modem.Capabilities) []Sample {
	ports := sms.Element{ID: 5, Data: []byte{0x16, 0x33, 0x16, 0x34}}
	concat := sms.Element{ID: 0, Data: []byte{7, 2, 1}}
	wide := sms.Element{ID: 8, Data: []byte{1, 7, 2, 2}}
	// Every character of both tables of 23.038 §6.2.1.
	alphabet := append(count(0, 0x1B), count(0x1C, 0x80-0x1C)...)
	for _, code := range []byte("\x0A\x14()/<=>@e") {
		alphabet = append(alphabet, 0x1B, code)
	}
	samples := []Sample{
		{"text", sms.Part{Data: []byte("Hello, world")}, true},
		{"alphabet", sms.Part{Data: alphabet}, true},
		{"full text", sms.Part{Data: bytes.Repeat([]byte("0123456789"), 16)}, true},
		{"low octets", sms.Part{DCS: 4, Data: count(0, 140)}, c.Binary},
		{"high octets", sms.Part{DCS: 4, Data: count(116, 140)}, c.Binary},
		{"UCS-2", sms.Part{DCS: 8, Data: []byte{0x04, 0x1F, 0x00, 0x20, 0x4E, 0x16}}, c.UCS2},
		{"ports", sms.Part{DCS: 4, Header: sms.Header{ports}, Data: count(0, 133)}, c.Binary && c.Header},
		{"part", sms.Part{DCS: 4, Header: sms.Header{ports, concat}, Data: count(9, 128)}, c.Binary && c.Header},
		{"text part", sms.Part{Header: sms.Header{concat}, Data: bytes.Repeat([]byte("abc"), 51)}, c.HeaderOn(sms.GSM7)},
		{"wide text part", sms.Part{Header: sms.Header{wide}, Data: []byte("tail")}, c.HeaderOn(sms.GSM7)},
		{"class", sms.Part{DCS: 0x11, Data: []byte("class 1")}, c.Class},
		{"SIM download", sms.Part{PID: 0x7F, DCS: 0x16, Data: count(0, 20)}, c.Class && !c.NoPID && c.Binary},
	}
	if c.KeepsSpaces {
		samples = append(samples, Sample{"spaces", sms.Part{Data: []byte("  both  ends ")}, true})
	}
	return samples
}

// RandomPart returns a short message in any alphabet, with or without ports.
// Its text is made of whole characters.
func RandomPart(random *rand.Rand) sms.Part {
	characters := [][]rune{[]rune("a1 +&=%@_\n{€é"), []rune("a &\x00Ж😀")}[random.IntN(2)]
	var text string
	for range random.IntN(30) {
		text += string(characters[random.IntN(len(characters))])
	}
	alphabet, data := sms.EncodeText(text)
	if random.IntN(3) == 0 {
		alphabet, data = sms.Binary, count(random.IntN(256), random.IntN(134))
	}
	p := sms.Part{DCS: sms.DCS(alphabet, sms.NoClass), Data: data}
	if random.IntN(2) == 0 {
		p.Header = sms.Header{sms.Ports{Destination: uint16(random.Uint32()), Source: uint16(random.Uint32())}.Element()}
	}
	return p
}

// SamePart checks that two parts mean the same. TP-DCS has several ways to say
// one thing, so it is compared by its alphabet and class.
func SamePart(t testing.TB, what string, got, want sms.Part) {
	t.Helper()
	if got.PID != want.PID || got.Alphabet() != want.Alphabet() || sms.ClassOf(got.DCS) != sms.ClassOf(want.DCS) ||
		!bytes.Equal(got.Header.Bytes(), want.Header.Bytes()) || !bytes.Equal(got.Data, want.Data) {
		t.Errorf("%s:\n got %x\nwant %x", what, got, want)
	}
}

func (s scene) reply(t *testing.T, part sms.Part) {
	t.Helper()
	if _, err := s.phone.Submit(modem.Outbound{To: cmp.Or(s.peer.Number, Own), Part: part}); err != nil {
		t.Fatal(err)
	}
}

// nothingWent checks that the next message to reach the handset is a new one.
func (s scene) nothingWent(t *testing.T) {
	t.Helper()
	s.MustSend(t, text("marker"))
	SamePart(t, "next at the handset", Next(t, s.phone.Inbox).Part, text("marker").Part)
}

func carriesWhatItDeclares(t *testing.T, s scene) {
	for _, sample := range Samples(s.Capabilities()) {
		_, err := s.TrySend(modem.Outbound{To: Handset, Part: sample.Part, Validity: time.Hour})
		if !sample.Carried {
			Failure(t, err, modem.Rejected)
			continue
		}
		if err != nil {
			t.Fatalf("%s: %v", sample.Name, err)
		}
		SamePart(t, sample.Name+" going out", Next(t, s.phone.Inbox).Part, sample.Part)

		s.reply(t, sample.Part)
		in := Next(t, s.Inbound)
		if Number(in.From, in.National, "") != Handset || in.Fault != "" {
			t.Errorf("%s came from %q with fault %q", sample.Name, in.From, in.Fault)
		}
		SamePart(t, sample.Name+" coming in", in.Part, sample.Part)
	}
	s.nothingWent(t)
}

func refusesBadMessages(t *testing.T, s scene) {
	octets := 140
	if can := s.Capabilities(); !can.HeaderOn(sms.Binary) {
		octets = max(octets, can.LongText)
	}
	for _, m := range []modem.Outbound{
		text(strings.Repeat("a", max(160, s.Capabilities().LongText)+1)),
		text("no septet: \x80"),
		{To: Handset, Part: sms.Part{DCS: 4, Data: make([]byte, octets+1)}},
		{To: "", Part: text("a").Part},
		{To: Handset + "\r\t/\x00 1", Part: text("a").Part},
	} {
		_, err := s.TrySend(m)
		Failure(t, err, modem.Rejected)
	}
	s.nothingWent(t)
}

func reportMatchesReceipt(t *testing.T, s scene) {
	m := text("report this")
	m.WantReport = true
	receipt := s.MustSend(t, m)
	Next(t, s.phone.Inbox)
	if !s.Capabilities().Reports {
		return
	}
	report := Next(t, s.Reports)
	for report.State == modem.Pending {
		report = Next(t, s.Reports)
	}
	if receipt.ID == "" || report.ID != receipt.ID || report.State != modem.Delivered {
		t.Errorf("%+v is no report of delivery on %+v", report, receipt)
	}
}

func cutInMidWindow(t *testing.T, s scene) {
	window := s.Capabilities().Window
	calls := window + 3
	if s.peer.Unbounded {
		calls = window
	}
	type result struct {
		text string
		err  error
	}
	results := make(chan result, calls)
	s.peer.Stall()
	for i := range calls {
		go func() {
			body := fmt.Sprint("message ", i)
			_, err := s.TrySend(text(body))
			results <- result{body, err}
		}()
	}
	went := map[string]bool{}
	for range window {
		went[string(Next(t, s.phone.Inbox).Part.Data)] = true
	}
	s.peer.Cut()
	for range calls {
		switch r := Next(t, results); {
		case went[r.text]:
			Failure(t, r.err, modem.Unknown)
		case r.err == nil:
			// The call began late, and found the link mended.
			Next(t, s.phone.Inbox)
		default:
			Failure(t, r.err, modem.Retry)
		}
	}
	s.recovers(t)
}

// recovers checks that the link comes back, and that nothing old is sent on it.
func (s scene) recovers(t *testing.T) {
	t.Helper()
	Eventually(t, "a Send to succeed", func() bool {
		_, err := s.TrySend(text("again"))
		if err != nil {
			Failure(t, err, modem.Retry)
		}
		return err == nil
	})
	SamePart(t, "next at the handset", Next(t, s.phone.Inbox).Part, text("again").Part)
}

func cancelledSendIsUnknown(t *testing.T, s scene) {
	s.peer.Stall()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	result := make(chan error, 1)
	go func() {
		_, err := s.Send(ctx, text("abandoned"))
		result <- err
	}()
	Next(t, s.phone.Inbox)
	cancel()
	Failure(t, Next(t, result), modem.Unknown)
	s.peer.Cut()
}

func throttlingAsksForPause(t *testing.T, s scene) {
	s.peer.Throttle(true)
	_, err := s.TrySend(text("too fast"))
	if Failure(t, err, modem.Retry) <= 0 {
		t.Errorf("%v asks for no pause", err)
	}
	s.peer.Throttle(false)
	s.recovers(t)
}

func acknowledgesAfterCommit(t *testing.T, s scene) {
	entered, release := make(chan struct{}, 64), make(chan struct{})
	s.OnCommit(func(ctx context.Context) error {
		entered <- struct{}{}
		select {
		case <-release:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	hold := func(what string, cause func()) {
		before := s.peer.Acknowledged()
		cause()
		Next(t, entered)
		// Time for a hasty acknowledgement to arrive; a slow machine can only hide one.
		time.Sleep(50 * time.Millisecond)
		if n := s.peer.Acknowledged(); n != before {
			t.Fatalf("the %s was acknowledged before its commit", what)
		}
		release <- struct{}{}
		Eventually(t, "the acknowledgement", func() bool { return s.peer.Acknowledged() > before })
	}
	hold("message", func() { s.reply(t, text("keep me").Part) })
	if s.Capabilities().Reports && !s.peer.ReportsAcknowledgedEarly {
		// A bearer may hand over the report before Send returns.
		sent := make(chan error, 1)
		hold("report", func() {
			go func() {
				_, err := s.TrySend(modem.Outbound{To: Handset, Part: text("a").Part, WantReport: true})
				sent <- err
			}()
		})
		if err := Next(t, sent); err != nil {
			t.Error(err)
		}
	}
	close(release)
}

func failedCommitLosesNothing(t *testing.T, s scene) {
	var failed atomic.Bool
	s.OnCommit(func(context.Context) error {
		if failed.CompareAndSwap(false, true) {
			return errors.New("disk full")
		}
		return nil
	})
	s.reply(t, text("keep me").Part)
	Eventually(t, "the message to be offered again", func() bool {
		if s.peer.Redeliver != nil && failed.Load() && len(s.Inbound) == 0 {
			s.peer.Redeliver()
		}
		return len(s.Inbound) > 0
	})
	SamePart(t, "offered again", Next(t, s.Inbound).Part, text("keep me").Part)
}
