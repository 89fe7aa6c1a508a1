package devicefile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// result is all that reading a file gave.
type result struct {
	entries []Entry
	notes   string
	err     error
}

func read(path, content string, o Options) (got result) {
	r, err := Open(path, strings.NewReader(content), o)
	if err != nil {
		return result{err: err}
	}
	for e, err := range r.Devices() {
		got.err = err
		if err == nil {
			got.entries = append(got.entries, e)
		}
	}
	got.notes = strings.Join(r.Notes(), "\n")
	got.err = errors.Join(got.err, r.Close())
	return got
}

func readText(content string, o Options) result { return read("-", content, o) }

func (r result) devices() (all []*pb.Device) {
	for _, e := range r.entries {
		all = append(all, e.Device)
	}
	return all
}

// String gives the error, or the fields that most tests are about.
func (r result) String() string {
	if r.err != nil {
		return "error: " + r.err.Error()
	}
	var each []string
	for _, d := range r.devices() {
		each = append(each, strings.Join(strings.Fields(strings.Join([]string{d.Endpoint, d.Number, d.Binding, d.Iccid, d.Imsi, d.Imei, labelsText(d.Labels)}, " ")), " "))
	}
	return strings.Join(each, " | ")
}

// expect compares the devices, or looks for a part of the error if want starts with "error: ".
func (r result) expect(t *testing.T, what, want, note string) {
	t.Helper()
	cause, fails := strings.CutPrefix(want, "error: ")
	if fails && (r.err == nil || !strings.Contains(r.err.Error(), cause)) || !fails && r.String() != want || !strings.Contains(r.notes, note) {
		t.Errorf("%.200q:\n got %s\nwant %s\nnotes %q, want %q", what, r, want, r.notes, note)
	}
}

func columns(each ...string) Options { return Options{Columns: each} }

func TestEverySIMExportImportsOrNamesItsCause(t *testing.T) {
	const iccid, imsi = " 8901260000000000011", " 310260000000001"
	for _, c := range []struct {
		name       string
		options    Options
		want, note string
	}{
		{"01-portal", Options{}, `error: line 1: the header has no column "endpoint"; name the column that holds it, such as --column endpoint=Label`, ""},
		{"01-portal", columns("endpoint=ICCID"), "8901260000000000011 15105559001" + iccid + imsi, `ignoring the columns "Label"`},
		{"02-portal-imei", Options{}, "error: such as --column 'endpoint=Device Name'", ""},
		{"02-portal-imei", columns("endpoint=Device Name"), "Pump 1 15105559001" + iccid + imsi + " 001010587184529", ""},
		{"03-endpoint", Options{Labels: true}, "pump-1 15105559001" + iccid + imsi + " Rate Plan=1MB;Status=Active", ""},
		{"04-apostrophe", Options{}, "pump-2 +15105559002" + iccid, ""},
		{"05-formula", Options{}, "pump-3 15105559003" + iccid, ""},
		{"06-formula-quoted", Options{}, "pump-4 15105559004" + iccid, ""},
		{"07-sep", Options{}, "pump-5 447700900105" + iccid, ""},
		{"08-cp1252-ignored", Options{Labels: true}, "pump-6 447700900106" + iccid + " Site=Köln Süd", "read as Windows-1252"},
		{"09-national", Options{}, "pump-7 5105559007", ""},
		{"10-uk-national", Options{}, "pump-8 07700900108", ""},
		{"11-no-msisdn", Options{}, "error: line 5: number is missing; only a device with the binding U or UQ can do without, and --skip-without-number", ""},
		{"11-no-msisdn", Options{SkipWithoutNumber: true}, "pump-9 15105559009" + iccid, "line 3 and 2 more: skipped"},
		{"12-pin", Options{}, `error: "MSISDN" and "Phone Number" both give the number; choose one, such as --column number=MSISDN`, ""},
		{"12-pin", Options{Columns: []string{"number=MSISDN"}, Labels: true},
			"pump-13 15105559013" + iccid + " IP Address=10.0.0.1;Name=Bob;Network=X;Phone Number=15105559999;SIM Type=eSIM", `ignoring the columns "PIN1", "PUK1"`},
		{"13-sci", Options{}, "error: line 2: number is 1.51056E+10: a spreadsheet", ""},
		{"14-dotzero", Options{}, "pump-15 15105559015", ""},
		{"15-uk-dotzero", Options{}, "pump-16 447700900116", ""},
		{"16-endpoint-apos", Options{}, "001010587184529 15105559017 | 001010587184530 15105559018", ""},
		{"17-endpoint-sci", Options{}, "error: line 2: endpoint is 3.56938E+14: a spreadsheet", ""},
		{"18-iccid-as-number", Options{}, "error: line 2: number has 19 digits, and seems to be an ICCID", ""},
		{"19-rownumber", Options{}, `error: the column "Number" is ambiguous: it seems to count rows, and not to hold phone numbers; name the column that does, such as --column number=Mobile`, ""},
		{"19-rownumber", columns("number=Mobile"), "pump-21 +15105559021 | pump-22 +15105559022", `ignoring the columns "Number"`},
		{"20-garbage", Options{}, "error: line 2: number is not a phone number", ""},
		// The import finds that these two are one number.
		{"21-dupe", Options{}, "pump-24 +15105559024 | pump-25 0015105559024", ""},
		{"22-paren0", Options{}, "pump-26 +44 (0)7700 900126", ""},
		{"23-mdn", Options{}, "pump-27 5105559027", ""},
		{"24-lrm", Options{}, "pump-28 +1 510 555 9028 | pump-29 +1 510\u2011555\u20119029 | pump-30 +15105559030", ""},
		{"25-notes", Options{}, "pump-31 +15105559031", `"Ports", "Sort", "Member", "Encoded", "Billing", "Building"`},
		{"26-thousands", Options{}, "pump-32 15105559032", ""},
		{"27-dotzero-2", Options{}, "pump-33 15105559033 | pump-34 15105559034", ""},
	} {
		readText(string(testenv.Vectors(t, "sim-exports/"+c.name+".csv")), c.options).expect(t, c.name, c.want, c.note)
	}
}

func TestLayoutsOfPortalsAndSpreadsheets(t *testing.T) {
	const m1, head = "m1 +15105550101", "endpoint,number\nm1,+15105550101\n"
	for _, c := range []struct{ text, want, note string }{
		{head + "Total,1\n", m1, "line 3: skipped, since it is a total"},
		{head + "Total: 1 SIM\n\nExported on 2026-03-15, by Bob, North\n(1 row)\n", m1, "line 3 and 2 more: skipped"},
		{head + "# spare, not yet fitted\n", m1, "skipped"},
		{"endpoint,number\na,15105550101\nb,15105550102\nTotal,30211100203\n", "a 15105550101 | b 15105550102", "line 4: skipped"},
		{"Site,endpoint,number\nx,m1,+15105550101\nGrand Total,1,1\n", m1, "skipped"},
		{head + "Total,+15105550102\ntotal-2,4000\n", m1 + " | Total +15105550102 | total-2 4000", ""},
		{"Customer,endpoint,number\nTotal,m1,\n", "error: line 2: number is missing", ""},
		{head + "m2\n", "error: line 3: number is missing", ""},
		{head + "\uFEFFEndpoint,Number\nm2,+15105550102", m1 + " | m2 +15105550102", ""},
		{"| endpoint | number |\n|---|:--|\n| m1 | +15105550101 |\n", m1, ""},
		{"```csv\n" + head + "```\n", m1, ""},
		{"Endpoint,list of March\n" + head, m1, ""},
		{"\"Endpoint\nName\";\"MSISDN (E.164)\"\nm1;+15105550101\n", m1, ""},
		{"endpoint,number,size\nm1,\"+15105550101\" ,5\" pipe\n", m1, ""},
		{"endpoint,number,\nm1,+15105550101,spare\n", m1, "a cell without a heading"},
		{"endpoint,number\n\"a,=\"\"b\"\"\",+15105550101\n", `a,="b" +15105550101`, ""},
		{"endpoint,number,awake_time,dtls.identity,pfod.password\nm1,+15105550101,N/A,NULL,-\n", m1, `in the column "pfod.password" is read as an empty cell`},
		{"Site,endpoint,number,fee\n-,-,-,$\nNorth\nx,m1,＋１５１０５５５０１０１,2\n", m1, "line 2 and 1 more: skipped"},
		{"endpoint;number;IMSI\nm1;+15105550101;310.260.000.000.001\n", m1 + " 310260000000001", ""},
		{"endpoint,number\nm1,=+15105550101\nm2,TEL: +15105550102\n", m1 + " | m2 +15105550102", ""},
		{"endpoint;number\na;15.105.550.101,00\nb;15'105'550'102\nc;510.555.0103\n", "a 15105550101 | b 15105550102 | c 510.555.0103", ""},
		{"endpoint,number\n#N/A,+15105550101\n", "error: endpoint is #N/A: a spreadsheet could not", ""},
		{"Number,Endpoint\n1,a\n2,b\n", `error: the column "Number" is ambiguous`, ""},
		{"Number,Endpoint,MDN\n1001,a,5105550101\n", "error: such as --column number=MDN", ""},
		{"endpoint,Mobile,Tel\na,5105550101,5105550102\n", `error: either of the columns "Mobile" and "Tel"`, ""},
		{"Endpoint,SIM\nm1,x\n", `error: no column "number"; name the column that holds it, with --column number=HEADING; the columns are "Endpoint", "SIM"`, ""},
		{"endpont,number\nm1,+15105550101\n", "error: such as --column endpoint=endpont", ""},
		{"endpoint,number,bindng\nm1,+15105550101,UQS\n", `error: line 1: the column "bindng" is unknown; did you mean "binding"? If not, --column ignore=bindng`, ""},
		{"endpoint,number,Key Account,APN Password,Sort,Ki\nm1,+15105550101,Bob,web,1,000102030405060708090a0b0c0d0e0f\n", m1, `"Key Account"`},
		{"endpoint,number,Device Key\nm1,+15105550101,000102030405060708090a0b0c0d0e0f\n", `error: the column "Device Key" is unknown; keys go in`, ""},
		{"endpoint,number,label.site,labels\nm1,+15105550101,north,a=1; b = 2\n", m1 + " a=1;b=2;site=north", ""},
	} {
		got := readText(c.text, Options{})
		got.expect(t, c.text, c.want, c.note)
		if got.err == nil && got.entries[0].Device.Security != nil {
			t.Errorf("%q gave a security mode", c.text)
		}
	}
}

func TestColumnThatWasIgnoredAtTheLastReleaseStopsNoImport(t *testing.T) {
	for _, c := range []struct{ heading, value, note string }{
		{"ICCID", "8.90126E+18", `line 2: ignoring the value in the column "ICCID": iccid is incomplete: a spreadsheet`},
		{"IMSI", "multi", "imsi must be 6 to 15 digits"},
		{"IMEI", "123", "imei must be 14 to 16 digits"},
		{"Labels", `"north, pilot"`, "labels must be written as KEY=VALUE"},
		{"Hold", "until May", "hold must be true or false"},
		{"Label,Host,Sold,ICCD,IMS", "a=1,1,yes,1,1", "ignoring the columns"},
		{"ICCID,iccid", ",", `ignoring the columns "iccid"`},
		{"Mobile,MDN", "+15105550199,x", `ignoring the columns "Mobile", "MDN"`},
	} {
		text := "endpoint,number," + c.heading + "\nm1,+15105550101," + c.value + "\n"
		readText(text, Options{}).expect(t, text, "m1 +15105550101", c.note)
	}
	readText("endpoint,binding,Mobile\nm1,U,yes\n", Options{}).expect(t, "Mobile", "m1 U", `ignoring the value in the column "Mobile"`)
}

func TestChosenColumns(t *testing.T) {
	const text = "Gerät;Nr.;Port;Ort;IMEI;PUK\nm1;+15105550101;Kiel;Nord;001010587184529;87654321\n"
	for choices, want := range map[string]string{
		"endpoint=gerät,number=Nr.,ignore=Port,label.site=Ort": "m1 +15105550101 001010587184529 site=Nord",
		"endpoint=IMEI,msisdn=nr,port=,imei=":                  "001010587184529 +15105550101",
		"endpoint=Gerät,number=Nr.":                            "error: port must be a whole number",
		"endpoint=Gerät,number=Nr.,port=,iccid=Ort":            "error: iccid must be 13 to 22 digits",
		"endpoint=Name,number=Nr.":                             `error: --column names "Name", and there is no such column; the columns are "Gerät", "Nr."`,
		"endpoint":                                             "error: write it as FIELD=HEADING",
		"endpont=a":                                            `error: did you mean "endpoint"?`,
		"endpoint=a,ep=b":                                      "error: another --column gives the endpoint too",
		"label.code=PIN/PUK":                                   "error: is never kept",
		"label.code=PUK":                                       "error: is never kept",
	} {
		readText(text, columns(strings.Split(choices, ",")...)).expect(t, choices, want, "")
	}
}

func TestPINsAndKeysAreNeitherKeptNorShown(t *testing.T) {
	const secret = "87654321"
	for _, heading := range []string{
		"PIN", "PIN1", "pin_2", "P.I.N.", "SIM PIN", "SimPin1", "simpin", "PIN Code", "PINCode", "Code PIN", "PIN/PUK", "PIN1 (default)", "PUK", "PUK 2", "Super-PIN",
		"Ki", "K", "eKi", "OP", "OPc", "OPC (hex)", "ADM", "ADM1", "KIC1", "KID", "CHV1", "ПИН", "PIN码", "APN Password", "Activation Code", "Unlock code", "label.PUK1",
	} {
		got := readText("endpoint,number,Shipping,"+heading+"\nm1,+15105550101,sea,"+secret+"\n", Options{Labels: true})
		got.expect(t, heading, "m1 +15105550101 Shipping=sea", "a PIN, a PUK")
		if strings.Contains(got.notes, secret) {
			t.Errorf("%s: %s", heading, got.notes)
		}
	}
	for _, text := range []string{
		"endpoint,number,Notes\nm1,+15105550101,PUK: " + secret,
		"endpoint,number,ICCID,labels\nm1,+15105550101," + secret + ",PUK=" + secret,
		"endpoint,number,,x\nm1,+15105550101," + secret + ",",
		"ICCID,8901260000000000011,PUK," + secret,
		"- {endpoint: m1, number: 4000, labels: {puk1: " + secret + "}}",
		"- {endpoint: m1, number: 4000, puk: " + secret + "}",
	} {
		if got := readText(text, Options{Labels: true}); strings.Contains(got.String()+got.notes, secret) {
			t.Errorf("%q: %s\n%s", text, got, got.notes)
		}
	}
}

func TestCharacterSets(t *testing.T) {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("endpoint\tnumber\r\nzähler\t4000\r\n")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ text, charset, want string }{
		{wide, "", "zähler 4000"},
		{wide, "windows-1252", "zähler 4000"},
		{"endpoint,number\nz\xE4hler,4000\n", "", "error: line 2: a name or a password has a character in a legacy code page, and the file does not say which; name it, such as --charset"},
		{"endpoint,number,pfod.password\nm1,4000,\xE4\n", "", "error: --charset"},
		{"- {endpoint: z\xE4hler, number: 4000}\n", "", "error: --charset"},
		{"# K\xF6ln\n- {endpoint: m1, number: 4000}\n", "", "m1 4000"},
		{"endpoint,number\nm1\xA0,4000\n", "", "m1 4000"},
		{"endpoint,number\nz\xE4hler,4000\n", "cp1252", "zähler 4000"},
		{"endpoint,number\nz\x84hler,4000\n", "cp850", "zähler 4000"},
		{"endpoint,number\n\xB3\xF3d\x9F,4000\n", "Windows-1250", "łódź 4000"},
		{"endpoint|number\n\x83\x7C|4000\n", "shift_jis", "ポ 4000"},
		{"endpoint,number,x\nm1,4000,\xE4\n", "utf-8", "error: line 2: a character is not in UTF-8"},
		{"", "ansi", `error: the character set "ansi" is unknown`},
	} {
		readText(c.text, Options{Charset: c.charset}).expect(t, c.text, c.want, "")
	}
}

func TestEntryTellsWhatTheFileGave(t *testing.T) {
	got := readText("endpoint,port,hold,encoding,dtls.always_cookie,label.a\nm1,,no,ascii,no,1\n", Options{Partial: true})
	want := []string{"endpoint", "hold", "encodings", "security.dtls.always_cookie", "labels"}
	if got.err != nil || !slices.Equal(got.entries[0].Given, want) {
		t.Errorf("%+v, %v", got.entries, got.err)
	}
}

func TestFileIsRefusedByItsSize(t *testing.T) {
	path := filepath.Join(t.TempDir(), "huge.csv")
	if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, 2<<30)); err != nil {
		t.Fatal(err)
	}
	read(path, "", Options{}).expect(t, "2 GiB", "error: is larger than 1 GiB", "")
	path = filepath.Join(t.TempDir(), "huge.yaml")
	if err := errors.Join(os.WriteFile(path, []byte("["+strings.Repeat(" ", maxPiece)), 0o600), os.Truncate(path, maxWhole+1)); err != nil {
		t.Fatal(err)
	}
	read(path, "", Options{}).expect(t, "huge flow style", "error: or use CSV", "")
	readText("endpoint,number\n\"a,4000\n"+strings.Repeat(strings.Repeat("x", 999)+"\n", 1100), Options{}).expect(t, "open quote", "error: line 2: a quotation mark", "")
}

func TestLongYAMLKeepsItsAnchorsAndLines(t *testing.T) {
	var text strings.Builder
	text.WriteString("base: &base\n  bearers:\n  - a\ndevices:\n- &first {endpoint: m, number: 4000, port: 7}\n")
	const count = 9000
	for i := range count {
		fmt.Fprintf(&text, "- <<: [*base, *first]\n  endpoint: m%d\n  encoding:\n  - ascii\n", i)
	}
	if text.Len() < 2*usualPiece {
		t.Fatal("the file is not read in several pieces")
	}
	got := readText(text.String()+"- {endpoint: last, port: x}\n", Options{})
	got.expect(t, "long YAML", fmt.Sprintf("error: line %d: port must be", 6+4*count), "")
	if len(got.entries) != count+1 {
		t.Fatalf("%d devices", len(got.entries))
	}
	for i, e := range got.entries[1:] {
		if d := e.Device; e.Line != 6+4*i || d.Endpoint != fmt.Sprint("m", i) || d.Port != 7 || len(d.Bearers) != 1 {
			t.Fatalf("line %d: %v", e.Line, d)
		}
	}
}

func TestMemoryDoesNotGrowWithTheFile(t *testing.T) {
	// The pipe gives more than is kept in memory.
	row := ",+15105550101," + strings.Repeat("x", 1000) + "\n"
	const count = 20_000
	rows := []io.Reader{strings.NewReader("endpoint,number,notes\n")}
	for i := range count {
		rows = append(rows, strings.NewReader(fmt.Sprint("m", i)), strings.NewReader(row))
	}
	r, err := Open("-", io.MultiReader(rows...), Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for range 2 {
		var memory runtime.MemStats
		for e, err := range r.Devices() {
			if err != nil {
				t.Fatal(err)
			}
			if e.Line == count+1 {
				runtime.GC()
				runtime.ReadMemStats(&memory)
			}
		}
		if memory.HeapAlloc == 0 || memory.HeapAlloc > count*uint64(len(row))*3/4 {
			t.Errorf("the heap holds %d bytes at the last row", memory.HeapAlloc)
		}
	}
}
