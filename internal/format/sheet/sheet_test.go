package sheet

import (
	"encoding/csv"
	"strings"
	"testing"
)

func written(t *testing.T, cell string) string {
	t.Helper()
	var out strings.Builder
	w := NewWriter(&out)
	if err := w.Write(cell, "end"); err != nil {
		t.Fatal(err)
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	row, err := csv.NewReader(strings.NewReader(out.String())).Read()
	if err != nil {
		t.Fatal(err)
	}
	return row[0]
}

func TestFormulasAndLongNumbersStayText(t *testing.T) {
	for _, cell := range []string{
		"=1+1", "+1+1", "-1+1", "-", "-A1", "@SUM(A1)", "\t=1", "\r=1", "\n=1", "  =1", "\u00A0=1", "\u200B=1", "＝1", `=HYPERLINK("x","y")`,
		"+4915112345678", "8901260000000000011", "001010587184529", "007", "'=1",
	} {
		if got := written(t, cell); got != "'"+cell {
			t.Errorf("%q is written as %q", cell, got)
		}
	}
}

func TestOrdinaryCellsStayAsTheyAre(t *testing.T) {
	for _, cell := range []string{"", "0", "-73", "21.5", "-0.5", "-1e-07", "1766188800", "2.05", "meter-7", "a=b", "'s-Hertogenbosch", `a, "b"`} {
		if got := written(t, cell); got != cell {
			t.Errorf("%q is written as %q", cell, got)
		}
	}
}

func FuzzUnmarkGivesTheCellBack(f *testing.F) {
	for _, cell := range []string{"=1", "'=1", "''007", "'a", "'", " a", "-73", "'-73"} {
		f.Add(cell)
	}
	f.Fuzz(func(t *testing.T, cell string) {
		cell = strings.ReplaceAll(cell, "\r", "") // a CSV reader drops the CR of a CRLF
		if got := Unmark(written(t, cell)); got != cell {
			t.Fatalf("%q comes back as %q", cell, got)
		}
	})
}
