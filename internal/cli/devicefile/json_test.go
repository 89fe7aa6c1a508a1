package devicefile

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const longCount = 300

// longList returns the items of a list of about a size, with a separator between their keys and after each.
func longList(size int, separator string) string {
	items := make([]string, longCount)
	for i := range items {
		items[i] = fmt.Sprintf(`{"endpoint": "zähler,%d",%s"number": "+1510555%04d"%s}`, i, separator, i, strings.Repeat(" ", size/longCount))
	}
	return strings.Join(items, ","+separator)
}

func TestLongJSONIsReadADeviceAtATime(t *testing.T) {
	oneLine, manyLines := longList(2*usualPiece, ""), longList(2*usualPiece, "\r\n\t")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("[" + oneLine + "]")
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		text     string
		lastLine int
	}{
		"one line":   {"[" + oneLine + "]\n", 1},
		"UTF-16":     {utf16, 1},
		"many lines": {"\uFEFF{\"devices\": [\n" + manyLines + "]}", 2 * longCount},
	} {
		r, err := Open("-", strings.NewReader(c.text), Options{})
		if err != nil {
			t.Fatal(err)
		}
		if !(&pass{Reader: r}).isLongJSON() {
			t.Errorf("%s is parsed whole", name)
		}
		got := readText(c.text, Options{})
		if got.err != nil || len(got.entries) != longCount {
			t.Fatalf("%s: %d devices, %v", name, len(got.entries), got.err)
		}
		if last := got.entries[longCount-1]; last.Line != c.lastLine || last.Device.Endpoint != "zähler,299" || last.Device.Number != "+15105550299" {
			t.Errorf("%s: the last is %v at line %d", name, last.Device, last.Line)
		}
	}
	for text, want := range map[string]string{
		"[" + manyLines + `, {"endpoint": "m",` + "\n" + `"port": "x"}]`: "error: line 601: port",
		"[" + oneLine:          "error: not valid YAML",
		"[" + oneLine + "] []": "error: not valid YAML",
		`{"devices": [` + oneLine + `], "more": 1}`: `error: only "devices" is expected`,
	} {
		readText(text, Options{}).expect(t, text[len(text)-30:], want, "")
	}
}

func TestFlowStyleLongerThanAPieceIsRead(t *testing.T) {
	items := longList(maxPiece+longCount, "")
	for _, text := range []string{"[" + items + "]", "devices: [" + items + ",]"} {
		if got := readText(text, Options{}); got.err != nil || len(got.entries) != longCount {
			t.Errorf("%.20s: %d devices, %v", text, len(got.entries), got.err)
		}
	}
}
