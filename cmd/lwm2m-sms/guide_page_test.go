//go:build unix

package main

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// step is a command of a page in the manual, or a file that the page shows.
//
// In a "console" block, a command follows "$ ", and goes on after a line that
// ends with a backslash. The lines below it are what it prints. A block whose
// fence says title="NAME" is a file. Every other block is only for reading.
type step struct {
	line    int
	command string
	file    string
	text    string // the command's output, or the file's content
}

var fence = regexp.MustCompile("^( *)```(\\S*)(?: title=\"(.+)\")?")

func parseGuide(page string) (steps []step, err error) {
	var opening []string
	var number, first int
	for line := range strings.Lines(page) {
		number++
		if found := fence.FindStringSubmatch(line); found != nil {
			if opening != nil {
				opening = nil
				continue
			}
			opening = found
			first = len(steps)
			if name := found[3]; name != "" {
				steps = append(steps, step{line: number, file: name})
			}
			continue
		}
		if opening == nil || opening[2] != "console" && opening[3] == "" {
			continue
		}
		line = strings.TrimPrefix(line, opening[1])
		last := len(steps) - 1
		switch {
		case opening[2] == "console" && strings.HasPrefix(line, "$ "):
			steps = append(steps, step{line: number, command: line[2:]})
		case last < first:
			return nil, fmt.Errorf("line %d: a console block must begin with \"$ \"", number)
		case strings.HasSuffix(steps[last].command, "\\\n"):
			steps[last].command += line
		default:
			steps[last].text += line
		}
	}
	return steps, nil
}

func (s step) inBackground() bool { return regexp.MustCompile(`&\s*(#.*)?\n$`).MatchString(s.command) }

// mustFail reports whether the command's comment says that it fails.
func (s step) mustFail() bool { return regexp.MustCompile(` # .*\bfails\b`).MatchString(s.command) }

// mayRepeat reports whether the command only looks, or its comment says "until".
// Such a command is repeated until the gateway has come as far as the page.
func (s step) mayRepeat() bool {
	return regexp.MustCompile(`^lwm2m-sms (status|events|usage|\w+ (list|show|export))\b| # .*\buntil\b`).MatchString(s.command)
}

// varying are the parts of an output that differ from run to run, and what stands for each.
var varying = []struct {
	pattern *regexp.Regexp
	name    string
}{
	{regexp.MustCompile(`(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d| UTC)?`), "TIME"},
	{regexp.MustCompile(`\b20\d\d-\d\d(-\d\d)?\b`), "DATE"},
	{regexp.MustCompile(`\b(\d+(\.\d+)?(ms|µs|s|m|h|d))+\b`), "DURATION"},
	{regexp.MustCompile(`[ \t]+`), " "},
	{regexp.MustCompile(`(?m)^ | $`), ""},
	{regexp.MustCompile(`\n+`), "\n"},
}

func steady(text string) string {
	text += "\n"
	for _, v := range varying {
		text = v.pattern.ReplaceAllString(text, v.name)
	}
	return strings.TrimPrefix(text, "\n")
}

// shows reports whether a page's text stands for an output. Three dots stand for
// any text within a line, and on a line of their own for any number of lines.
func shows(text, output string) bool {
	var pattern strings.Builder
	for line := range strings.Lines(steady(text)) {
		if line == "...\n" {
			pattern.WriteString(`(.*\n)*`)
		} else {
			pattern.WriteString(strings.ReplaceAll(regexp.QuoteMeta(line), `\.\.\.`, `.*`))
		}
	}
	return regexp.MustCompile("^" + pattern.String() + "$").MatchString(steady(output))
}

func TestGuideOutputIsComparedButForWhatVaries(t *testing.T) {
	for _, c := range []struct {
		text, output string
		want         bool
	}{
		{"12:00:01  sent   after 1.5s\n", "23:59:59 sent after 2m3s\n", true},
		{"at 2026-01-02T03:04:05Z\n", "at 2027-11-12T13:14:15.678+01:00", true},
		{"a\n...\nz\n", "a\nb\nc\nz\n", true},
		{"a\n...\nz\n", "a\nz\n", true},
		{"token ...\n", "token 5f3a\n", true},
		{"token ...\n", "token 5f3a\nmore\n", false},
		{"2 SMS\n", "3 SMS\n", false},
		{"a\nb\n", "b\na\n", false},
		{"a\n", "", false},
		{"", "a warning\n", false},
	} {
		if got := shows(c.text, c.output); got != c.want {
			t.Errorf("shows(%q, %q) = %v", c.text, c.output, got)
		}
	}
}
