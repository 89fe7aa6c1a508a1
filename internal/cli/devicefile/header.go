package devicefile

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// choice is one --column. With neither a field nor a label, its column is to
// be ignored. Without a heading, no column gives its field.
type choice struct {
	field          *Field
	label, heading string
}

const labelPrefix = "label."

func parseChoices(written []string) ([]choice, error) {
	var all []choice
	for _, text := range written {
		c, err := parseChoice(text)
		if err == nil && c.field != nil && slices.ContainsFunc(all, func(other choice) bool { return other.field == c.field }) {
			err = fmt.Errorf("another --column gives the %s too", c.field.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("--column %q: %w", text, err)
		}
		all = append(all, c)
	}
	return all, nil
}

func parseChoice(text string) (choice, error) {
	name, heading, ok := strings.Cut(text, "=")
	name = textfile.Trim(name)
	c := choice{field: fieldsByName[textfile.Fold(name)], label: labelKey(name), heading: textfile.Trim(heading)}
	switch {
	case !ok, c.field == nil && c.heading == "":
		return c, errors.New("write it as FIELD=HEADING, such as endpoint=IMEI")
	case c.field == nil && c.label == "" && name != "ignore":
		if meant := suggest(name); meant != "" {
			return c, fmt.Errorf("there is no field %q; did you mean %q?", name, meant)
		}
		return c, fmt.Errorf(`there is no field %q; the field comes first, and "lwm2m-sms devices import --help" lists them`, name)
	case slices.ContainsFunc(wordsOf(c.heading), isSIMSecret) && (c.label != "" || c.field != nil && c.field.kind != secret):
		return c, errors.New("a PIN, a PUK or a SIM's key is never kept where it could be shown")
	case c.label != "":
		return c, inventory.CheckLabel(c.label, "")
	}
	return c, nil
}

// labelKey returns the KEY of "label.KEY", and "" for any other name.
func labelKey(name string) string {
	if len(name) > len(labelPrefix) && strings.EqualFold(name[:len(labelPrefix)], labelPrefix) {
		return textfile.Trim(name[len(labelPrefix):])
	}
	return ""
}

// column says what one column gives: a field or a label. Several may share an index.
type column struct {
	index int
	field *Field
	label string
	// chosen is set if --column names it, and likely if its heading is only one of likelyFields.
	chosen, likely bool
}

// header is a row that is taken for a table's headings.
type header struct {
	line     int
	headings []string
	// width counts the empty cells at its end too.
	width   int
	columns []column
	// taken marks the headings whose meaning is settled.
	taken []bool
	// unmatched holds the headings of --column that it lacks.
	unmatched []string
	conflict  error
}

func newHeader(line int, cells []string, chosen []choice) *header {
	h := &header{line: line, width: len(cells)}
	for _, cell := range withoutEmptyEnd(cells) {
		heading, _ := cellValue(cell)
		h.headings = append(h.headings, strings.Join(strings.Fields(heading), " "))
	}
	h.taken = make([]bool, len(h.headings))
	settled := map[*Field]bool{}
	for _, c := range chosen {
		settled[c.field] = true
		h.choose(c)
	}
	for i, heading := range h.headings {
		field := fieldsByName[textfile.Fold(heading)]
		// The IMEI may be the endpoint's name too, but the column Phone is not both the endpoint and the number.
		if h.taken[i] && (field == nil || field.kind != simID || !h.gives(i)) || settled[field] && field != nil {
			continue
		}
		switch first := h.column(field); {
		case labelKey(heading) != "":
			h.take(column{index: i, label: labelKey(heading)})
		case field == nil:
		case first == nil:
			h.take(column{index: i, field: field})
		case !field.advisory():
			h.conflict = fmt.Errorf("the columns %q and %q both give the %s; choose one, such as %s",
				h.headings[first.index], heading, field.Name, columnFlag(field.Name, h.headings[first.index]))
		}
	}
	h.takeLikely(settled)
	return h
}

func (h *header) choose(c choice) {
	if c.heading == "" {
		return
	}
	i := slices.Index(h.headings, c.heading)
	if folded := textfile.Fold(c.heading); i < 0 && folded != "" {
		i = slices.IndexFunc(h.headings, func(heading string) bool { return textfile.Fold(heading) == folded })
	}
	switch {
	case i < 0:
		h.unmatched = append(h.unmatched, c.heading)
	case c.field == nil && c.label == "":
		h.taken[i] = true
	default:
		h.take(column{index: i, field: c.field, label: c.label, chosen: true})
	}
}

func (h *header) takeLikely(settled map[*Field]bool) {
	for i, heading := range h.headings {
		field := likelyField(heading)
		if field == nil || h.taken[i] || settled[field] {
			continue
		}
		switch first := h.column(field); {
		case first == nil:
			h.take(column{index: i, field: field, likely: true})
		case first.likely && !field.advisory() && h.column(bindingField) == nil:
			h.conflict = fmt.Errorf("either of the columns %q and %q may give the %s; choose one, such as %s",
				h.headings[first.index], heading, field.Name, columnFlag(field.Name, h.headings[first.index]))
		}
	}
}

func (h *header) take(c column) {
	h.columns = append(h.columns, c)
	h.taken[c.index] = true
}

// gives reports whether the column at an index is read.
func (h *header) gives(index int) bool {
	return slices.ContainsFunc(h.columns, func(c column) bool { return c.index == index })
}

// column returns the column that gives a field, or nil.
func (h *header) column(f *Field) *column {
	if i := slices.IndexFunc(h.columns, func(c column) bool { return c.field == f }); i >= 0 && f != nil {
		return &h.columns[i]
	}
	return nil
}

// lacks says what keeps the row from being the header of a list of devices.
func (h *header) lacks(partial bool) error {
	switch {
	case len(h.unmatched) > 0:
		return fmt.Errorf("--column names %q, and there is no such column; %s", h.unmatched[0], h.listed())
	case h.column(endpointField) == nil:
		return h.missing(endpointField, "devicename", "name", "label", "imei", "deviceid", "iccid")
	case h.column(numberField) == nil && h.column(bindingField) == nil && !partial:
		return h.missing(numberField)
	}
	return nil
}

// missing is the error for a field that no column gives. Its example is a
// misspelt heading, or the first of some folded headings that the row has.
func (h *header) missing(f *Field, examples ...string) error {
	i := slices.IndexFunc(h.headings, func(heading string) bool { return suggest(heading) == f.Name })
	for ; i < 0 && len(examples) > 0; examples = examples[1:] {
		i = slices.IndexFunc(h.headings, func(heading string) bool { return textfile.Fold(heading) == examples[0] })
	}
	advice := "with " + columnFlag(f.Name, "HEADING")
	if i >= 0 {
		advice = "such as " + columnFlag(f.Name, h.headings[i])
	}
	return fmt.Errorf("the header has no column %q; name the column that holds it, %s; %s", f.Name, advice, h.listed())
}

// likeData matches a cell that is more likely a value, and perhaps a secret, than a heading.
var likeData = regexp.MustCompile(`\d{4}|[[:xdigit:]]{8}|^.{41}|^$`)

func (h *header) listed() string {
	return "the columns are " + quoted(slices.DeleteFunc(slices.Clone(h.headings), likeData.MatchString))
}

func quoted(names []string) string {
	each := make([]string, len(names))
	for i, name := range names {
		each[i] = fmt.Sprintf("%q", name)
	}
	return strings.Join(each, ", ")
}

var plainWord = regexp.MustCompile(`^[\w.-]+$`)

// columnFlag writes a --column as a shell takes it.
func columnFlag(field, heading string) string {
	if plainWord.MatchString(heading) {
		return "--column " + field + "=" + heading
	}
	return "--column '" + field + "=" + strings.ReplaceAll(heading, "'", `'\''`) + "'"
}

// headerSearch finds the header among the first rows: the first that has all
// that a device needs, or else the one with the most known headings.
type headerSearch struct {
	*pass
	best *header
}

func (s *headerSearch) complete() bool { return s.best != nil && s.best.lacks(false) == nil }

// consider reports whether a row is the best so far.
func (s *headerSearch) consider(line int, cells []string) bool {
	if s.complete() {
		return false
	}
	h := newHeader(line, cells, s.chosen)
	if len(h.columns) == 0 || s.best != nil && len(h.columns) <= len(s.best.columns) && h.lacks(false) != nil {
		return false
	}
	s.best = h
	return true
}

// table returns the table under the header, or records why there is none.
func (s *headerSearch) table() *table {
	if s.best == nil {
		s.fault(errors.New(`no header row was found; a table needs the columns "endpoint" and "number", or --column endpoint=HEADING ` +
			`and --column number=HEADING for its own, and a YAML file starts with "devices:"`))
		return nil
	}
	t := &table{pass: s.pass, header: s.best}
	err := s.best.lacks(s.options.Partial)
	if err == nil {
		err = s.best.conflict
	}
	if err == nil {
		err = t.sortOtherColumns()
	}
	if !s.faultAt(t.line, err) {
		return nil
	}
	return t
}
