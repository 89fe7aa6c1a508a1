package devicefile

import (
	"encoding/json"
	"errors"
	"io"

	"go.yaml.in/yaml/v3"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// JSON is YAML, and a short file is read as that. A long one is cut into its
// devices first, so that the YAML parser holds only one at a time.

// isLongJSON reports whether the file is long, and is a JSON list of devices and nothing else.
func (p *pass) isLongJSON() bool {
	return p.source.content.Size() > usualPiece && p.newJSONText().eachDevice(func([]byte, int) bool { return true })
}

func (p *pass) readJSON() {
	text := p.newJSONText()
	p.lines = text.lines
	whole := text.eachDevice(func(device []byte, line int) bool {
		item, err := textfile.YAML(string(device))
		if at, ok := errors.AsType[*textfile.Error](err); ok {
			p.endAt(at.Line+line-1, at.Err)
		} else if item != nil {
			moveDown(item, line-1)
			p.readItem(item)
		}
		return !p.ended
	})
	if !whole && !p.ended {
		p.endAt(p.lines.Number, errors.New("it cannot be read from here on; has it changed meanwhile?"))
	}
}

func moveDown(n *yaml.Node, lines int) {
	n.Line += lines
	for _, child := range n.Content {
		moveDown(child, lines)
	}
}

// jsonText is a file's text as an io.Reader that remembers where its lines start.
type jsonText struct {
	lines *textfile.Lines
	// rest is what has not been read of the text up to the offset end.
	rest string
	end  int64
	// starts holds the parts of lines that lineAt may yet be asked about.
	starts []partStart
}

type partStart struct {
	offset int64
	line   int
}

func (p *pass) newJSONText() *jsonText {
	return &jsonText{lines: textfile.NewParts(p.source.fromStart(), p.charset, maxPiece)}
}

func (t *jsonText) Read(buffer []byte) (int, error) {
	for t.rest == "" {
		part, ok := t.lines.Next()
		if !ok {
			return 0, io.EOF
		}
		if len(t.starts) > maxPiece {
			return 0, errLongPiece
		}
		t.starts = append(t.starts, partStart{t.end, t.lines.Number})
		t.rest = part
		t.end += int64(len(part))
	}
	n := copy(buffer, t.rest)
	t.rest = t.rest[n:]
	return n, nil
}

// lineAt returns the line of an offset that is past all those that it was asked about before.
func (t *jsonText) lineAt(offset int64) int {
	for len(t.starts) > 1 && t.starts[1].offset <= offset {
		t.starts = t.starts[1:]
	}
	return t.starts[0].line
}

// eachDevice visits the items of an array, which stands alone or under the only key "devices",
// with their first lines. It reports whether it came to the end of a text that has that form.
func (t *jsonText) eachDevice(visit func(device []byte, line int) bool) (whole bool) {
	decoder := json.NewDecoder(t)
	next := func() json.Token {
		token, _ := decoder.Token() // after a fault it is nil, which no caller expects
		return token
	}
	start := next()
	wrapped := start == json.Delim('{')
	if wrapped {
		if key, _ := next().(string); textfile.Fold(key) != "devices" {
			return false
		}
		start = next()
	}
	if start != json.Delim('[') {
		return false
	}
	for decoder.More() {
		var device json.RawMessage
		if err := decoder.Decode(&device); err != nil || len(device) > maxPiece {
			return false
		}
		if goOn := visit(device, t.lineAt(decoder.InputOffset()-int64(len(device)))); !goOn {
			return false
		}
	}
	if next() != json.Delim(']') || wrapped && next() != json.Delim('}') {
		return false
	}
	_, err := decoder.Token()
	return errors.Is(err, io.EOF) && t.lines.Err() == nil
}
