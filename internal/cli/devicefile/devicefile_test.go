package devicefile

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestBothFormatsGiveTheSameDevices(t *testing.T) {
	key := []byte{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}
	want := []*pb.Device{{
		Endpoint: "meter-7", Number: "+15105550101", Binding: "UQS", ServerInstance: new(uint32(1)),
		Encodings: []pb.Encoding{pb.Encoding_ENCODING_BINARY}, Framing: pb.Framing_FRAMING_WAP_PUSH,
		Security: &pb.Security{Mode: &pb.Security_Dtls{Dtls: &pb.Dtls{Identity: "meter-7", Key: key[:16]}}},
	}, {
		Endpoint: "zähler-8", Number: "0015105550102", AwakeTime: durationpb.New(2 * time.Minute),
		Encodings: []pb.Encoding{pb.Encoding_ENCODING_BASE64, pb.Encoding_ENCODING_ASCII},
		Security:  &pb.Security{Mode: &pb.Security_Oscore{Oscore: &pb.Oscore{MasterSecret: key[1:], SenderId: []byte{1}}}},
	}, {
		Endpoint: "007", Number: "+15105550103", WideReference: true,
		Security: &pb.Security{Mode: &pb.Security_Pfod{Pfod: &pb.Pfod{Password: "open sesame"}}},
	}}
	for path, lines := range map[string][]int{"testdata/fleet.csv": {2, 3, 4}, "testdata/fleet.yaml": {2, 9, 14}} {
		got := read(path, "", Options{})
		if got.err != nil || !slices.EqualFunc(got.devices(), want, func(a, b *pb.Device) bool { return proto.Equal(a, b) }) ||
			!slices.EqualFunc(got.entries, lines, func(e Entry, line int) bool { return e.Line == line }) {
			t.Errorf("%s gave %v, %v", path, got.entries, got.err)
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := &pb.Device{Endpoint: "m1", Number: "0015105550101"}
	for text, line := range map[string]int{
		"Endpoint;NUMBER\nm1;0015105550101\n":                                                             2,
		"sep=;\nendpoint;number\nm1;0015105550101":                                                        3,
		"Fleet, \"North\" 5\" units\n,,\nEndpoint Name,MSISDN,\n,,\nm1,0015105550101,\n,,\n":              5,
		",number\tendpoint\n\t\n0015105550101\tm1\n":                                                      3,
		"endpoint, number, notes\n m1 , \"0015105550101\", \"a\nb\"\n":                                    2,
		"endpoint,number\nm1,=\"0015105550101\"\n":                                                        2,
		"endpoint,number\nm1,\"=\"\"0015105550101\"\"\"\n":                                                2,
		"endpoint,number\nm1,'0015105550101\n":                                                            2,
		"endpoint,number\nm1,0015105550101.0\n":                                                           2,
		"endpoint,number\n# spare\nm1,\u202A0015105550101\u202C\n":                                        3,
		"- endpoint:\u00A0m1\n  number: 0015105550101":                                                    1,
		"- {endpoint: m1, number: 0015105550101}":                                                         1,
		`{"devices": [{"endpoint": "m1", "number": "0015105550101"}]}`:                                    1,
		"base: &b {number: 0015105550101, endpoint: x}\ndevices:\n- <<: *b\n  Endpoint: m1\n":             3,
		"---\ndevices:\n\u00A0\u00A0- endpoint: m1\n\u00A0\u00A0\u00A0\u00A0number: 0015105550101\n---\n": 3,
	} {
		got := readText(text, Options{})
		if got.err != nil || len(got.entries) != 1 || !proto.Equal(got.entries[0].Device, want) || got.entries[0].Line != line {
			t.Errorf("%q: %+v, %v", text, got.entries, got.err)
		}
	}
}

func TestSwitchOfAModeThatSaysNoChoosesNoMode(t *testing.T) {
	got := readText("endpoint,number,DTLS identity,DTLS Never Initiate,dtls-always-cookie,oscore.recipient_id,oscore.send_kid_context,secured_packet.proof_of_receipt\n"+
		"m1,101,id,TRUE,yes,,FALSE,no\nm2,102,,FALSE,no,07,TRUE\nm3,103,,FALSE,0,,FALSE,no\n", Options{})
	if got.err != nil {
		t.Fatal(got.err)
	}
	for i, want := range []*pb.Security{
		{Mode: &pb.Security_Dtls{Dtls: &pb.Dtls{Identity: "id", NeverInitiate: true, AlwaysCookie: true}}},
		{Mode: &pb.Security_Oscore{Oscore: &pb.Oscore{RecipientId: []byte{7}, SendKidContext: true}}},
		nil,
	} {
		if got := got.entries[i].Device.Security; !proto.Equal(got, want) {
			t.Errorf("row %d: got %v, want %v", i+1, got, want)
		}
	}
}

func TestFaultsNameTheirLineAndNoKey(t *testing.T) {
	const key = "c0ffeec0ffee"
	for text, want := range map[string]string{
		"endpoint,number\na,+15105550101\nb,1.51E+10\n":           "standard input, line 3: number is 1.51E+10: a spreadsheet",
		"endpoint;number\nb;1,51056E+10\n":                        "line 2: number is 1,51056E+10",
		"endpoint,number\n3.52E+14,+15105550101\n":                "line 2: endpoint is 3.52E+14",
		"endpoint,number\na,\n":                                   "line 2: number is missing",
		"endpoint,number\na,1234," + key:                          "line 2: 3 cells stand under 2 headings",
		"endpoint,number\na," + key:                               "line 2: number is not a phone number",
		"endpoint,number\n\"a,1234\nb,1235\n":                     "line 2: a quotation mark",
		"endpoint,number,dtls.key\na,1234," + key + "0":           "line 2: dtls.key has an odd number of hex digits (13)",
		"endpoint,number,dtls.key\na,1234," + key + "zz":          "line 2: dtls.key must be hexadecimal",
		"endpoint,number,framing\na,1234," + key:                  "line 2: framing must be bare, ports",
		"endpoint,number,dtls_kye\na,1234," + key:                 `line 1: the column "dtls_kye" is unknown; did you mean "dtls.key"?`,
		"endpoint,number,PSK\na,1234," + key:                      `line 1: the column "PSK" is unknown`,
		"endpoint,number,phone\na,1234,1235":                      `both give the number`,
		"a,1234," + key:                                           "no header row",
		"endpoint,number,binding\na,1234,UQS.":                    "line 2: binding must be",
		"endpoint,number\n":                                       "holds no device",
		"devices:\n- endpoint: a\n  numbr: 1234":                  `line 3: unknown key; did you mean "number"?`,
		"devices:\n- endpoint: a\n  dtls: {key:" + key + "}":      "line 3: unknown key; here go identity, key",
		"devices:\n- endpoint: a\n  pfod:\n    password: *" + key: "line 4: a value that starts with * needs quotes",
		"devices:\n- endpoint: a\n  pfod:\n    password: !" + key: "line 4: pfod.password starts with !",
		"devices:\n- endpoint: a\n  pfod: {}\n  dtls: {}":         "line 4: dtls cannot go with pfod",
		"devices:\n- endpoint: a\n  number: 1\n  endpoint: b":     "line 4: this key is already given at line 2",
		"devices:\n- endpoint: a\n\tnumber: 1234":                 "line 3: YAML is indented with spaces",
		"devices:\n- endpoint: “a”\n  number: 1234":               "line 2: endpoint is in typographic quotes",
		"devices:\n- {endpoint: a, number: 1}\n---\ndevices: []":  "line 3: a second YAML document",
	} {
		err := readText(text, Options{}).err
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), key) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func TestOneWrongColumnGivesAShortError(t *testing.T) {
	err := readText("endpoint,number\n"+strings.Repeat("a,1.51E+10\n", 500), Options{}).err
	if err == nil || strings.Count(err.Error(), "\n") != maxFaults || !strings.HasSuffix(err.Error(), "and 480 more faults") {
		t.Fatal(err)
	}
}

func TestRemoveSecretsLeavesNoKey(t *testing.T) {
	for _, f := range Fields {
		d := &pb.Device{}
		if f.kind != secret {
			continue
		}
		if err := f.Set(d, "7a7a7a7a"); err != nil {
			t.Fatal(err)
		}
		RemoveSecrets(d)
		if text := d.String(); strings.Contains(text, "zzzz") || strings.Contains(text, "7a7a") {
			t.Errorf("%s is left in %s", f.Name, text)
		}
	}
}

func BenchmarkRead100k(b *testing.B) {
	for name, form := range map[string][2]string{"f.csv": {"endpoint,number\n", "m%d,+1510%07[1]d\n"}, "f.yaml": {"devices:\n", "- endpoint: m%d\n  number: +1510%07[1]d\n"}} {
		text := []byte(form[0])
		for i := range 100_000 {
			text = fmt.Appendf(text, form[1], i)
		}
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if err := readText(string(text), Options{}).err; err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func FuzzRead(f *testing.F) {
	f.Add("endpoint;number;dtls.key\na;=\"1234\";00\n")
	f.Add("devices:\n- &a {endpoint: a, number: 1, <<: *a, oscore: {sender_id: 01}}\n")
	f.Fuzz(func(t *testing.T, text string) {
		got := readText(text, Options{Labels: true})
		if got.err == nil && (len(got.entries) == 0 || slices.ContainsFunc(got.devices(), func(d *pb.Device) bool { return d.Endpoint == "" })) {
			t.Fatalf("%+v", got.entries)
		}
	})
}
