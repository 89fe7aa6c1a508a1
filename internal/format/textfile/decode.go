package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime/debug"
	"strings"
)

// maxSize keeps a wrong path, such as a device's, from filling the memory.
const maxSize = 256 << 20

// Error is a fault at one line of a file.
type Error struct {
	// Line counts from 1.
	Line int
	Err  error
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }

func (e *Error) Unwrap() error { return e.Err }

// Errorf returns an *Error.
func Errorf(line int, format string, args ...any) error {
	return &Error{line, fmt.Errorf(format, args...)}
}

// In puts a file's name before err, or before each error that err joins.
func In(name string, err error) error {
	switch e := err.(type) { //nolint:errorlint // only the outermost error is to be taken apart
	case nil:
		return nil
	case interface{ Unwrap() []error }:
		var each []error
		for _, inner := range e.Unwrap() {
			each = append(each, In(name, inner))
		}
		return errors.Join(each...)
	case *Error:
		return fmt.Errorf("%s, %w", name, err)
	}
	return fmt.Errorf("%s: %w", name, err)
}

// ReadFile returns the text of a file; see Decode.
func ReadFile(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return Read(path, f)
}

// Read returns the text that r holds; see Decode. Errors call it by name.
func Read(name string, r io.Reader) (string, error) {
	data, err := readAll(name, r)
	if err != nil {
		return "", err
	}
	text, err := Decode(data)
	return text, In(name, err)
}

// ReadLog is Read for a capture of a serial line, which may hold any noise.
func ReadLog(name string, r io.Reader) (string, error) {
	data, err := readAll(name, r)
	if text, noise := Decode(data); noise == nil {
		return text, err
	}
	return lineEnds.Replace(strings.ToValidUTF8(strings.ReplaceAll(string(data), "\x00", ""), "?")), err
}

func readAll(name string, r io.Reader) ([]byte, error) {
	// A text is copied several times, so under a limit on memory it may take only a part of that.
	limit := min(maxSize, max(debug.SetMemoryLimit(-1)/6, 16<<20))
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, limit>>20)
	}
	return data, err
}

// ReadSecret returns the text of a file without the line ends that close it.
func ReadSecret(path string) (string, error) {
	text, err := ReadFile(path)
	return strings.TrimRight(text, "\n"), err
}

// fenced matches a file that was copied from a page together with its code fence.
var fenced = regexp.MustCompile("(?s)\\A```\\w*(\n.*\n)```\\s*\\z")

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns data as UTF-8 with "\n" for every line end and no byte-order
// mark. It takes UTF-8, UTF-16 and UTF-32. Text in a legacy code page is
// refused, because nothing in it says which page it is.
func Decode(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xD0\xCF\x11\xE0")) {
		return "", errors.New(`this is a workbook or an archive, not text; save it as "CSV UTF-8"`)
	}
	var text strings.Builder
	lines := NewLines(bytes.NewReader(data), nil, 2*maxSize)
	for line, ok := lines.Next(); ok; line, ok = lines.Next() {
		if lines.Guessed != 0 {
			return "", Errorf(lines.Number, `a character is in a legacy code page, and the file does not say which; save it as UTF-8 (in Excel, "CSV UTF-8")`)
		}
		text.WriteString(strings.ReplaceAll(line, "\uFEFF", ""))
	}
	if err := lines.Err(); err != nil {
		return "", err
	}
	return fenced.ReplaceAllString(text.String(), "$1"), nil
}
