package modemmanager

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

func ExampleOpen() {
	u, _ := url.Parse("modemmanager://?imei=001010000000001")
	b, _ := Open(u, modem.Options{})
	defer b.Close()
	can := b.Capabilities()
	fmt.Println(can.Binary, can.Header, can.LongText)
	// Output: true false 1600
}

func TestOpenNamesTheMistake(t *testing.T) {
	for rest, want := range map[string]string{
		"001010000000001": "?imei=DIGITS", "/dev/ttyUSB2": "?imei=DIGITS", "user:pin@": "?imei=DIGITS",
		"?imei=": "15 digits", "?imei=12": "15 digits", "?pin=1234": `unknown parameter "pin"`, "?smsc=a": "smsc must be",
		"?bus=": "local socket", "?bus=tcp:host=localhost": "local socket", "?bus=unix:path=a%3Btcp:host=localhost": "local socket",
		"?rescan=true": "a duration", "?unwatched=yes": "report, accept",
	} {
		u, err := url.Parse("modemmanager://" + rest)
		if err == nil {
			_, err = Open(u, modem.Options{})
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gave %v, want %q", rest, err, want)
		}
	}
}

func TestWhatModemManagerWouldAlterIsRefusedByName(t *testing.T) {
	for want, p := range map[string]sms.Part{
		"no ports":     {DCS: 4, Header: sms.Header{sms.Ports{}.Element()}, Data: []byte{1}},
		"no TP-PID":    {PID: 0x40, Data: []byte("a")},
		"TP-DCS 0xC8":  {DCS: 0xC8, Data: []byte("a")},
		"not 0":        {DCS: 4},
		"not 1601":     {DCS: 8, Data: bytes.Repeat([]byte{4, 0x1F}, 1601)},
		"U+0000":       {DCS: 8, Data: []byte{4, 0x1F, 0, 0}},
		"UCS-2 only":   {DCS: 8, Data: []byte{0, 'a'}},
		"no character": {DCS: 8, Data: []byte{0xD8, 0x3D}},
	} {
		if _, err := (config{}).encode(modem.Outbound{To: bearertest.Handset, Part: p}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%x gave %v, want %q", p, err, want)
		}
	}
}

// checkUnaltered checks that a part is either refused, or is the same when it is read back.
func checkUnaltered(t *testing.T, p sms.Part) (carried bool) {
	given, err := config{}.encode(modem.Outbound{To: bearertest.Handset, Part: p})
	if err != nil {
		return false
	}
	m := message{class: -1}
	m.text, _ = given["text"].(string)
	m.data, _ = given["data"].([]byte)
	if class, ok := given["class"].(int32); ok {
		m.class = class
	}
	bearertest.SamePart(t, "read back", m.inbound("").Part, p)
	return true
}

func TestRandomPartsAreRefusedOrUnaltered(t *testing.T) {
	random, carried := rand.New(rand.NewPCG(1, 2)), 0
	for range 1000 {
		if checkUnaltered(t, bearertest.RandomPart(random)) {
			carried++
		}
	}
	if carried < 250 {
		t.Errorf("only %d were carried", carried)
	}
}

func FuzzEncode(f *testing.F) {
	f.Add(byte(0x11), []byte("a\x1B\x65"))
	f.Fuzz(func(t *testing.T, dcs byte, data []byte) { checkUnaltered(t, sms.Part{DCS: dcs, Data: data}) })
}

func TestTimeStampsOfEveryFormAreRead(t *testing.T) {
	noon := time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	for stamp, want := range map[string]time.Time{
		"2026-03-01T12:00:00Z": noon, "2026-03-01T13:00:00+01": noon, "2026-03-01T08:30:00-03:30": noon, "": {}, "2026-13-01T12:00:00Z": {},
	} {
		if got := (message{stamp: stamp}).time(); !got.Equal(want) {
			t.Errorf("%q is %v", stamp, got)
		}
	}
}

func TestTextJoinedWithDataIsAFault(t *testing.T) {
	if in := (message{text: "a", data: []byte{1}}).inbound(""); in.Fault == "" || string(in.Raw) != "a\x01" {
		t.Errorf("got %+v", in)
	}
}

func TestReportWithAnUnknownStateProvesNothing(t *testing.T) {
	if r := (message{status: 0x100}).report(); r.State != modem.Lapsed || !r.Uncertain {
		t.Errorf("got %+v", r)
	}
}
