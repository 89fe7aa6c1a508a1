package devicefile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// The parser needs about 30 times a text's size, so a long list is parsed in pieces.
const (
	usualPiece = 256 << 10
	maxPiece   = 8 << 20
	// maxWhole is the largest file that is parsed even if it cannot be cut into such pieces.
	maxWhole = 256 << 20
)

var errLongPiece = fmt.Errorf(`a file of more than %d MiB cannot be read in one piece; write valid JSON, or a list in which each device starts a line with "- ", or use CSV`, maxWhole>>20)

// piece is a YAML document that holds some of a file's devices. It starts with
// all that they may refer to: the text above the list, and earlier devices with an anchor.
type piece struct {
	lines []pieceLine
	size  int
	// shared is the size that the piece started with, and sharedItems counts the devices in that.
	shared, sharedItems int
	// itemStart is what comes before the first key of a device, once the list has begun.
	itemStart string
	// inList is set from "devices:" on, other while something else is above it, and afterList below the list.
	inList, other, afterList bool
}

type pieceLine struct {
	text   string
	number int
	// startsItem is set for the first line of a device.
	startsItem bool
}

var (
	devicesKey = regexp.MustCompile(`(?i)^\s*["']?devices["']?\s*:\s*(#.*)?\s*$`)
	listItem   = regexp.MustCompile(`^( *-)(\s|$)`)
	anchor     = regexp.MustCompile(`(^|[-:\[{,])\s*&\S`)
)

// startsItem follows the file's outline, and reports whether a line is the first of a device.
func (c *piece) startsItem(line string) bool {
	content := strings.TrimSpace(line)
	if c.afterList || content == "" || content[0] == '#' {
		return false
	}
	if c.itemStart != "" {
		if strings.TrimSpace(line[:min(len(line), len(c.itemStart))]) == "" {
			return false
		}
		rest, ok := strings.CutPrefix(line, c.itemStart)
		c.afterList = !ok || rest != "" && !strings.ContainsAny(rest[:1], " \t\n")
		return !c.afterList
	}
	if m := listItem.FindStringSubmatch(line); m != nil && (c.inList || !c.other) {
		c.itemStart = m[1]
		return true
	}
	c.inList = devicesKey.MatchString(line)
	c.other = c.other || !strings.HasPrefix(line, "---") && line[0] != '%'
	return false
}

func (c *piece) add(line pieceLine) {
	c.lines = append(c.lines, line)
	c.size += max(len(line.text), 8) // an empty line takes memory too
}

// restart drops the devices that have been read, except those with an anchor.
func (c *piece) restart() {
	all := c.lines
	c.lines, c.size, c.sharedItems = nil, 0, 0
	for start, end := 0, 1; start < len(all); start, end = end, end+1 {
		for end < len(all) && !all[end].startsItem {
			end++
		}
		keep := !all[start].startsItem
		for _, line := range all[start:end] {
			keep = keep || strings.Contains(line.text, "&") && anchor.MatchString(line.text)
		}
		if !keep {
			continue
		}
		for _, line := range all[start:end] {
			c.add(line)
		}
		if all[start].startsItem {
			c.sharedItems++
		}
	}
	c.shared = c.size
}

// items parses the piece, and returns its new devices with the file's line numbers.
func (c *piece) items() ([]*yaml.Node, error) {
	var text strings.Builder
	for _, line := range c.lines {
		text.WriteString(line.text)
	}
	root, err := textfile.YAML(text.String())
	if at, ok := errors.AsType[*textfile.Error](err); ok {
		at.Line = c.fileLine(at.Line)
	}
	if root == nil {
		return nil, err
	}
	c.renumber(root)
	items, err := deviceList(root)
	return items[min(c.sharedItems, len(items)):], err
}

func (c *piece) fileLine(line int) int { return c.lines[min(max(line, 1), len(c.lines))-1].number }

func (c *piece) renumber(n *yaml.Node) {
	n.Line = c.fileLine(n.Line)
	for _, child := range n.Content {
		c.renumber(child)
	}
}
