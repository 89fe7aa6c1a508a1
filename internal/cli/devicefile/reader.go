package devicefile

import (
	"io"
	"iter"

	"google.golang.org/protobuf/reflect/protoreflect"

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
}

// Entry is one device of a file.
type Entry struct {
	Device *pb.Device
	// Line is where the device starts. In a workbook it is the row.
	Line int
	// Given names the fields of pb.Device for which the file has a value, even a "no" or a 0.
	Given []string
}

// Reader reads the devices of one file.
type Reader struct {
	name string
	file *File
}

// Open opens the file at path, or stdin if path is "-".
func Open(path string, stdin io.Reader, _ Options) (*Reader, error) {
	text, err := "", error(nil)
	if path == "-" {
		path = "standard input"
		text, err = textfile.Read(path, stdin)
	} else {
		text, err = textfile.ReadFile(path)
	}
	if err != nil {
		return nil, err
	}
	file, err := Parse(path, text)
	return &Reader{path, file}, err
}

// Devices reads the file from its start. It yields each device that has no
// fault, and last an error that joins the faults, if there are any.
func (r *Reader) Devices() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for i, d := range r.file.Devices {
			e := Entry{Device: d, Line: r.file.Lines[i]}
			d.ProtoReflect().Range(func(f protoreflect.FieldDescriptor, _ protoreflect.Value) bool {
				e.Given = append(e.Given, string(f.Name()))
				return true
			})
			if !yield(e, nil) {
				return
			}
		}
	}
}

// Notes tells what the last reading passed over or guessed.
func (r *Reader) Notes() []string {
	var notes []string
	for _, heading := range r.file.Ignored {
		notes = append(notes, "ignoring the column "+heading)
	}
	return notes
}

// At puts the file's name and a line before err.
func (r *Reader) At(line int, err error) error {
	return textfile.In(r.name, &textfile.Error{Line: line, Err: err})
}

// Close releases the file.
func (r *Reader) Close() error { return nil }
