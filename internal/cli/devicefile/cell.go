package devicefile

import (
	"regexp"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/sheet"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

var (
	// markedAsText matches how exports keep a spreadsheet from taking digits for a number: '0049 and ="0049".
	markedAsText = regexp.MustCompile(`^(?:'([+0-9][^']*)|="(.*)")$`)
	// failedFormula matches what a spreadsheet shows in place of a result.
	failedFormula = regexp.MustCompile(`^(#(N/A|NV|REF!|VALUE!|WERT!|NAME\?|NUM!|DIV/0!|NULL!|SPILL!|BEZUG!)|#{3,})$`)
	// fraction matches what a spreadsheet would take for a number, and write in its own way.
	fraction = regexp.MustCompile(`^-?\d+([.,]\d+|([.,]\d+)?[eE][+-]?\d+)$`)
)

// cellValue returns what a cell says. The value is exact if the cell is in the form that exactCell writes.
func cellValue(cell string) (value string, exact bool) {
	cell = textfile.Trim(cell)
	if cell == "" || cell[0] != '\'' && cell[0] != '=' {
		return cell, false
	}
	value = sheet.Unmark(cell)
	if inner, ok := inApostrophes(value); ok && wouldChange(inner) {
		return inner, true
	}
	if m := markedAsText.FindStringSubmatch(cell); m != nil {
		return m[1] + m[2], false
	}
	return value, false
}

// exactCell puts apostrophes around a value that would not be read back as it is.
func exactCell(value string) string {
	if wouldChange(value) {
		return "'" + value + "'"
	}
	return value
}

func wouldChange(value string) bool {
	if inner, ok := inApostrophes(value); ok && wouldChange(inner) {
		return true
	}
	switch {
	case value == "":
		return false
	case value != textfile.Trim(value), isPlaceholder(value):
		return true
	case value[0] == '\'':
		return markedAsText.MatchString(value)
	case strings.IndexByte("#+-0123456789", value[0]) < 0:
		return false
	}
	return failedFormula.MatchString(value) || fraction.MatchString(value) || scientific.MatchString(value)
}

func inApostrophes(text string) (inner string, ok bool) {
	if len(text) < 2 || text[0] != '\'' || text[len(text)-1] != '\'' {
		return "", false
	}
	return text[1 : len(text)-1], true
}

// isPlaceholder reports whether a value is what portals and databases write for "nothing".
func isPlaceholder(value string) bool {
	switch strings.ToLower(value) {
	case "-", "--", "---", "–", "—", "n/a", "na", "n.a.", "#n/a", "null", "(null)", "<null>", "nan", `\n`:
		return true
	}
	return false
}

// isNoNumber is isPlaceholder for a column of digits, where more words mean nothing.
func isNoNumber(value string) bool {
	switch strings.ToLower(value) {
	case "0", "none", "(none)", "unassigned", "not assigned", "not set", "not available", "pending", "tbd":
		return true
	}
	return isPlaceholder(value)
}
