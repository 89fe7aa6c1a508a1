package devicefile

import (
	"cmp"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Name is a device's endpoint name or number, and the line on which it stands.
type Name struct {
	Text string
	Line int
}

// Names reads a file that only picks out devices: a list with one name or number
// a line, a table with a column for either, or a YAML list of devices.
func (r *Reader) Names() ([]Name, error) {
	list := &nameList{}
	var fault error
	list.pass = &pass{Reader: r, yield: func(e Entry, err error) bool {
		if err == nil {
			list.names = append(list.names, Name{e.Device.Endpoint, e.Line})
		}
		fault = err
		return true
	}}
	switch {
	case r.book != nil:
		list.readSheet()
	case r.isYAML():
		r.options.Partial = true
		list.readYAML()
	default:
		list.readText()
	}
	list.finish()
	return list.names, fault
}

// nameList is one reading of a file for its names.
type nameList struct {
	*pass
	names []Name
	// headings is empty for a list without a header.
	headings []string
	// endpoint and number are the indexes of those columns, or -1.
	endpoint, number int
}

// nameHeading matches the folded headings that stand for the endpoint name if no better one does.
var nameHeading = regexp.MustCompile(`^(devices?|names?|devicenames?|endpoints)$`)

// takeHeader reports whether a row is a header, and then notes its columns. afterName says
// that a name may stand above it. A single cell is then no heading, but a device called "phone".
func (l *nameList) takeHeader(cells []string, afterName bool) bool {
	cells = withoutEmptyEnd(cells)
	if len(cells) < 2 && afterName {
		return false
	}
	h := newHeader(0, cells, nil)
	l.endpoint, l.number = -1, -1
	if c := h.column(numberField); c != nil {
		l.number = c.index
	}
	if c := h.column(endpointField); c != nil {
		l.endpoint = c.index
	} else if l.number < 0 {
		// Beside a number, a carrier's "Name" is more likely the SIM's than the device's.
		l.endpoint = slices.IndexFunc(h.headings, func(heading string) bool { return nameHeading.MatchString(textfile.Fold(heading)) })
	}
	if l.endpoint < 0 && l.number < 0 {
		return false
	}
	l.headings = h.headings
	return true
}

// mayBeName reports whether a line above a header could be a device, rather than a title or a comment.
func mayBeName(line string) bool {
	line = textfile.Trim(withoutFence(line))
	isTitle := strings.ContainsFunc(line, unicode.IsLetter) && strings.ContainsAny(line, " \t,;=")
	return strings.Trim(line, ",;\t") != "" && line[0] != '#' && !isTitle
}

func (l *nameList) readText() {
	l.lines = textfile.NewLines(l.source.fromStart(), l.charset, maxRow)
	head := l.head()
	// A list has no separator, since a name may hold any.
	rows := csvRows{ahead: head, rest: l.lines}
	if line, separator, found := l.findHeader(head); found {
		rows = csvRows{separator: separator, ahead: head[line:], line: line, rest: l.lines}
		l.noteTitle(strings.Trim(strings.Join(head[:line], ""), ",;\t \n") != "", line+1)
	}
	for {
		line, cells, err := rows.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if l.faultAt(line, err) {
			l.readRow(line, cells)
		}
	}
	if err := l.lines.Err(); err != nil {
		l.fault(err)
	}
}

func (l *nameList) noteTitle(hasTitle bool, headerLine int) {
	if hasTitle {
		l.note(headerLine, "this is the header, and what stands above it names no device")
	}
}

// findHeader returns the number of the lines above the header, and the separator.
func (l *nameList) findHeader(head []string) (line int, separator byte, found bool) {
	afterName := false
	for i := range head {
		var widest []string
		for _, candidate := range []byte(",;\t|") {
			rows := csvRows{separator: candidate, ahead: head[i:min(len(head), i+maxHeaderLines)]}
			if _, cells, err := rows.next(); err == nil && len(cells) > len(widest) {
				widest, separator = cells, candidate
			}
		}
		if !strings.HasPrefix(head[i], "#") && l.takeHeader(widest, afterName) {
			if len(widest) == 1 {
				separator = 0
			}
			return i, separator, true
		}
		afterName = afterName || mayBeName(head[i])
	}
	return 0, 0, false
}

func (l *nameList) readSheet() {
	var rows []sheetRow
	for _, sheet := range l.book.file.GetSheetList() {
		if visible, _ := l.book.file.GetSheetVisible(sheet); !visible { // a bad name fails again when it is read
			continue
		}
		for r, err := range l.book.rows(sheet) {
			switch {
			case err != nil:
			case rows != nil && l.sheet != sheet:
				err = errors.New("other sheets hold something too; save the one that lists the devices as a file of its own")
			case r.hidden:
				err = textfile.Errorf(r.number, "it is hidden or filtered out, so it is unclear whether it is meant; copy the rows that you mean to a new file")
			}
			if err != nil {
				l.fault(err)
				return
			}
			l.sheet = sheet
			rows = append(rows, r)
		}
	}
	afterName := false
	for i, r := range rows[:min(len(rows), maxTitleRows)] {
		if l.takeHeader(r.cells, afterName) {
			l.noteTitle(i > 0, r.number)
			rows = rows[i:]
			break
		}
		afterName = afterName || mayBeName(strings.Join(r.cells, ""))
	}
	for _, r := range rows {
		l.readRow(r.number, r.cells)
	}
}

func (l *nameList) readRow(line int, cells []string) {
	r := &row{cells: withoutEmptyEnd(cells)}
	if (&table{header: &header{headings: l.headings}}).isDecoration(r.cells) || l.headings != nil && strings.HasPrefix(r.cells[0], "# ") {
		return
	}
	text, err := l.nameIn(r)
	first := textfile.Trim(r.cells[slices.IndexFunc(r.cells, func(cell string) bool { return textfile.Trim(cell) != "" })])
	if l.headings != nil && (text == "" || text == first) && (total.MatchString(first) || footer.MatchString(first) && strings.Contains(first, " ")) {
		l.note(line, "skipped, since it is a total or a remark")
		return
	}
	if l.faultAt(line, err) {
		l.names = append(l.names, Name{text, line})
		l.devices++
	}
}

// nameIn returns a row's endpoint name, or else its number.
func (l *nameList) nameIn(r *row) (string, error) {
	at := func(index int) (string, bool) {
		if index < 0 {
			return "", false
		}
		return r.value(index)
	}
	name, exact := at(l.endpoint)
	number, _ := at(l.number)
	if l.headings == nil {
		if len(r.cells) > 1 {
			return "", errors.New(`it has several cells, and no header above it names the column "endpoint" or "number"`)
		}
		name, exact = r.value(0)
	}
	d := &pb.Device{}
	switch {
	case name == "" && (number == "" || isNoNumber(number)):
		return "", errors.New("it has neither an endpoint name nor a number")
	case name == "":
		err := numberField.Set(d, number)
		return d.Number, err
	case exact:
		return name, nil
	case numberURI.MatchString(name) || decimal.MatchString(name):
		if err := numberField.Set(d, name); err == nil {
			return d.Number, nil
		}
	}
	err := endpointField.Set(d, name)
	return cmp.Or(d.Endpoint, name), err
}
