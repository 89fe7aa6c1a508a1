package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Lines reads text of any size a line at a time, as UTF-8.
//
// It recognises UTF-8, UTF-16 and UTF-32. A line that is none of them is read
// as Windows-1252, which is a guess: the caller must look at Guessed.
type Lines struct {
	// Number is that of the last line read.
	Number int
	// Guessed is the number of the last line that was read as Windows-1252, or 0.
	Guessed int

	scanner *bufio.Scanner
	source  *countingReader
	width   int
	maxLine int
	err     error
	// midLine is set after a part of a line that goes on.
	midLine bool
}

// ErrLongLine is wrapped by the error for a line that is over the limit.
var ErrLongLine = errors.New("it is too long")

// NewLines returns a reader of lines of up to maxLine bytes. If charset is not
// nil, it is that of text which does not mark itself as Unicode.
func NewLines(r io.Reader, charset encoding.Encoding, maxLine int) *Lines {
	l := &Lines{source: &countingReader{Reader: r}, maxLine: maxLine}
	buffered := bufio.NewReader(l.source)
	start, err := buffered.Peek(4)
	if !errors.Is(err, io.EOF) {
		l.err = err
	}
	var marked encoding.Encoding
	marked, l.width = markedEncoding(start)
	switch {
	case marked != nil:
		r = marked.NewDecoder().Reader(buffered)
	case charset != nil:
		r = charset.NewDecoder().Reader(buffered)
	default:
		r = buffered
	}
	l.scanner = bufio.NewScanner(r)
	l.scanner.Buffer(nil, maxLine)
	l.scanner.Split(splitLines)
	return l
}

// NewParts is NewLines for text whose lines may be of any length, as in JSON.
// Next returns a long line in parts, each of which ends after a comma.
func NewParts(r io.Reader, charset encoding.Encoding, maxPart int) *Lines {
	const usualPart = 32 << 10
	l := NewLines(r, charset, maxPart)
	l.scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		advance, line, err := splitLines(data, atEOF)
		if advance > 0 || len(data) < usualPart || bytes.ContainsRune(data, '\r') {
			return advance, line, err
		}
		if end := bytes.LastIndexByte(data, ',') + 1; end > 0 {
			return end, data[:end], nil
		}
		return 0, nil, nil
	})
	return l
}

// Charset returns the character set with a name, such as windows-1250 or shift_jis.
func Charset(name string) (encoding.Encoding, error) {
	if Fold(name) == "utf8" {
		return encoding.Nop, nil // x/text's decoder would hide the bytes that are not UTF-8
	}
	if e, err := htmlindex.Get(name); err == nil && e != encoding.Replacement {
		return e, nil
	}
	if e, _ := ianaindex.IANA.Encoding(name); e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("the character set %q is unknown; usual ones are windows-1252, windows-1250, windows-1251, macintosh, cp850, shift_jis and gbk", name)
}

// Next returns the next line. It ends in "\n", whatever its line end was,
// unless the text ends without one. After the last line, or a fault, ok is false.
func (l *Lines) Next() (line string, ok bool) {
	if l.err != nil {
		return "", false
	}
	if !l.scanner.Scan() {
		l.err = l.endError()
		return "", false
	}
	if !l.midLine {
		l.Number++
	}
	l.midLine = bytes.HasSuffix(l.scanner.Bytes(), []byte(","))
	// Files that were joined with cat or copy have a mark before each piece, and DOS ends one with ^Z.
	line = strings.TrimRight(strings.TrimLeft(l.scanner.Text(), "\uFEFF"), "\x1A\x00")
	if i := strings.IndexByte(line, '\r'); i >= 0 {
		line = line[:i] + "\n"
	}
	if strings.Contains(line, "\x00") {
		l.err = Errorf(l.Number, "this is binary data, not text")
		return "", false
	}
	if !utf8.ValidString(line) {
		l.Guessed = l.Number
		line, l.err = charmap.Windows1252.NewDecoder().String(line)
	}
	return line, l.err == nil
}

// Err returns the fault that ended the text, if one did.
func (l *Lines) Err() error { return l.err }

func (l *Lines) endError() error {
	switch err := l.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return Errorf(l.Number+1, "%w: a line may have %d MiB", ErrLongLine, l.maxLine>>20)
	case err == nil && l.source.count%l.width != 0:
		return fmt.Errorf("it is UTF-%d, and ends in the middle of a character", 8*l.width)
	default:
		return err
	}
}

// splitLines ends a line after LF, CR, CR LF, or the CR CR LF of a file that was converted twice.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && len(data) < end+3 && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		end++
	case bytes.HasPrefix(data[end:], []byte("\r\r\n")):
		end += 2
	}
	return end + 1, data[:end+1], nil
}

// markedEncoding goes by the byte-order mark, or by the zero bytes of two ASCII
// characters where there is none. The width is that of a code unit.
func markedEncoding(data []byte) (e encoding.Encoding, width int) {
	starts := func(s string) bool { return bytes.HasPrefix(data, []byte(s)) }
	switch {
	case starts("\xEF\xBB\xBF"):
		return encoding.Nop, 1
	case starts("\xFF\xFE\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case starts("\x00\x00\xFE\xFF"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case starts("\xFF\xFE"), len(data) >= 4 && data[0] != 0 && data[1] == 0 && data[2] != 0 && data[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case starts("\xFE\xFF"), len(data) >= 4 && data[0] == 0 && data[1] != 0 && data[2] == 0 && data[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	}
	return nil, 1
}

type countingReader struct {
	io.Reader
	count int
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count += n
	return n, err
}
