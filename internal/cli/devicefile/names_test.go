package devicefile

import (
	"fmt"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"
)

func namesIn(content string) (string, error) {
	r, err := Open("-", strings.NewReader(content), Options{})
	if err != nil {
		return "", err
	}
	defer r.Close()
	names, err := r.Names()
	var all []string
	for _, name := range names {
		all = append(all, fmt.Sprint(name.Line, ":", name.Text))
	}
	return strings.Join(all, " | "), err
}

var nameFiles = map[string]string{
	"a\nb":                                      "1:a | 2:b",
	"\uFEFF a \r\n\r\n# spare\r\n\"b\"\r\n":     "1:a | 4:b",
	"\xFF\xFEa\x00\n\x00":                       "1:a",
	"x\na,b;c\nphone\n":                         "1:x | 2:a,b;c | 3:phone",
	"meter 1\nmeter 2\n":                        "1:meter 1 | 2:meter 2",
	"a\nnumber\ntotal\n":                        "1:a | 2:number | 3:total",
	"'+15105550101\ntel:+1 510 555 0103\n":      "1:+15105550101 | 2:+1 510 555 0103",
	"15105550101.0\n490154203237518\n":          "1:15105550101 | 2:490154203237518",
	"Device\na\n":                               "2:a",
	"Faulty meters\n\nEndpoint\na,b\n":          "4:a,b",
	"sep=;\nName;MSISDN\nSIM 1;=\"0047123456\"": "3:0047123456",
	"endpoint,number,state\n'=a,'+1510,failed\n,+15105550101,\n,,\nTotal,,\n": "2:=a | 3:+15105550101",
	"site\tendpoint\nnorth\ta\nsite\tendpoint\nsouth\tb\n":                    "2:a | 4:b",
	"devices:\n  - endpoint: a\n":                                             "2:a",
}

func TestNamesAreReadFromListsAndTables(t *testing.T) {
	for content, want := range nameFiles {
		if got, err := namesIn(content); got != want || err != nil {
			t.Errorf("%q gave %q and %v, want %q", content, got, err, want)
		}
	}
	for content, want := range map[string]string{
		"":                        "holds no device",
		"endpoint\n":              "holds no device",
		"endpoint,site\n,north\n": "line 2: it has neither",
		"a\n1.51056E+10\n":        "line 2: endpoint is 1.51056E+10: a spreadsheet",
		"number\n1.51056E+10\n":   "line 2: number is 1.51056E+10: a spreadsheet",
		"a\n\"b\n":                "line 2: a quotation mark",
	} {
		if _, err := namesIn(content); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v, want %q", content, err, want)
		}
	}
}

func TestNamesOfAWorkbookMustAllBeVisible(t *testing.T) {
	book := excelize.NewFile()
	defer book.Close()
	read := func(err error) (string, error) {
		saved, saveErr := book.WriteToBuffer()
		if err != nil || saveErr != nil {
			t.Fatal(err, saveErr)
		}
		return namesIn(saved.String())
	}
	if got, err := read(book.SetSheetCol("Sheet1", "B2", &[]any{"MSISDN", 15105550101, "+15105550103"})); got != "3:15105550101 | 4:+15105550103" || err != nil {
		t.Errorf("got %q and %v", got, err)
	}
	if _, err := read(book.SetRowVisible("Sheet1", 3, false)); !strings.Contains(fmt.Sprint(err), "row 3: it is hidden") {
		t.Errorf("a hidden row gave %v", err)
	}
}

func FuzzNames(f *testing.F) {
	for content := range nameFiles {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		if got, err := namesIn(content); got == "" && err == nil {
			t.Error("there is neither a name nor an error")
		}
	})
}
