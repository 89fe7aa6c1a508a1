package devicefile

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Options say how to read a file that does not say so itself.
type Options struct {
	// Columns holds FIELD=HEADING for each column whose heading is not the field's name.
	Columns []string
	// Labels keeps the columns that give no field as labels.
	Labels bool
	// Charset names the character set of a file that is not Unicode.
	Charset string
	// Sheet names the sheet of a workbook.
	Sheet string
	// SkipWithoutNumber passes over the devices that need a number and have none.
	SkipWithoutNumber bool
	// Partial is for a file that adds to stored devices: each needs only its endpoint.
	Partial bool
}

// Entry is one device of a file.
type Entry struct {
	Device *pb.Device
	// Line is where the device starts. In a workbook it is the row.
	Line int
	// Given holds the Path of each field for which the file has a value, even
	// a "no" or a 0, and "security" if the device has any.
	Given []string
}

// Reader reads the devices of one file. It keeps nothing for each device, so
// it does not notice one that is given twice.
type Reader struct {
	name    string
	options Options
	chosen  []choice
	charset encoding.Encoding
	source  *source
	// book is nil for a text file.
	book *workbook
	// sheet is the name of the sheet that is read.
	sheet string
	notes []string
}

// Open opens the file at path, or stdin if path is "-".
func Open(path string, stdin io.Reader, o Options) (_ *Reader, err error) {
	r := &Reader{name: path, options: o}
	if path == "-" {
		r.name = "standard input"
	}
	if r.chosen, err = parseChoices(o.Columns); err != nil {
		return nil, err
	}
	if o.Charset != "" {
		if r.charset, err = textfile.Charset(o.Charset); err != nil {
			return nil, err
		}
	}
	if r.source, err = openSource(r.name, path, stdin); err != nil {
		return nil, err
	}
	if err := r.recognize(); err != nil {
		return nil, errors.Join(textfile.In(r.name, err), r.Close())
	}
	return r, nil
}

var markup = regexp.MustCompile(`(?i)\A(\x{FEFF})?\s*<(\?xml|!doctype|html|table|meta)\b`)

// recognize opens a workbook, and names the kinds of file that cannot be read.
// It goes by the content, since portals give the ending .xls to anything.
func (r *Reader) recognize() (err error) {
	const saveAs = `; save it as .xlsx or as "CSV UTF-8"`
	first, err := io.ReadAll(io.LimitReader(r.source.fromStart(), 512))
	switch start := string(first); {
	case err != nil:
		return err
	case strings.HasPrefix(start, "PK\x03\x04"):
		r.book, err = openWorkbook(r.source.fromStart())
		return err
	case strings.HasPrefix(start, "\xD0\xCF\x11\xE0"):
		return errors.New("this is an old .xls workbook, or a workbook with a password" + saveAs + ", without a password")
	case strings.HasPrefix(start, "\x1F\x8B"):
		return errors.New("this is compressed with gzip; unpack it first")
	case strings.HasPrefix(start, "%PDF-"):
		return errors.New("this is a PDF document; export the list as CSV or .xlsx")
	case markup.MatchString(start):
		return errors.New("this is a web page or XML; open it in a spreadsheet program" + saveAs)
	case r.options.Sheet != "":
		return errors.New("--sheet is for a workbook, and this is a text file")
	}
	return nil
}

// Devices reads the file from its start. It yields each device that has no
// fault, and last an error that joins the faults, if there are any.
func (r *Reader) Devices() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		p := &pass{Reader: r, yield: yield}
		switch {
		case r.book != nil:
			p.readWorkbook()
		case r.isYAML():
			p.readYAML()
		default:
			p.readCSV()
		}
		p.finish()
	}
}

var looksLikeYAML = regexp.MustCompile(`(?mi)\A\s*[\[{]|^\s*devices\s*:\s*($|[\[#])|^\s*-\s+\{?\s*\w+:[\s\x{A0}]`)

// isYAML goes by the file's name, or by its content where the name does not tell.
func (r *Reader) isYAML() bool {
	switch strings.ToLower(filepath.Ext(r.name)) {
	case ".yaml", ".yml", ".json":
		return true
	case ".csv":
		return false
	}
	var start strings.Builder
	lines := textfile.NewLines(io.LimitReader(r.source.fromStart(), 1<<16), r.charset, maxRow)
	for line, ok := lines.Next(); ok; line, ok = lines.Next() {
		start.WriteString(withoutFence(line))
	}
	return looksLikeYAML.MatchString(start.String())
}

var fence = regexp.MustCompile("^```\\w*\\s*$")

// withoutFence empties a line that was copied from a page with the example that it enclosed.
func withoutFence(line string) string {
	if strings.HasPrefix(line, "```") && fence.MatchString(line) {
		return "\n"
	}
	return line
}

// Notes tells what the last reading passed over or guessed.
func (r *Reader) Notes() []string { return r.notes }

// At puts the file's name and a line before err.
func (r *Reader) At(line int, err error) error {
	return fmt.Errorf("%s, %s: %w", r.title(), r.place(line), err)
}

func (r *Reader) title() string {
	if r.sheet != "" {
		return fmt.Sprintf("%s, sheet %q", r.name, r.sheet)
	}
	return r.name
}

func (r *Reader) place(line int) string {
	if r.book != nil {
		return fmt.Sprint("row ", line)
	}
	return fmt.Sprint("line ", line)
}

// Close releases the file.
func (r *Reader) Close() error {
	if r.book != nil {
		return errors.Join(r.book.file.Close(), r.source.close())
	}
	return r.source.close()
}
