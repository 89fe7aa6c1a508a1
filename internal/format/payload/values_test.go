package payload

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func content(format uint32, body string) *pb.CoapMessage {
	return &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, ContentFormat: &format, Payload: []byte(body)}
}

// specDevice is the Device object of LwM2M Core's example of TLV, from resource 3 on.
const specDevice = "\xC3\x031.0\x86\x06\x41\x00\x01\x41\x01\x05\x88\x07\x08\x42\x00\x0E\xD8\x42\x01\x13\x88\x87\x08\x41\x00\x7D\x42\x01\x03\x84" +
	"\xC1\x09\x64\xC1\x0A\x0F\x83\x0B\x41\x00\x00\xC4\x0D\x51\x82\x42\x8F\xC6\x0E+02:00\xC1\x10U"

var readings = []struct {
	path       string
	format     uint32
	body, want string
}{
	{"/3/0", formatTLV, specDevice, "Firmware Version: 1.0; Available Power Sources[0]: 1; Available Power Sources[1]: 5; " +
		"Power Source Voltage[0]: 3800; Power Source Voltage[1]: 5000; Power Source Current[0]: 125; Power Source Current[1]: 900; " +
		`Battery Level: 100 %; Memory Free: 15; Error Code[0]: 0; Current Time: 2013-05-02T10:40:15Z; UTC Offset: "+02:00"; Supported Binding and Modes: U`},
	{"/3/0/9", formatText, "100", "Battery Level: 100 %"},
	{"/lwm2m/3/0/9", formatTLV, "\xC1\x09d", "Battery Level: 100 %"},
	{"/lwm2m", formatSenMLJSON, `[{"bn":"/lwm2m/3/0/","n":"9","v":1e2}]`, "Battery Level: 100 %"},
	{"/3/0/7/1", formatTLV, "\x42\x01\x13\x88", "Power Source Voltage[1]: 5000"},
	{"/4/0/2", formatTLV, "\xC1\x02\xB7", "Radio Signal Strength: -73 dBm"},
	{"/1/0/17", formatTLV, "\xC1\x11\xB7", "Communication Retry Count: 183"},
	{"/1/0/17", formatCBOR, "\x1B\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF", "Communication Retry Count: 18446744073709551615"},
	{"/1/0/1", formatSenMLJSON, `[{"n":"/1/0/1","v":9007199254740993}]`, "Lifetime: 9007199254740993 s"},
	{"/1/0/6", formatText, "1", "Notification Storing When Disabled or Offline: true"},
	{"/1/0/10", formatTLV, "\xC4\x0A\x00\x0B\x00\x01", "APN Link: 11:1"},
	{"/3303/0", formatTLV, "\xE4\x16\x44\x41\xAC\x00\x00\xE3\x16\x45Cel", "Sensor Value: 21.5 Cel; Sensor Units: Cel"},
	{"/3304/0/5700", formatCBOR, "\xFA\x41\xAD\x99\x9A", "Sensor Value: 21.7"},
	{"/3304/0/5700", formatCBOR, "\xF9\x7E\x00", "Sensor Value: NaN"},
	{"/6/0/0", formatCBOR, "\xC4\x82\x21\x19\x6A\xB3", "Latitude: 273.15 lat"},                // RFC 8949 §3.4.4
	{"/3/0/13", formatCBOR, "\xC1\x1A\x51\x4B\x67\xB0", "Current Time: 2013-03-21T20:04:00Z"}, // RFC 8949, appendix A
	{"/6/0/4", formatText, "AP8Q", "Velocity: 00ff10"},
	{"/6/0/4", formatOpaque, "AP", "Velocity: 4150"},
	{"/3/0", formatLwM2MJSON, `{"e":[{"n":"9","v":5},{"n":"22/0","ov":"66:0"}]}`, "Battery Level: 5 %; ExtDevInfo[0]: 66:0"},
	{"/", formatLwM2MCBOR, "\xA2\x83\x03\x00\x09\x05\x01\xA1\x00\xA1\x01\x18\x3C", "Battery Level: 5 %; Lifetime: 60 s"},
	{"/", formatSenMLJSON, `[{"bn":"/3303/0/5700","bt":1367491215,"u":"K","v":1},{"t":-60.5,"v":2},{"bt":0,"t":-5,"v":3}]`,
		"Sensor Value: 1 K (at 2013-05-02T10:40:15Z); Sensor Value: 2 (at 2013-05-02T10:39:14Z); Sensor Value: 3 (at -5s)"},
	{"/3/0/0", formatText, "a; b: \x1b[2J", `Manufacturer: "a; b: \x1b[2J"`},

	// Without a definition.
	{"/40000/0", formatTLV, "\xC4\x01\x41\xAC\x00\x00\xC1\x02d", `/40000/0/1: 0x41ac0000 (1101791232 or 21.5); /40000/0/2: "d" (100)`},
	{"/40000/0", formatSenMLJSON, `[{"n":"/40000/0/1","vb":true},{"n":"/40000/0/2","vd":"AP8Q"}]`, "/40000/0/1: true; /40000/0/2: 00ff10"},

	// What does not fit its type.
	{"/3/0/9", formatText, "full", `Battery Level: "full" (does not fit its type)`},
	{"/3/0/9", formatText, "99.5", `Battery Level: "99.5" (does not fit its type)`},
	{"/3/0/9", formatTLV, "\xC3\x09100", "Battery Level: 0x313030 (does not fit its type)"},
	{"/3/0/9", formatOpaque, "d", "Battery Level: 0x64 (does not fit its type)"},
	{"/3/0/0", formatTLV, "\xC1\x00\xFF", "Manufacturer: 0xff (does not fit its type)"},
	{"/3/0/13", formatText, "1367491215000", `Current Time: "1367491215000" (does not fit its type)`},
	{"/1/0/17", formatCBOR, "\x20", "Communication Retry Count: -1 (does not fit its type)"},
	{"/3311/0/5850", formatTLV, "\xE1\x16\xDA\x02", "On/Off: 0x02 (does not fit its type)"},
	{"/3303/0/5700", formatTLV, "\xE2\x16\x44\x00\x15", "Sensor Value: 0x0015 (does not fit its type)"},

	// What has no values.
	{"/40000/0/1", formatText, "5", ""},
	{"/3/0", formatText, "5", ""},
	{"/65536/3/0/9", formatText, "5", ""},
	{"/", formatSenMLJSON, `[{"n":"/70000/3/0/9","v":5}]`, ""},
	{"/3/0", formatLink, "</3/0/9>", ""},
	{"/3", formatTLV, "\xC1\x09d", ""},
	{"/3/0", formatTLV, "\xC1\x09d\xC4\x0D", ""},
	{"/3/0", formatTLV, "\x83\x06\xC1\x09d", ""},
	{"/3/0", formatTLV, strings.Repeat("\xC1\x09d", maxValues+1), ""},
	{"/", formatSenMLJSON, `[{"n":"/3/0/9","bv":10,"v":5}]`, ""},
	{"/", formatSenMLJSON, `[{"n":"temperature","v":5}]`, ""},
	{"/", formatLwM2MCBOR, "\xA1\x03\x05", ""},
}

func TestValuesAreReadByTheirTypes(t *testing.T) {
	for _, c := range readings {
		if got := Line(Values(nil, c.path, content(c.format, c.body)), time.UTC); got != c.want {
			t.Errorf("%s, %.40q:\n got %s\nwant %s", c.path, c.body, got, c.want)
		}
	}
	refused := &pb.CoapMessage{Code: pb.Code_CODE_NOT_FOUND, Payload: []byte("no such resource")}
	if values := Values(nil, "/3/0/0", refused); values != nil {
		t.Errorf("a diagnostic is read as %v", values)
	}
}

func TestOneBlockOfABodyIsNoValue(t *testing.T) {
	for _, c := range []struct{ name, option, want string }{
		{"the only block", "\x00", "Manufacturer: Example"},
		{"the only block, of 1,024 bytes", "\x06", "Manufacturer: Example"},
		{"the first of several", "\x08", ""},
		{"the last of two", "\x10", ""},
		{"block 16", "\x01\x00", ""},
	} {
		m := content(formatText, "Example")
		m.Options = []*pb.CoapOption{{Number: 23, Value: []byte(c.option)}}
		if got := Line(Values(nil, "/3/0/0", m), time.UTC); got != c.want {
			t.Errorf("%s is read as %q, want %q", c.name, got, c.want)
		}
	}
}

// catalogOf returns definitions for one object, from items such as "5 Opaque Blob".
func catalogOf(t *testing.T, object string, items ...string) *objects.Catalog {
	t.Helper()
	text := "<LWM2M><Object><Name>Test</Name><ObjectID>" + object + "</ObjectID><Resources>"
	for _, item := range items {
		f := strings.SplitN(item, " ", 3)
		text += `<Item ID="` + f[0] + `"><Type>` + f[1] + "</Type><Name>" + f[2] + "</Name></Item>"
	}
	file := filepath.Join(t.TempDir(), "object.xml")
	if err := os.WriteFile(file, []byte(text+"</Resources></Object></LWM2M>"), 0o600); err != nil {
		t.Fatal(err)
	}
	catalog, _, err := objects.Load(file)
	if err != nil {
		t.Fatal(err)
	}
	return catalog
}

// captured returns the first message of a run that is in a format and holds some bytes.
func captured(t *testing.T, run string, format uint32, holds string) *pb.CoapMessage {
	t.Helper()
	for _, d := range testenv.Stacks(t) {
		m, err := coapmsg.Parse(d.Bytes)
		if err != nil || d.Run != run {
			continue
		}
		if p := coapmsg.ToProto(m); p.GetContentFormat() == format && bytes.Contains(p.Payload, []byte(holds)) {
			return p
		}
	}
	t.Fatalf("the run %s has no message in format %d with %q", run, format, holds)
	return nil
}

func TestRealClientsAreReadInEveryFormat(t *testing.T) {
	const anjay = "Manufacturer: Anjay|Firmware Version: 3.14.0|Battery Level: 0 %|Error Code[0]: 0|Current Time: 2026-12-19T|ExtDevInfo[0]: 33606:0"
	const wakaama = "Manufacturer: Open Mobile Alliance|Power Source Voltage[1]: 5000|Battery Level: 100 %|Timezone: Europe/Berlin"
	const testObject = "Bytes: 00ff10|Int: -42|Bool: true|Float: 21.5|Link: 3:0|Double: 21.7"
	catalog := catalogOf(t, "33605", "10 Opaque Bytes", "12 Integer Int", "13 Boolean Bool", "14 Float Float", "16 Objlnk Link", "18 Float Double")
	for _, c := range []struct {
		run, path   string
		format      uint32
		holds, want string
	}{
		{"a-cli", "/3/0", formatSenMLJSON, "Warsaw", anjay},
		{"a-cli", "/3/0", formatSenMLCBOR, "Warsaw", anjay},
		{"a-cli", "/3/0", formatLwM2MJSON, "Warsaw", anjay},
		{"a-cli", "/3/0", formatLwM2MCBOR, "Warsaw", anjay},
		{"a-cli", "/3/0/13", formatCBOR, "", "Current Time: 2026-12-19T"},
		{"a-cli", "/1", formatTLV, "\xC1\x07U", "Lifetime: 86400 s|Communication Retry Timer: 60 s|Mute Send: false"},
		{"a-cli", "/6/0", formatTLV, "\xC8\x00\x08@I", "Latitude: 50.08|Longitude: 19.90|Altitude: 0 m|Velocity: 00d70003"},
		{"a-cli", "/33605/1", formatTLV, "\x00\xFF\x10", testObject},
		{"a-cli", "/33605/1", formatSenMLCBOR, "\x00\xFF\x10", testObject},
		{"a-cli", "/33605/1/10", formatText, "AP8Q", "Bytes: 00ff10"},
		{"w1.1-S-bridge", "/3/0", formatSenMLJSON, "Berlin", wakaama},
		{"w1.0-S-bridge", "/3/0", formatLwM2MJSON, "Berlin", wakaama},
		{"he2-sms", "/3/0", formatTLV, "Europe/Berlin", wakaama},
		{"he2-sms", "", formatSenMLCBOR, "Anjay", "Manufacturer: Anjay (at 2026-12-19T"}, // a Send
	} {
		got := Line(Values(catalog, c.path, captured(t, c.run, c.format, c.holds)), time.UTC)
		for want := range strings.SplitSeq(c.want, "|") {
			if !strings.Contains(got, want) || strings.Contains(got, "does not fit") {
				t.Errorf("%s in format %d lacks %q: %s", c.path, c.format, want, got)
			}
		}
	}
}

func TestKeysAreNeverGiven(t *testing.T) {
	const key = "hunter22" // "aHVudGVyMjI" in Base64
	for _, catalog := range []*objects.Catalog{
		nil, catalogOf(t, "0", "5 String Note", "8 Integer Count"), catalogOf(t, "21", "0 String Note"), catalogOf(t, "11", "6 String Secret"),
	} {
		bodies := map[string]*pb.CoapMessage{
			"/0/1":       content(formatTLV, "\xC8\x05\x08"+key+"\xC8\x08\x08"+key+"\xC8\x63\x08"+key),
			"/0/1/5":     content(formatText, key),
			"/0/1/7":     content(formatOpaque, key),
			"/lwm2m/21":  content(formatTLV, "\x08\x00\x0B\xC8\x00\x08"+key),
			"/21/0/0":    content(formatText, key),
			"/21/0/5":    content(formatCBOR, "\x48"+key),
			"/":          content(formatSenMLJSON, `[{"n":"/0/0/5","vd":"aHVudGVyMjI"},{"n":"/21/0/0","vs":"hunter22"}]`),
			"/composite": content(formatLwM2MCBOR, "\xA1\x83\x00\x00\x05\x48"+key),
		}
		if catalog.Name(11) != "" {
			bodies["/11/0/6"] = content(formatText, key)
		}
		for path, m := range bodies {
			m.Values = Values(catalog, path, m)
			if len(m.Values) == 0 || slices.ContainsFunc(m.Values, func(v *pb.ResourceValue) bool { return !v.Secret || v.Text != "" }) {
				t.Errorf("%s gives %v", path, m.Values)
			}
			if cell := Cell(m); !strings.Contains(cell, hidden) || strings.Contains(cell, key) || strings.Contains(cell, hex.EncodeToString([]byte(key))) {
				t.Errorf("%s has the cell %s", path, cell)
			}
		}
	}
}

func TestSummaryIsShortAndLeavesOutWhatMightBeAKey(t *testing.T) {
	for want, values := range map[string][]*pb.ResourceValue{
		"Security Mode: 0; and 1 more": Values(nil, "/0/0", content(formatTLV, "\xC1\x05k\xC1\x02\x00")),
		"":                             Values(nil, "/", content(formatSenMLJSON, `[{"n":"/11/0/6","vs":"k"},{"n":"/5/0/0","vd":"AA"},{"n":"/3/0/9","vs":"k"}]`)),
		"Manufacturer: " + strings.Repeat("é", 60) + "...":   Values(nil, "/3/0/0", content(formatText, strings.Repeat("é", 61))),
		strings.Repeat("Memory Free: 1; ", 6) + "and 3 more": Values(nil, "/3/0", content(formatTLV, strings.Repeat("\xC1\x0A\x01", 9))),
	} {
		if got := Summary(values); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestCellHoldsOneValueAlone(t *testing.T) {
	for want, m := range map[string]*pb.CoapMessage{
		"100": content(formatTLV, "\xC1\x09d"), "Battery Level: 100 %; Memory Free: 1": content(formatTLV, "\xC1\x09d\xC1\x0A\x01"),
		"</3/0>": content(formatLink, "</3/0>"), "6162": content(formatOpaque, "ab"), "": nil,
	} {
		if m != nil {
			m.Values = Values(nil, "/3/0", m)
		}
		if got := Cell(m); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func checkValues(t *testing.T, path string, format uint32, body []byte) {
	m := content(format, string(body))
	m.Values = Values(nil, path, m)
	// This fails for a string that is not UTF-8, which would end an event stream.
	if wire, err := proto.Marshal(m); err != nil || len(wire) > len(body)+1<<20 {
		t.Fatalf("%q in format %d gives %d bytes: %v", body, format, len(wire), err)
	}
	shown := strings.Join(Lines(m.Values, time.UTC), "")
	if strings.ContainsFunc(shown, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		t.Fatalf("%q in format %d is shown as %q", body, format, shown)
	}
}

func TestDamagedValuesAreSafe(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 10000 {
		c := readings[random.IntN(len(readings))]
		body := []byte(c.body)
		body[random.IntN(len(body))] = byte(random.Uint32())
		checkValues(t, c.path, c.format, body)
	}
}

func FuzzValues(f *testing.F) {
	for _, c := range readings {
		f.Add(c.path, c.format, []byte(c.body))
	}
	f.Add("/", uint32(formatSenMLCBOR), []byte("\x81\xA3\x21\x65/3/0/\x00\x619\x02\x05"))
	f.Fuzz(checkValues)
}

func BenchmarkValues(b *testing.B) {
	for path, m := range map[string]*pb.CoapMessage{"/3/0/0": content(formatText, "Example Meters"), "/3/0": content(formatTLV, specDevice)} {
		b.Run(path, func(b *testing.B) {
			for b.Loop() {
				Values(nil, path, m)
			}
		})
	}
}
