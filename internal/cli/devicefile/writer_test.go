package devicefile

import (
	"encoding/csv"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// marked returns the names of the fields whose comment in device.proto has some words.
func marked(t *testing.T, words string) map[protoreflect.FullName]bool {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), "proto/lwm2msms/v1/device.proto"))
	if err != nil {
		t.Fatal(err)
	}
	names := map[protoreflect.FullName]bool{}
	for _, message := range regexp.MustCompile(`(?ms)^message (\w+) \{\n(.*?)^\}`).FindAllStringSubmatch(string(text), -1) {
		for _, field := range regexp.MustCompile(`((?: *//.*\n)+).* (\w+) = \d+`).FindAllStringSubmatch(message[2], -1) {
			names[protoreflect.FullName("lwm2msms.v1."+message[1]+"."+field[2])] = strings.Contains(field[1], words)
		}
	}
	return names
}

func isSection(f protoreflect.FieldDescriptor) bool {
	return f.Message() != nil && !f.IsMap() && f.Message().ParentFile().Package() != "google.protobuf"
}

func TestFilesHaveEverySettableField(t *testing.T) {
	output, input := marked(t, "Output only"), marked(t, "Input only")
	var visit func(prefix string, m protoreflect.MessageDescriptor)
	visit = func(prefix string, m protoreflect.MessageDescriptor) {
		for i := range m.Fields().Len() {
			f := m.Fields().Get(i)
			path := prefix + string(f.Name())
			switch at := slices.IndexFunc(Fields, func(f Field) bool { return f.Path() == path }); {
			case output[f.FullName()]:
			case isSection(f):
				visit(path+".", f.Message())
			case at < 0:
				t.Errorf("%s can be set, and device files lack it: add it to Fields and to docs/reference/device-files.md", path)
			case input[f.FullName()] != (Fields[at].kind == secret):
				t.Errorf("%s must be of the kind secret exactly if it is input only", path)
			}
		}
	}
	visit("", (&pb.Device{}).ProtoReflect().Descriptor())
}

var awkward = []string{
	"=", "+", "-", "@", "'", "''", `"`, " ", "\u00A0", "\u200E", "\uFEFF", "\u2028", "#", "# ", ",", ";", "|", ":", ": ", `\`, "0", "007", "1", "15105550101", ".5", "e+10", "E5",
	"Total", "NULL", "N/A", "#N/A", "none", "unknown", "endpoint", "true", "~", "&a", "*a", "!", "[", "{", "```", "“", "ä", "水", "😀", `="1"`, "m", "tel:",
}

// deviceMaker makes devices as the gateway returns them. It goes by reflection, so that it sets a new field too.
type deviceMaker struct {
	*rand.Rand
	output, input map[protoreflect.FullName]bool
}

func (m deviceMaker) text() (s string) {
	for range 1 + m.IntN(4) {
		s += awkward[m.IntN(len(awkward))]
	}
	return s
}

func (m deviceMaker) device() *pb.Device {
	d := &pb.Device{}
	m.fill(d.ProtoReflect())
	d.Endpoint, d.Binding = m.text(), []string{"U", "UQ", "US", "UQS", "S", "SQ"}[m.IntN(6)]
	if d.Number == "" && d.Binding[0] == 'S' {
		d.Number = "4000"
	}
	if d.Security.GetMode() == nil || d.Security.GetNone() != nil {
		d.Security = nil
	}
	return d
}

func (m deviceMaker) fill(message protoreflect.Message) {
	fields := message.Descriptor().Fields()
	for _, i := range m.Perm(fields.Len()) {
		switch f := fields.Get(i); {
		case m.output[f.FullName()], m.input[f.FullName()], m.IntN(3) == 0:
		case f.IsMap():
			for range 1 + m.IntN(3) {
				key := protoreflect.ValueOfString(strings.ReplaceAll(m.text(), "=", "x")).MapKey()
				message.Mutable(f).Map().Set(key, protoreflect.ValueOfString([]string{"", m.text(), m.text()}[m.IntN(3)]))
			}
		case f.IsList():
			for range 1 + m.IntN(2) {
				message.Mutable(f).List().Append(m.value(f))
			}
		case isSection(f):
			m.fill(message.Mutable(f).Message())
		default:
			message.Set(f, m.value(f))
		}
	}
}

func (m deviceMaker) value(f protoreflect.FieldDescriptor) protoreflect.Value {
	switch f.Kind() {
	case protoreflect.BoolKind:
		return protoreflect.ValueOf(true)
	case protoreflect.Uint32Kind:
		return protoreflect.ValueOf(m.Uint32N(16))
	case protoreflect.EnumKind:
		return protoreflect.ValueOf(f.Enum().Values().Get(1 + m.IntN(f.Enum().Values().Len()-1)).Number())
	case protoreflect.BytesKind:
		return protoreflect.ValueOf([][]byte{{0}, {0, 1}, {0x1E, 0x10}, {0xB2, 2, 3}}[m.IntN(4)])
	case protoreflect.MessageKind:
		unit := []time.Duration{time.Nanosecond, time.Microsecond, time.Second, time.Minute, 24 * time.Hour}[m.IntN(5)]
		return protoreflect.ValueOf(durationpb.New(time.Duration(m.IntN(300)) * unit).ProtoReflect())
	}
	switch f.Name() {
	case "number":
		return protoreflect.ValueOf(fmt.Sprintf("+1510555%04d", m.IntN(10000)))
	case "iccid":
		return protoreflect.ValueOf(fmt.Sprintf("89%017d", m.Int64N(1e17)))
	case "imsi", "imei":
		return protoreflect.ValueOf(fmt.Sprintf("%015d", m.Int64N(1e15)))
	case "bearers":
		return protoreflect.ValueOf([]string{"at-2", "-", "null", "1.5", "+1", "007"}[m.IntN(6)])
	}
	return protoreflect.ValueOf(m.text())
}

func export(t *testing.T, newWriter func(io.Writer) Writer, devices ...*pb.Device) string {
	t.Helper()
	var out strings.Builder
	w := newWriter(&out)
	for _, d := range devices {
		if err := w.Write(d); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

var writers = map[string]func(io.Writer) Writer{"CSV": NewCSVWriter, "YAML": NewYAMLWriter}

func TestExportReadsBackToTheSameDevices(t *testing.T) {
	maker := deviceMaker{rand.New(rand.NewPCG(1, 18)), marked(t, "Output only"), marked(t, "Input only")}
	fleet := make([]*pb.Device, testenv.Scale(2000, 200_000))
	for i := range fleet {
		fleet[i] = maker.device()
	}
	for format, newWriter := range writers {
		got := readText(export(t, newWriter, fleet...), Options{})
		if got.err != nil || got.notes != "" || len(got.entries) != len(fleet) {
			t.Fatalf("%s: %d devices, %v\n%s", format, len(got.entries), got.err, got.notes)
		}
		for i, d := range got.devices() {
			if !proto.Equal(d, fleet[i]) {
				t.Fatalf("%v\ncame back from\n%s\nas\n%v", fleet[i], export(t, newWriter, fleet[i]), d)
			}
		}
	}
}

func TestExportHoldsNoKeyAndNoFormula(t *testing.T) {
	for _, f := range Fields {
		d := &pb.Device{Endpoint: "=cmd()", Number: "+15105550101", Labels: map[string]string{"@a": "1"}}
		if f.kind != secret {
			continue
		}
		if err := f.Set(d, "7a7a7a7a"); err != nil {
			t.Fatal(err)
		}
		for format, newWriter := range writers {
			if text := export(t, newWriter, d); strings.Contains(text, "7a7a") || strings.Contains(text, "zzzz") {
				t.Errorf("%s is in the %s:\n%s", f.Name, format, text)
			}
		}
		rows, err := csv.NewReader(strings.NewReader(export(t, NewCSVWriter, d))).ReadAll()
		if err != nil || slices.ContainsFunc(rows[1], func(cell string) bool { return strings.IndexAny(cell, "=+-@") == 0 }) {
			t.Errorf("%q, %v", rows, err)
		}
	}
}

func TestManualListsEveryField(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs/reference/device-files.md"))
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range Fields {
		if _, key, _ := strings.Cut(f.Name, "."); !strings.Contains(string(page), "`"+f.Name+"`") && (key == "" || !strings.Contains(string(page), "`"+key+"`")) {
			t.Errorf("docs/reference/device-files.md lacks %s", f.Name)
		}
	}
}
