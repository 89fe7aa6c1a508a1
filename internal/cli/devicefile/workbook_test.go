package devicefile

import (
	"archive/zip"
	"bytes"
	"io"
	"os"
	"strings"
	"testing"
)

// testdata/workbooks.py writes the workbooks.

func TestWorkbookOfOpenpyxl(t *testing.T) {
	got := read("testdata/openpyxl.xlsx", "", Options{Labels: true})
	const want = "zähler-1 15105550101 UQS 8901260000000000011 001010587184529 Activated=2026-03-15 | 356938035643809 447700900102 UQS | m3 +4915112345678"
	for _, note := range []string{
		`ignoring the sheets "Cover", "Old"`, `ignoring the columns "PIN 1"`, `sheet "SIMs", row 6: ignoring the value in the column "ICCID": iccid is incomplete`,
		"row 7: it is hidden", "row 8: skipped, since it is a total",
	} {
		got.expect(t, "SIMs", want, note)
	}
	if first := got.entries[0]; first.Line != 4 || !first.Device.Hold || first.Device.Port != 5683 {
		t.Errorf("%+v", first)
	}
	read("testdata/openpyxl.xlsx", "", Options{Sheet: "old"}).expect(t, "Old", `error: sheet "Old", row 2: dtls.key is a formula whose result the workbook does not hold`, "")
}

func TestWorkbookOfXlsxWriter(t *testing.T) {
	for _, c := range []struct{ sheet, want, note string }{
		{"", `error: the sheets "North", "South" all list devices; choose one with --sheet`, ""},
		{"East", `error: --sheet must name one of its sheets: "North", "South"`, ""},
		{"North", "m1 15105550101 | m2 15105550102", "row 4: ignoring a cell without a heading"},
		{"South", "error: row 2: endpoint is #N/A", ""},
		{"South", "error: row 3: endpoint is 8.90126E+18: a spreadsheet", ""},
	} {
		read("testdata/xlsxwriter.xlsx", "", Options{Sheet: c.sheet}).expect(t, c.sheet, c.want, c.note)
	}
}

// changed returns XlsxWriter's workbook with a part added, or with a text replaced in one.
func changed(t testing.TB, part, old string, replacement io.Reader) string {
	t.Helper()
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	in, err := zip.OpenReader("testdata/xlsxwriter.xlsx")
	must(err)
	defer in.Close()
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	var content []byte
	for _, f := range in.File {
		if f.Name != part {
			must(w.Copy(f))
			continue
		}
		r, err := f.Open()
		must(err)
		content, err = io.ReadAll(r)
		must(err)
	}
	before, after, found := strings.Cut(string(content), old)
	if !found {
		t.Fatalf("%s lacks %q", part, old)
	}
	to, err := w.Create(part)
	must(err)
	_, err = io.Copy(to, io.MultiReader(strings.NewReader(before), replacement, strings.NewReader(after)))
	must(err)
	must(w.Close())
	return out.String()
}

// archiveOf returns an archive with one part, which declares a size and is empty.
func archiveOf(t *testing.T, name string, size uint64) string {
	t.Helper()
	var out bytes.Buffer
	w := zip.NewWriter(&out)
	if _, err := w.CreateRaw(&zip.FileHeader{Name: name, UncompressedSize64: size}); err != nil {
		t.Fatal(err)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestWorkbooksThatAreRefusedByName(t *testing.T) {
	const north = "xl/worksheets/sheet1.xml"
	whole := changed(t, north, "", strings.NewReader(""))
	for want, content := range map[string]string{
		"unpacks to more than 256 MiB":    archiveOf(t, "xl/workbook.xml", maxUnpacked+1),
		"has a row of more than 1 MiB":    changed(t, north, "</row>", strings.NewReader(strings.Repeat("<c/>", 300_000)+"</row>")),
		"has too many styles":             changed(t, "xl/styles.xml", "</cellXfs>", strings.NewReader(strings.Repeat("<xf/>", maxOtherTags)+"</cellXfs>")),
		"cannot be read past row 3":       changed(t, north, `<row r="4"`, strings.NewReader(`</x><row r="4"`)),
		"damaged or incomplete":           whole[:len(whole)/2],
		"OpenDocument file, such as .ods": archiveOf(t, "content.xml", 0),
		"binary .xlsb":                    archiveOf(t, "xl/workbook.bin", 0),
		"a ZIP archive":                   archiveOf(t, "fleet.csv", 0),
		"old .xls workbook":               "\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1",
		"a web page or XML":               "<html><table><tr><td>endpoint",
	} {
		readText(content, Options{Sheet: "North"}).expect(t, want, "error: "+want, "")
	}
}

func TestNumberInScientificNotationKeepsItsDigits(t *testing.T) {
	// Apache POI stores every large number so.
	content := changed(t, "xl/worksheets/sheet1.xml", "15105550102", strings.NewReader("1.5105550102E10"))
	readText(content, Options{Sheet: "North"}).expect(t, "North", "m1 15105550101 | m2 15105550102", "")
}

func TestLargeWorkbookLeavesNoTemporaryFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	content := changed(t, "xl/worksheets/sheet1.xml", "</sheetData>", strings.NewReader("</sheetData>"+strings.Repeat("<x/>", maxSmallPart/3)))
	readText(content, Options{Sheet: "North"}).expect(t, "North", "m1 15105550101 | m2 15105550102", "")
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("%v, %v", left, err)
	}
}

func FuzzSheet(f *testing.F) {
	f.Add(`<row r="9"><c r="B9" t="inlineStr"><is><t>a</t></is></c><c r="C9" s="1"><f>1</f><v>4e3</v></c></row></sheetData><mergeCell ref="B3:B9"/>`)
	f.Fuzz(func(t *testing.T, rows string) {
		got := readText(changed(t, "xl/worksheets/sheet1.xml", "</sheetData>", strings.NewReader(rows)), Options{Sheet: "North"})
		if got.err == nil && len(got.entries) < 2 {
			t.Fatalf("the rows above it are lost: %s", got)
		}
	})
}
