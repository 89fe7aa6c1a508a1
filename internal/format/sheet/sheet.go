// Package sheet writes CSV that is safe to open in a spreadsheet.
//
// A cell that a spreadsheet would run as a formula, or whose digits it would
// change, gets an apostrophe before it and so stays text: '=1+1, '+15105550101,
// '8901260000000000011. Ordinary numbers such as -73 and 21.5 stay numbers.
package sheet

import (
	"encoding/csv"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Writer writes rows of CSV. It buffers them until Flush.
type Writer struct {
	csv *csv.Writer
	row []string
}

// NewWriter returns a Writer that writes to w.
func NewWriter(w io.Writer) *Writer { return &Writer{csv: csv.NewWriter(w)} }

// Write writes one row.
func (w *Writer) Write(cells ...string) error {
	w.row = w.row[:0]
	for _, cell := range cells {
		if needsMark(cell) {
			cell = "'" + cell
		}
		w.row = append(w.row, cell)
	}
	return w.csv.Write(w.row)
}

// Flush writes what is buffered, and returns the first error of any write.
func (w *Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}

// Unmark returns a cell without the apostrophe that a Writer put before it.
func Unmark(cell string) string {
	if rest, ok := strings.CutPrefix(cell, "'"); ok && needsMark(rest) {
		return rest
	}
	return cell
}

var (
	negative = regexp.MustCompile(`^-\d+(\.\d+)?([eE][+-]?\d+)?$`)
	// A spreadsheet drops leading zeros, and saves 12 digits or more as 1.23457E+11.
	fragile = regexp.MustCompile(`^(0\d+|\d{12,})$`)
)

func needsMark(cell string) bool {
	// Apostrophes of the cell's own are passed over, so that Unmark takes away only ours.
	cell = strings.TrimLeft(cell, "'")
	first, _ := utf8.DecodeRuneInString(cell)
	switch {
	case first == '-':
		return !negative.MatchString(cell)
	case first >= '0' && first <= '9':
		return fragile.MatchString(cell)
	}
	// Some spreadsheets pass over blanks before they look for a formula.
	return strings.ContainsRune("=+@＝＋－＠", first) || unicode.IsSpace(first) || unicode.In(first, unicode.Cc, unicode.Cf)
}
