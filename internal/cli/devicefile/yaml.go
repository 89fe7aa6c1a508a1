package devicefile

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

var sections = []string{"dtls", "oscore", "secured_packet", "pfod"}

func (p *pass) readYAML() {
	if len(p.chosen) > 0 {
		p.fault(errors.New("--column is for CSV files and workbooks, and this is YAML"))
		return
	}
	if p.isLongJSON() {
		p.readJSON()
		return
	}
	limit := maxPiece
	if p.source.content.Size() <= maxWhole {
		limit = math.MaxInt
	}
	p.lines = textfile.NewLines(p.source.fromStart(), p.charset, limit)
	var c piece
	for line, ok := p.lines.Next(); ok && !p.ended; line, ok = p.lines.Next() {
		line = withoutFence(line)
		startsItem := c.startsItem(line)
		// A piece that shares much must be long, or the shared text is parsed too often.
		if startsItem && c.size-c.shared > max(usualPiece, c.shared/4) {
			p.readPiece(&c)
			c.restart()
		}
		c.add(pieceLine{line, p.lines.Number, startsItem})
		if c.size > limit {
			p.endAt(p.lines.Number, errLongPiece)
		}
	}
	switch err := p.lines.Err(); {
	case p.ended:
	case errors.Is(err, textfile.ErrLongLine):
		p.endAt(p.lines.Number+1, errLongPiece)
	case err != nil:
		p.fault(err)
	default:
		p.readPiece(&c)
	}
}

func (p *pass) readPiece(c *piece) {
	items, err := c.items()
	if err != nil {
		p.fault(err)
		p.ended = true
	}
	for _, item := range items {
		p.readItem(item)
	}
}

func (p *pass) readItem(item *yaml.Node) {
	d := newDraft(item.Line)
	if !p.ended && !textfile.IsNull(item) && p.readMapping(d, "", item) && !p.skipWithoutNumber(d) {
		p.add(d)
	}
}

// deviceList returns the items under "devices", or of a list that stands alone.
func deviceList(list *yaml.Node) ([]*yaml.Node, error) {
	if list.Kind == yaml.MappingNode {
		pairs, err := textfile.Pairs(list)
		if err != nil {
			return nil, err
		}
		for _, p := range pairs {
			if textfile.Fold(p.Key) == "devices" {
				list = p.Value
			} else if p.Value.Anchor == "" { // one with an anchor holds values that devices share
				return nil, textfile.Errorf(p.Line, `only "devices" is expected at the top, with a list of devices under it`)
			}
		}
	}
	if list.Kind != yaml.SequenceNode && !textfile.IsNull(list) {
		return nil, textfile.Errorf(list.Line, `a list of devices is expected, each starting with "- endpoint: NAME"`)
	}
	return list.Content, nil
}

// readMapping fills d from a device's mapping, or from that of one of its
// sections, and reports whether it found no fault.
func (p *pass) readMapping(d *draft, section string, n *yaml.Node) (ok bool) {
	pairs, err := textfile.Pairs(n)
	if err != nil {
		p.fault(err)
		return false
	}
	ok = true
	for _, pair := range pairs {
		name := textfile.Fold(section + pair.Key)
		inner := slices.IndexFunc(sections, func(s string) bool { return textfile.Fold(s) == name })
		switch field := fieldsByName[name]; {
		case field == labelsField && pair.Value.Kind == yaml.MappingNode:
			ok = p.readLabels(d, pair.Value) && ok
		case field != nil:
			ok = p.faultAt(pair.Line, d.setFromNode(field, pair.Value)) && ok
		case inner < 0 || section != "":
			ok = p.faultAt(pair.Line, unknownKey(section, pair.Key))
		default:
			if err := setMode(d.Device, name); err != nil {
				ok = p.faultAt(pair.Line, fmt.Errorf("%s %w", sections[inner], err))
			} else if !textfile.IsNull(pair.Value) {
				ok = p.readMapping(d, sections[inner], pair.Value) && ok
			}
		}
	}
	return ok
}

func (p *pass) readLabels(d *draft, n *yaml.Node) (ok bool) {
	pairs, err := textfile.ExactPairs(n)
	if err != nil {
		p.fault(err)
		return false
	}
	for _, pair := range pairs {
		value, err := textfile.Scalar(pair.Value)
		if err == nil {
			err = addLabel(d.Device, pair.Key, value)
		}
		if err != nil {
			return p.faultAt(pair.Line, fmt.Errorf("a label %w", err))
		}
		d.give(labelsField)
	}
	return true
}

func (d *draft) setFromNode(field *Field, n *yaml.Node) error {
	nodes := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode && field.kind == list {
		nodes = n.Content
	}
	exact := n.Style&yaml.TaggedStyle != 0 && n.Tag == "!!str"
	values := make([]string, len(nodes))
	for i, node := range nodes {
		value, err := textfile.Scalar(node)
		if err != nil {
			return fmt.Errorf("%s %w", field.Name, err)
		}
		if field.kind != secret && !exact { // a password in quotes keeps its spaces
			value = textfile.Trim(value)
		}
		values[i] = value
	}
	return d.set(field, strings.Join(values, " "), exact)
}

// unknownKey does not quote the key: with its colon forgotten, it holds its value too.
func unknownKey(section, key string) error {
	if meant := suggest(section + key); meant != "" {
		return fmt.Errorf("unknown key; did you mean %q?", strings.TrimPrefix(meant, section+"."))
	}
	if meant := textfile.Suggest(key, sections); meant != "" && section == "" {
		return fmt.Errorf("unknown key; did you mean %q?", meant)
	}
	var known []string
	for _, f := range Fields {
		if rest, ok := strings.CutPrefix(f.Name, section+"."); ok || section == "" && !strings.Contains(f.Name, ".") {
			known = append(known, rest)
		}
	}
	if section == "" {
		known = append(known, sections...)
	}
	return fmt.Errorf("unknown key; here go %s", strings.Join(known, ", "))
}
