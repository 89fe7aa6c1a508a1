package devicefile

import (
	"errors"
	"io"
	"strings"
	"unicode"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

const (
	// maxRow is the most bytes of a row.
	maxRow = 1 << 20
	// maxTitleRows is the most rows above the header.
	maxTitleRows = 1000
	// maxHeaderLines allows for headings that are wrapped within their cells.
	maxHeaderLines = 50
)

func (p *pass) readCSV() {
	p.lines = textfile.NewLines(p.source.fromStart(), p.charset, maxRow)
	head := p.head()
	search := headerSearch{pass: p}
	var separator byte
	// The header tells the separator, so titles and Excel's "sep=" line need not be understood.
	for i := 0; i < len(head) && !search.complete(); i++ {
		for _, candidate := range []byte(",;\t|") {
			rows := csvRows{separator: candidate, ahead: head[i:min(len(head), i+maxHeaderLines)], line: i}
			if line, cells, err := rows.next(); err == nil && search.consider(line, cells) {
				separator = candidate
			}
		}
	}
	if !search.complete() && p.lines.Err() != nil {
		p.fault(p.lines.Err())
		return
	}
	if textfile.Trim(strings.Join(head, "")) == "" {
		return
	}
	t := search.table()
	if t == nil {
		return
	}
	t.separator = separator
	rows := csvRows{separator: separator, ahead: head[t.line-1:], line: t.line - 1, rest: p.lines}
	for !p.ended {
		switch line, cells, err := rows.next(); {
		case errors.Is(err, io.EOF):
			p.ended = p.lines.Err() != nil
			if p.ended {
				p.fault(p.lines.Err())
			}
			return
		case p.faultAt(line, err):
			t.readRow(line, cells)
		}
	}
}

// head reads the lines among which the header must be.
func (p *pass) head() (lines []string) {
	for size := 0; len(lines) <= maxTitleRows && size < maxRow; {
		line, ok := p.lines.Next()
		if !ok {
			break
		}
		lines = append(lines, line)
		size += len(line)
	}
	return lines
}

// csvRows splits lines into rows by RFC 4180. Unlike encoding/csv, it takes
// ="007" and 5" as cells and still refuses an unpaired quotation mark, and it
// bounds the text that such a mark can swallow.
type csvRows struct {
	separator byte
	// ahead holds the lines that come before those of rest, which may be nil.
	ahead []string
	rest  *textfile.Lines
	// line is the number of the last line taken.
	line int
}

var errQuote = errors.New(`a quotation mark is unpaired or out of place; write a cell that holds one as "a ""b"" c"`)

func (c *csvRows) nextLine() (line string, ok bool) {
	if len(c.ahead) > 0 {
		line, ok = c.ahead[0], true
		c.ahead = c.ahead[1:]
	} else if c.rest != nil {
		line, ok = c.rest.Next()
	}
	c.line++
	return withoutFence(line), ok
}

// next returns a row and the line at which it starts, or io.EOF.
func (c *csvRows) next() (line int, cells []string, err error) {
	text, ok := c.nextLine()
	if !ok {
		return 0, nil, io.EOF
	}
	line = c.line
	for size := 0; ; text = text[1:] {
		var cell string
		if cell, text, err = c.cell(text); err != nil {
			return line, nil, err
		}
		size += len(cell) + 1
		if size > maxRow {
			return line, nil, errQuote
		}
		cells = append(cells, cell)
		if text == "" {
			return line, cells, nil
		}
	}
}

// cell returns the first cell of text, and what follows it from the separator on.
func (c *csvRows) cell(text string) (cell, rest string, err error) {
	if inner, ok := strings.CutPrefix(c.skipBlanks(text), `"`); ok {
		return c.quoted(inner)
	}
	if inner, ok := strings.CutPrefix(text, `="`); ok {
		return c.quoted(inner)
	}
	if end := strings.IndexByte(text, c.separator); end >= 0 {
		return text[:end], text[end:], nil
	}
	return text, "", nil
}

// quoted is cell for the text after an opening quotation mark.
func (c *csvRows) quoted(text string) (cell, rest string, err error) {
	var value strings.Builder
	for value.Len() <= maxRow {
		before, after, closed := strings.Cut(text, `"`)
		value.WriteString(before)
		switch {
		case !closed:
			next, ok := c.nextLine()
			if !ok {
				return "", "", errQuote
			}
			text = next
		case strings.HasPrefix(after, `"`):
			value.WriteByte('"')
			text = after[1:]
		default:
			rest = c.skipBlanks(after)
			if rest != "" && rest[0] != c.separator {
				return "", "", errQuote
			}
			return value.String(), rest, nil
		}
	}
	return "", "", errQuote
}

func (c *csvRows) skipBlanks(text string) string {
	return strings.TrimLeftFunc(text, func(r rune) bool { return r != rune(c.separator) && unicode.IsSpace(r) })
}
