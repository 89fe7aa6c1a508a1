package devicefile

import (
	"bufio"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/sheet"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Writer writes devices without their keys, in a form that a Reader reads back.
type Writer interface {
	Write(*pb.Device) error
	// Flush ends the file.
	Flush() error
}

// written holds the fields that are no secret, each with the steps to its value in a device.
var written = func() (all []writtenField) {
	for i := range Fields {
		w := writtenField{Field: &Fields[i]}
		message := (&pb.Device{}).ProtoReflect().Descriptor()
		for name := range strings.SplitSeq(w.Path(), ".") {
			step := message.Fields().ByName(protoreflect.Name(name))
			w.steps = append(w.steps, step)
			message = step.Message()
		}
		if w.kind != secret {
			all = append(all, w)
		}
	}
	return all
}()

type writtenField struct {
	*Field
	steps []protoreflect.FieldDescriptor
}

// text returns the field's value in a device, or "" if that is the default.
func (f writtenField) text(d *pb.Device) string {
	if f.Field == numberField && lacksNumber(d) {
		return unknownNumber
	}
	value := protoreflect.ValueOfMessage(d.ProtoReflect())
	for _, step := range f.steps {
		if !value.Message().Has(step) {
			return ""
		}
		value = value.Message().Get(step)
	}
	last := f.steps[len(f.steps)-1]
	switch {
	case f.Field == labelsField:
		return labelsText(d.Labels)
	case last.IsList():
		each := make([]string, value.List().Len())
		for i := range each {
			each[i] = valueText(last, value.List().Get(i))
		}
		return strings.Join(each, " ")
	}
	return valueText(last, value)
}

func valueText(f protoreflect.FieldDescriptor, value protoreflect.Value) string {
	switch v := value.Interface().(type) {
	case []byte:
		return hex.EncodeToString(v)
	case protoreflect.EnumNumber:
		if known := f.Enum().Values().ByNumber(v); known != nil {
			_, name, _ := strings.Cut(strings.ToLower(string(known.Name())), "_")
			return strings.ReplaceAll(strings.Replace(name, "triple_", "3", 1), "_", "-")
		}
	case protoreflect.Message:
		if d, ok := v.Interface().(*durationpb.Duration); ok {
			return textfile.FormatDuration(d.AsDuration())
		}
		if mode := v.WhichOneof(v.Descriptor().Oneofs().ByName("mode")); mode != nil {
			return string(mode.Name())
		}
		return ""
	}
	return value.String()
}

type csvWriter struct {
	sheet *sheet.Writer
	row   []string
}

// NewCSVWriter returns a Writer of CSV, with a column for each field that is no secret.
func NewCSVWriter(w io.Writer) Writer {
	c := &csvWriter{sheet.NewWriter(w), make([]string, len(written))}
	for i, f := range written {
		c.row[i] = f.Name
	}
	_ = c.sheet.Write(c.row...) // Flush returns the error again
	return c
}

func (c *csvWriter) Write(d *pb.Device) error {
	for i, f := range written {
		c.row[i] = exactCell(f.text(d))
	}
	return c.sheet.Write(c.row...)
}

func (c *csvWriter) Flush() error { return c.sheet.Flush() }

type yamlWriter struct {
	out     *bufio.Writer
	started bool
}

// NewYAMLWriter returns a Writer of YAML, which leaves out the fields that have their default.
func NewYAMLWriter(w io.Writer) Writer { return &yamlWriter{out: bufio.NewWriter(w)} }

func (y *yamlWriter) Write(d *pb.Device) error {
	var b strings.Builder
	if !y.started {
		b.WriteString("devices:\n")
	}
	y.started = true
	indent, section := "  - ", ""
	for _, f := range written {
		text := f.text(d)
		if text == "" {
			continue
		}
		switch within, key, nested := strings.Cut(f.Name, "."); {
		case f.Field == labelsField:
			b.WriteString("    labels:\n")
			for _, key := range slices.Sorted(maps.Keys(d.Labels)) {
				fmt.Fprintf(&b, "      %s: %s\n", yamlString(key), yamlString(d.Labels[key]))
			}
		case nested:
			if within != section {
				fmt.Fprintf(&b, "    %s:\n", within)
			}
			section = within
			fmt.Fprintf(&b, "      %s: %s\n", key, f.yamlValue(text))
		default:
			fmt.Fprintf(&b, "%s%s: %s\n", indent, f.Name, f.yamlValue(text))
		}
		indent = "    "
	}
	_, err := y.out.WriteString(b.String())
	return err
}

func (y *yamlWriter) Flush() error {
	if !y.started {
		_, _ = y.out.WriteString("devices: []\n") // Flush returns the error again
	}
	return y.out.Flush()
}

func (f writtenField) yamlValue(text string) string {
	switch kind := f.steps[len(f.steps)-1].Kind(); {
	case kind == protoreflect.BoolKind, kind == protoreflect.Uint32Kind:
		return text
	case f.kind == list:
		each := strings.Fields(text)
		for i, item := range each {
			each[i] = yamlString(item)
		}
		return "[" + strings.Join(each, ", ") + "]"
	case text != textfile.Trim(text), scientific.MatchString(text):
		return "!!str " + strconv.Quote(text)
	}
	return yamlString(text)
}

var (
	yamlWord    = regexp.MustCompile(`^[A-Za-z][\w.-]*$|^\d+[dhms]$`)
	yamlKeyword = regexp.MustCompile(`(?i)^(y|n|yes|no|on|off|true|false|null)$`)
)

// yamlString writes text so that any YAML parser takes it for a string. Go's escapes are all YAML's too.
func yamlString(text string) string {
	if yamlWord.MatchString(text) && !yamlKeyword.MatchString(text) {
		return text
	}
	return strconv.Quote(text)
}
