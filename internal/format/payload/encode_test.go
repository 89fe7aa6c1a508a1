package payload

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/tshark"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func encoded(t *testing.T, catalog *objects.Catalog, path, value string, format uint32) []byte {
	t.Helper()
	r, err := Encode(catalog, &pb.EncodeValueRequest{Path: path, Value: value, ContentFormat: &format})
	if err != nil {
		t.Fatal(err)
	}
	return r.Payload
}

func TestValueIsPlainTextUnlessItIsBytes(t *testing.T) {
	for assignment, want := range map[string]string{
		"/1/0/6=true": "0 1", "/1/0/6=OFF": "0 0", "/lwm2m/1/0/1=+060": "0 60", "/3/0/15=true": "0 true", "/3/0/15=": "0 ", "/3/0/14=-05": "0 -05",
		"/3308/0/5900=1e-7": "0 0.0000001", "/3/0/13=2013-05-02T12:40:15+02:00": "0 1367491215", "/3/0/13=5": "0 5",
		"/1/0/24/1=11:0": "0 11:0", "/10/0/8=0x4142": "42 AB",
	} {
		path, value, _ := strings.Cut(assignment, "=")
		r, err := Encode(nil, &pb.EncodeValueRequest{Path: path, Value: value})
		if got := fmt.Sprintf("%d %s", r.GetContentFormat(), r.GetPayload()); got != want || err != nil {
			t.Errorf("%s gives %q, %v; want %q", assignment, got, err, want)
		}
	}
}

func TestValueThatDoesNotFitIsRefusedByName(t *testing.T) {
	for assignment, want := range map[string]string{
		"/1/0/6=maybe": "(Notification Storing When Disabled or Offline) must be true or false", "/1/0/1=": "(Lifetime) must be a whole number",
		"/1/0/1=1.5": "whole number", "/1/0/1=9223372036854775808": "64 bits", "/1/0/17=-1": "not negative",
		"/3308/0/5900=21,5": "a number such as", "/3308/0/5900=NaN": "a number such as", "/3308/0/5900=1e999": "a number such as",
		"/3/0/13=2026-03-01 12:00:00": "with its zone", "/1/0/10=11:65536": "OBJECT:INSTANCE", "/0/0/5=hunter2": "(Secret Key) must be pairs of hex digits",
		"/3/0/4=1": "(Reboot) has no value", "/1/0/25=1.1": "as in /1/0/25/0", "/1/0/1/0=1": "write /1/0/1", "/1/0=1": "no resource", "/9/0/3=1": "--objects",
		"/65536/1/0/1=1": "no resource",
	} {
		path, value, _ := strings.Cut(assignment, "=")
		if _, err := Encode(nil, &pb.EncodeValueRequest{Path: path, Value: value}); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v, want %q", assignment, err, want)
		}
	}
	for _, format := range []uint32{formatOpaque, formatLink} {
		if _, err := Encode(nil, &pb.EncodeValueRequest{Path: "/1/0/1", Value: "1", ContentFormat: &format}); err == nil {
			t.Errorf("a number was written in format %d", format)
		}
	}
}

func TestTLVIsWrittenAsTheSpecificationAndAnjayWriteIt(t *testing.T) {
	among := func(body []byte, catalog *objects.Catalog, assignments ...string) {
		for _, assignment := range assignments {
			path, value, _ := strings.Cut(assignment, "=")
			if got := encoded(t, catalog, path, value, formatTLV); len(got) < 3 || !bytes.Contains(body, got) {
				t.Errorf("%s gives %x, which is not in %x", assignment, got, body)
			}
		}
	}
	among([]byte(specDevice), nil, "/3/0/9=100", "/3/0/7/0=3800", "/3/0/8/0=125", "/3/0/13=2013-05-02T10:40:15Z", "/3/0/14=+02:00")
	among(captured(t, "a-cli", formatTLV, "\x00\xFF\x10").Payload,
		catalogOf(t, "33605", "10 Opaque A", "12 Integer B", "13 Boolean C", "14 Float D", "16 Objlnk E", "18 Float F"),
		"/33605/1/10=00ff10", "/33605/1/12=-42", "/33605/1/13=true", "/33605/1/14=21.5", "/33605/1/16=3:0", "/33605/1/18=21.7")
}

func TestTimeInCBORHasItsTag(t *testing.T) {
	// RFC 8949, appendix A.
	if got := encoded(t, nil, "/3/0/13", "2013-03-21T20:04:00Z", formatCBOR); string(got) != "\xC1\x1A\x51\x4B\x67\xB0" {
		t.Errorf("got %x", got)
	}
}

func TestTsharkReadsWrittenTLV(t *testing.T) {
	// A PUT with Content-Format 11542.
	const head = "\x40\x03\x00\x01\xC2\x2D\x16\xFF"
	long := strings.Repeat("x", 300)
	var packets []tshark.Packet
	var want []string
	for _, c := range [][3]string{
		{"/1/0/1", "128", "3 1 0080"}, {"/1/0/1", "-129", "3 1 ff7f"}, {"/1/0/1", "2147483648", "3 1 0000000080000000"}, {"/1/0/17", "200", "3 17 00c8"},
		{"/3308/0/5900", "21.5", "3 5900 41ac0000"}, {"/1/0/25/300", "1.1", "1 300 312e31"}, {"/3/0/15", long, "3 15 " + hex.EncodeToString([]byte(long))},
	} {
		packets = append(packets, tshark.Packet{Data: append([]byte(head), encoded(t, nil, c[0], c[1], formatTLV)...)})
		want = append(want, c[2])
	}
	for i, fields := range tshark.Fields(t, "coap", packets, "lwm2mtlv.type.type", "lwm2mtlv.identifier", "lwm2mtlv.value") {
		if got := strings.Join(fields, " "); got != want[i] {
			t.Errorf("tshark reads %.60q, want %.60q", got, want[i])
		}
	}
}

func TestWrittenValuesAreReadBackInEveryFormat(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		bits := random.Uint64() >> random.IntN(64)
		for path, text := range map[string]string{
			"/1/0/1": fmt.Sprint(-int64(bits)), "/1/0/17": fmt.Sprint(bits), "/3308/0/5900": formatFloat(random.NormFloat64()*float64(bits+1), 64),
			"/1/0/6": fmt.Sprint(bits&1 == 1), "/1/0/24/7": fmt.Sprintf("%d:%d", uint16(bits), uint16(bits>>8)),
			"/5/0/0": strings.Repeat("fb", int(bits%300)), "/3/0/15": strings.Repeat(`"é`, int(bits%9)), "/3/0/13": "2040-01-02T03:04:05Z",
		} {
			for _, format := range []uint32{formatText, formatTLV, formatCBOR, formatSenMLJSON, formatSenMLCBOR, formatLwM2MJSON, formatLwM2MCBOR} {
				got := Values(nil, path, content(format, string(encoded(t, nil, path, text, format))))
				if len(got) != 1 || got[0].Path != path || got[0].Text != text || got[0].Type == typeNone {
					t.Fatalf("%s=%s in format %d comes back as %v", path, text, format, got)
				}
			}
		}
	}
}

func FuzzEncodedValueFitsItsType(f *testing.F) {
	f.Add("/1/0/1", "60", uint32(formatTLV))
	f.Add("/3308/0/5900", "-1.5e3", uint32(formatText))
	f.Fuzz(func(t *testing.T, path, value string, format uint32) {
		r, err := Encode(nil, &pb.EncodeValueRequest{Path: path, Value: value, ContentFormat: &format})
		if err == nil && len(value) < 1000 && len(Values(nil, path, content(format, string(r.Payload)))) != 1 {
			t.Fatalf("%s=%q in format %d gives %x", path, value, format, r.Payload)
		}
	})
}
