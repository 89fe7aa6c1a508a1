package devicefile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// table turns the rows of a CSV file or a sheet into devices.
type table struct {
	*pass
	*header
	// separator is 0 for a sheet.
	separator byte
	suspects  []suspect
	// otherNumber is the heading of a column such as "Mobile" that stands beside the one read as the number.
	otherNumber string
	// sum adds up the numbers so far, as a row of totals may do.
	sum uint64
}

// suspect is a column that is the user's own unless its values show that it is meant for us.
type suspect struct {
	index int
	shows func(value string) bool
	err   error
}

// sortOtherColumns decides about the columns that give no field. One that looks
// meant for us is refused, since to pass over it could leave a device unprotected.
func (t *table) sortOtherColumns() error {
	var ignored, secrets []string
	for i, heading := range t.headings {
		if t.taken[i] || heading == "" {
			continue
		}
		if err := t.examine(i, heading); err != nil {
			return err
		}
		key := strings.ReplaceAll(heading, "=", "-")
		switch {
		case t.options.Labels && maybeSecret(heading):
			secrets = append(secrets, heading)
		case t.options.Labels && inventory.CheckLabel(key, "") == nil && !slices.ContainsFunc(t.columns, func(c column) bool { return c.label == key }):
			t.take(column{index: i, label: key, likely: true})
		default:
			ignored = append(ignored, heading)
		}
	}
	if len(ignored) > 0 {
		t.note(0, "ignoring the columns "+quoted(ignored))
	}
	if len(secrets) > 0 {
		t.note(0, "ignoring the columns "+quoted(secrets)+", since what may be a PIN, a PUK or a key is never a label")
	}
	return nil
}

var likeKey = regexp.MustCompile(`^(0[xX])?([[:xdigit:]]{2}[ :]?){8,}$`)

func (t *table) examine(index int, heading string) error {
	folded := textfile.Fold(heading)
	orIgnore := "; " + columnFlag("ignore", heading) + " passes over it"
	meant := fieldsByName[textfile.Fold(suggest(heading))]
	unknownKey := fmt.Errorf(`the column %q is unknown; keys go in columns such as dtls.key, which "lwm2m-sms devices import --help" lists%s`, heading, orIgnore)
	switch {
	case likelyField(heading) == numberField:
		t.otherNumber = heading
	case isSIMSecret(heading), fieldsByName[folded] != nil:
	case meant != nil && !meant.advisory() && t.column(meant) == nil:
		err := fmt.Errorf("the column %q is unknown; did you mean %q? If not%s", heading, meant.Name, ","+orIgnore[1:])
		if meant.kind == secret || strings.HasPrefix(meant.Path(), "security") {
			return err
		}
		// "Sort" and "Building" are words in their own right.
		if folded[0] == meant.Name[0] {
			t.suspects = append(t.suspects, suspect{index, func(value string) bool { return meant.Set(&pb.Device{}, value) == nil }, err})
		}
	case ourSecret.MatchString(folded):
		return unknownKey
	case strings.Contains(folded, "key"), strings.Contains(folded, "secret"), strings.Contains(folded, "salt"):
		t.suspects = append(t.suspects, suspect{index, likeKey.MatchString, unknownKey})
	}
	return nil
}

func withoutEmptyEnd(cells []string) []string {
	for len(cells) > 0 && textfile.Trim(cells[len(cells)-1]) == "" {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// row is the cells of one row, and what they gave.
type row struct {
	*draft
	cells  []string
	faults []error
	notes  []string
}

func (r *row) value(index int) (value string, exact bool) {
	if index >= len(r.cells) {
		return "", false
	}
	return cellValue(r.cells[index])
}

func (t *table) readRow(line int, cells []string) {
	r := &row{draft: newDraft(line), cells: withoutEmptyEnd(cells)}
	if t.isDecoration(r.cells) {
		return
	}
	if len(r.cells) > len(t.headings) {
		t.beyondHeadings(r, len(cells))
	}
	if len(r.faults) == 0 {
		for _, c := range t.columns {
			r.read(c, t.headings[c.index])
		}
	}
	if t.isSummary(r) {
		t.note(line, "skipped, since it is a total or a remark")
		return
	}
	if err := t.misread(r); err != nil {
		t.endAt(t.line, err)
		return
	}
	if len(r.faults) == 0 && t.skipWithoutNumber(r.draft) {
		return
	}
	for _, text := range r.notes {
		t.note(line, text)
	}
	for _, err := range r.faults {
		t.faultAt(line, err)
	}
	if len(r.faults) == 0 {
		t.add(r.draft)
	}
}

// isDecoration reports whether a row is empty, a comment, a rule of dashes, or the header again.
func (t *table) isDecoration(cells []string) bool {
	isText := func(cell string) bool { return strings.Trim(cell, "-=+:| \t\n") != "" }
	return !slices.ContainsFunc(cells, isText) ||
		len(cells) == 1 && strings.HasPrefix(textfile.Trim(cells[0]), "#") ||
		slices.EqualFunc(cells, t.headings, func(cell, heading string) bool { return textfile.Fold(cell) == textfile.Fold(heading) })
}

// beyondHeadings deals with cells right of the last heading. In CSV they may show that a row has slipped.
func (t *table) beyondHeadings(r *row, width int) {
	if t.separator == 0 || width == t.width {
		r.notes = append(r.notes, "ignoring a cell without a heading")
		return
	}
	r.faults = append(r.faults, fmt.Errorf("%d cells stand under %d headings; a cell that holds %q needs quotes", len(r.cells), len(t.headings), t.separator))
}

// read takes the value of one column. A bad one is only noted where the device can do without it.
func (r *row) read(c column, heading string) {
	value, exact := r.value(c.index)
	if c.field == nil {
		r.readLabel(c, value)
		return
	}
	digits := c.field == numberField || c.field.kind == simID
	var err error
	switch {
	case value == uncalculated:
		err = fmt.Errorf("%s is a formula whose result the workbook does not hold; open it in a spreadsheet program and save it", c.field.Name)
	case exact:
		err = r.set(c.field, value, true)
	case digits && isNoNumber(value):
	case c.field != endpointField && isPlaceholder(value):
		r.notes = append(r.notes, fmt.Sprintf("a placeholder such as N/A in the column %q is read as an empty cell", heading))
	case strings.HasPrefix(value, "#") && c.field.kind != secret && failedFormula.MatchString(value):
		err = fmt.Errorf("%s is %s: a spreadsheet could not work it out", c.field.Name, value)
	default:
		err = r.set(c.field, value, false)
	}
	if err != nil && c.likely && c.field == numberField {
		r.Device.Number = "" // it is then missing, if the device needs one
	} else if err != nil && (!c.field.advisory() || c.chosen) {
		r.faults = append(r.faults, err)
		return
	}
	if err != nil {
		r.notes = append(r.notes, fmt.Sprintf("ignoring the value in the column %q: %v", heading, err))
	}
}

func (r *row) readLabel(c column, value string) {
	value = strings.Join(strings.Fields(value), " ")
	var why string
	switch {
	case value == "":
		return
	case value == uncalculated:
		why = "it is a formula whose result the workbook does not hold"
	case secretInText.MatchString(value):
		why = "it seems to hold a PIN or a PUK"
	default:
		err := addLabel(r.Device, c.label, value)
		if err == nil {
			r.give(labelsField)
			return
		}
		why = err.Error()
	}
	r.notes = append(r.notes, fmt.Sprintf("ignoring the label %q: %s", c.label, why))
}

var (
	total  = regexp.MustCompile(`(?i)^(grand |sub-? ?)?(totals?|sum|summe|gesamt|gesamtsumme|totaal|totale|totalt|summa|итого|合计|合計)([\s:(].*)?$`)
	footer = regexp.MustCompile(`(?i)^(#\s|\W*(generated|exported|created|printed|downloaded|report|page|end of|source|notes?|count|number of|confidential)[\s:]` +
		`|\(?\d+ (rows?|records?|results?|items?|devices?|sims?)\b)`)
)

// isSummary reports whether a row is a total or a remark rather than a device.
func (t *table) isSummary(r *row) bool {
	d := r.Device
	isSum := false
	if n, err := strconv.ParseUint(d.Number, 10, 64); err == nil {
		isSum = n == t.sum
		if !isSum {
			t.sum += n
		}
	}
	if len(r.faults) == 0 && d.Binding != "" || len(d.Number) >= minDigits && !isSum {
		return false
	}
	if (d.Endpoint == "" || isPlaceholder(d.Endpoint)) && onlyDigits(strings.Join(r.cells, "")) == "" {
		return true // a row of units, or the title of a group
	}
	first := textfile.Trim(r.cells[slices.IndexFunc(r.cells, func(cell string) bool { return textfile.Trim(cell) != "" })])
	if d.Endpoint != first && len(strings.Trim(d.Endpoint, "0123456789")) > 0 && !strings.HasPrefix(first, "#") {
		return false // a device of the customer "Total"
	}
	return total.MatchString(first) || d.Number == "" && footer.MatchString(first)
}

// minDigits is the length of the shortest phone numbers that are not short codes.
const minDigits = 7

// misread returns an error if a row shows that the columns do not mean what they are taken to.
func (t *table) misread(r *row) error {
	for _, s := range t.suspects {
		if value, _ := r.value(s.index); value != "" && s.shows(value) {
			return s.err
		}
	}
	n := len(r.Device.Number)
	if n == 0 || n >= minDigits || n > 2 && t.otherNumber == "" || len(r.faults) > 0 {
		return nil
	}
	c := t.column(numberField)
	if c.chosen {
		return nil
	}
	heading := t.headings[c.index]
	ambiguous := fmt.Sprintf("the column %q is ambiguous: it seems to count rows, and not to hold phone numbers; name the column that does, ", heading)
	if t.otherNumber != "" {
		return errors.New(ambiguous + "such as " + columnFlag("number", t.otherNumber))
	}
	return errors.New(ambiguous + "with " + columnFlag("number", "HEADING"))
}
