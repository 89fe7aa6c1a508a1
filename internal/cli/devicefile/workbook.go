package devicefile

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

// uncalculated stands for a formula without a result. No cell can hold it.
const uncalculated = "\x00formula"

func (p *pass) readWorkbook() {
	p.sheet = ""
	search, err := p.chooseSheet()
	if err != nil {
		p.fault(err)
		return
	}
	t := search.table()
	if t == nil {
		return
	}
	for r, err := range p.book.rows(p.sheet) {
		if err != nil {
			p.fault(err)
		} else if r.number > t.line {
			before := p.devices
			t.readRow(r.number, r.cells)
			if r.hidden && p.devices > before {
				p.note(r.number, "it is hidden or filtered out in the workbook, and is read like the others")
			}
		}
		if p.ended {
			return
		}
	}
}

// chooseSheet finds the one sheet that lists devices, or else the one that comes nearest.
func (p *pass) chooseSheet() (*headerSearch, error) {
	all := p.book.file.GetSheetList()
	candidates := slices.DeleteFunc(slices.Clone(all), func(name string) bool {
		if p.options.Sheet != "" {
			return !strings.EqualFold(strings.TrimSpace(name), strings.TrimSpace(p.options.Sheet))
		}
		visible, _ := p.book.file.GetSheetVisible(name) // a bad name fails again when it is read
		return !visible
	})
	if len(candidates) == 0 {
		return nil, fmt.Errorf("--sheet must name one of its sheets: %s", quoted(all))
	}
	var usable []string
	best, name := &headerSearch{pass: p}, candidates[0]
	for _, candidate := range candidates {
		search, hasRows, err := p.searchSheet(candidate)
		if err != nil {
			return nil, err
		}
		if search.best == nil {
			continue
		}
		if hasRows && search.best.lacks(p.options.Partial) == nil {
			usable = append(usable, candidate)
			best, name = search, candidate
		} else if usable == nil && (best.best == nil || len(search.best.columns) > len(best.best.columns)) {
			best, name = search, candidate
		}
	}
	if len(usable) > 1 {
		return nil, fmt.Errorf("the sheets %s all list devices; choose one with --sheet", quoted(usable))
	}
	p.sheet = name
	if len(all) > 1 && p.options.Sheet == "" {
		p.note(0, "ignoring the sheets "+quoted(slices.DeleteFunc(all, func(other string) bool { return other == name })))
	}
	return best, nil
}

// searchSheet looks for a sheet's header, and reports whether anything stands under it.
func (p *pass) searchSheet(name string) (search *headerSearch, hasRows bool, err error) {
	search = &headerSearch{pass: p}
	for r, err := range p.book.rows(name) {
		if err != nil {
			return nil, false, err
		}
		hasRows = !search.consider(r.number, r.cells)
		if hasRows && search.complete() || r.number > maxTitleRows {
			break
		}
	}
	return search, hasRows, nil
}

// sheetRow is a row that is not empty.
type sheetRow struct {
	number int
	cells  []string
	hidden bool
}

// rows reads a sheet twice in step, as stored and as shown, since excelize does not tell a cell's type.
func (w *workbook) rows(name string) iter.Seq2[sheetRow, error] {
	return func(yield func(sheetRow, error) bool) {
		if err := w.eachRow(name, func(r sheetRow) bool { return yield(r, nil) }); err != nil {
			yield(sheetRow{}, fmt.Errorf("the workbook is damaged: %w", err))
		}
	}
}

func (w *workbook) eachRow(name string, visit func(sheetRow) bool) error {
	facts := w.sheets[name]
	if facts == nil { // a chart
		return nil
	}
	stored, err := w.file.Rows(name)
	if err != nil {
		return err
	}
	defer stored.Close()
	shown, err := w.file.Rows(name)
	if err != nil {
		return err
	}
	defer shown.Close()
	merged := mergedCells{ends: facts.merged}
	number := 0
	for stored.Next() && shown.Next() {
		number++
		r := sheetRow{number: number, hidden: stored.GetRowOpts().Hidden}
		values, storedErr := stored.Columns(excelize.Options{RawCellValue: true})
		texts, shownErr := shown.Columns()
		if err := errors.Join(storedErr, shownErr); err != nil {
			return err
		}
		for i, value := range values {
			r.cells = append(r.cells, cellText(value, cellAt(texts, i)))
		}
		for _, column := range facts.uncalculated[number] {
			r.cells = withCell(r.cells, column, uncalculated)
		}
		r.cells = merged.fill(number, r.cells)
		if len(withoutEmptyEnd(r.cells)) > 0 && !visit(r) {
			return nil
		}
	}
	if number < facts.rows { // excelize takes bad XML for the end of the sheet
		return fmt.Errorf("the sheet %q cannot be read past row %d", name, number)
	}
	return stored.Error()
}

func cellAt(cells []string, index int) string {
	if index < len(cells) {
		return cells[index]
	}
	return ""
}

func withCell(cells []string, index int, value string) []string {
	for len(cells) <= index {
		cells = append(cells, "")
	}
	cells[index] = value
	return cells
}

// mergedCells gives the value of a cell that is merged downwards to each of its rows.
type mergedCells struct {
	ends map[int][]mergeEnd
	open []mergedValue
}

// mergeEnd is the last row of a merged cell in a column.
type mergeEnd struct{ column, lastRow int }

type mergedValue struct {
	mergeEnd
	value string
}

func (m *mergedCells) fill(row int, cells []string) []string {
	m.open = slices.DeleteFunc(m.open, func(v mergedValue) bool { return v.lastRow < row })
	if len(withoutEmptyEnd(cells)) > 0 {
		for _, v := range m.open {
			cells = withCell(cells, v.column, v.value)
		}
	}
	for _, end := range m.ends[row] {
		m.open = append(m.open, mergedValue{end, cellAt(cells, end.column)})
	}
	return cells
}

// exactDigits is how many digits of a number a spreadsheet keeps.
const exactDigits = 15

// cellText returns a cell's value. A number is written with all its digits,
// however it is shown, but keeps the zeros or the + that its format puts before it.
func cellText(stored, shown string) string {
	n, err := strconv.ParseFloat(stored, 64)
	if stored == shown || err != nil || math.IsInf(n, 0) || math.IsNaN(n) {
		return stored
	}
	plain := strconv.FormatFloat(n, 'f', -1, 64)
	if math.Abs(n) >= math.Pow10(exactDigits) {
		return strconv.FormatFloat(n, 'E', 5, 64) // so that it is refused as rounded
	}
	if strings.IndexAny(shown, "+0") == 0 && strings.TrimLeft(onlyDigits(shown), "0") == plain {
		return shown
	}
	if _, err := strconv.ParseFloat(strings.NewReplacer(",", "", " ", "").Replace(shown), 64); err == nil || shown == "" {
		return plain
	}
	return shown // a date, a truth value, or a number with a unit
}

func onlyDigits(text string) string {
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, text)
}
