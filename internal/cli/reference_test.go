package cli

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// The reference is made from the grammar that --help prints. Only its files are shipped, so this code is a test's.

var update = flag.Bool("update", false, "write the files of docs/reference")

func TestReferenceIsCurrent(t *testing.T) {
	r := newReference(newParser(&console{}).Model.Node)
	dir := filepath.Join(testenv.Root(t), "docs", "reference")
	for name, want := range map[string]string{"commands.md": r.commandsPage(), "settings.md": r.settingsPage(), "lwm2m-sms.1": r.manPage()} {
		path := filepath.Join(dir, name)
		if *update {
			if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		got, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		if strings.ReplaceAll(string(got), "\r\n", "\n") != want {
			t.Errorf("docs/reference/%s is not current; run go generate ./internal/cli", name)
		}
	}
}

// reference is what the pages and the man page say, in no markup.
type reference struct {
	summary  string
	commands []commandEntry
	// serverFlags are those of every command that calls the gateway.
	serverFlags []flagEntry
	settings    []settingEntry
}

type commandEntry struct {
	name, group, usage, summary string
	paragraphs, examples        []string
	// like names an earlier command whose flags this one has too. They are left out of flags.
	like             string
	arguments, flags []flagEntry
	callsServer      bool
}

type flagEntry struct{ name, help string }

type settingEntry struct{ key, group, value, help, defaultValue string }

func newReference(root *kong.Node) *reference {
	r := &reference{summary: root.Help}
	for _, n := range root.Leaves(true) {
		r.addCommand(n)
	}
	// From the last to the first, so that each is compared with commands that still have all their flags.
	for i := len(r.commands) - 1; i > 0; i-- {
		r.commands[i].shareFlags(r.commands[:i])
	}
	return r
}

func (r *reference) addCommand(n *kong.Node) {
	c := commandEntry{name: n.Path(), usage: n.FullPath(), summary: n.Help, group: n.ClosestGroup().Title}
	if n.Parent.DefaultCmd == n {
		c.usage = n.Parent.FullPath() + " [" + n.Name + "]"
	}
	detail, examples, _ := strings.Cut(n.Detail, "Example:")
	for paragraph := range strings.SplitSeq(strings.TrimSpace(detail), "\n\n") {
		if paragraph != "" {
			c.paragraphs = append(c.paragraphs, strings.Join(strings.Fields(paragraph), " "))
		}
	}
	for line := range strings.Lines(strings.TrimSpace(examples)) {
		c.examples = append(c.examples, strings.TrimSpace(line))
	}
	for _, argument := range n.Positional {
		c.usage += " " + argument.Summary()
		c.arguments = append(c.arguments, flagEntry{argument.ShortSummary(), argument.Help})
	}
	for _, f := range slices.Concat(n.AllFlags(true)...) {
		entry := describeFlag(f)
		switch {
		case f.Name == "help":
		case f.Group != nil && c.name == "serve":
			r.settings = append(r.settings, describeSetting(f))
		case f.Group != nil && f.Group.Title == "Server":
			c.callsServer = true
			if !slices.Contains(r.serverFlags, entry) {
				r.serverFlags = append(r.serverFlags, entry)
			}
		default:
			c.flags = append(c.flags, entry)
		}
	}
	r.commands = append(r.commands, c)
}

// shareFlags refers to the earlier command that spares the most of c's flags, if that is more than a few.
func (c *commandEntry) shareFlags(earlier []commandEntry) {
	const few = 5
	var shared []flagEntry
	for _, other := range earlier {
		lacksOne := slices.ContainsFunc(other.flags, func(f flagEntry) bool { return !slices.Contains(c.flags, f) })
		if !lacksOne && len(other.flags) > max(few, len(shared)) {
			c.like = other.name
			shared = other.flags
		}
	}
	c.flags = slices.DeleteFunc(c.flags, func(f flagEntry) bool { return slices.Contains(shared, f) })
}

func describeFlag(f *kong.Flag) flagEntry {
	entry := flagEntry{"--" + f.Name, f.Help}
	if f.Short != 0 {
		entry.name = "-" + string(f.Short) + ", " + entry.name
	}
	for _, alias := range f.Aliases {
		entry.name += ", --" + alias
	}
	if !f.IsBool() {
		entry.name += " " + strings.TrimSuffix(f.FormatPlaceHolder(), ",...")
	}
	if f.HasDefault && !strings.Contains(f.Help, "default") {
		entry.help += " The default is " + f.Default + "."
	}
	for _, variable := range f.Envs {
		entry.help += " Variable: " + variable + "."
	}
	return entry
}

func describeSetting(f *kong.Flag) settingEntry {
	s := settingEntry{key: strings.ReplaceAll(f.Name, "-", "_"), group: f.Group.Title, value: f.PlaceHolder}
	s.help, _, _ = strings.Cut(f.Help, " Default: ")
	if f.IsBool() {
		s.value = "true|false"
	}
	value := regexp.MustCompile(`(?m)^#` + s.key + `: (.*)$`).FindStringSubmatch(config.Template())[1]
	s.defaultValue = strings.Trim(value, `"[]{}`)
	return s
}
