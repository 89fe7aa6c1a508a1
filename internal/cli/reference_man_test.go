package cli

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// manPage returns the reference in the macros of man(7).
func (r *reference) manPage() string {
	b := &strings.Builder{}
	fmt.Fprintf(b, ".\\\" %s\n.TH LWM2M-SMS 1 \"\" lwm2m-sms \"User Commands\"\n.nh\n.ad l\n", generatedNote)
	fmt.Fprintf(b, ".SH NAME\nlwm2m\\-sms \\- SMS gateway for LwM2M servers\n.SH SYNOPSIS\n.B lwm2m\\-sms\n.I command\n.RI [ arguments ]\n.RI [ flags ]\n")
	fmt.Fprintf(b, ".SH DESCRIPTION\n%s\n.SH COMMANDS\n", roff(r.summary))
	for _, c := range r.commands {
		fmt.Fprintf(b, ".SS\n%s\n%s\n", roff(c.usage), roff(c.summary))
		for _, paragraph := range c.paragraphs {
			fmt.Fprintf(b, ".PP\n%s\n", roff(paragraph))
		}
		writeFlagList(b, slices.Concat(c.arguments, c.flags))
		if others := c.otherFlags(c.like, "SERVER FLAGS", "of the SETTINGS"); others != "" {
			fmt.Fprintf(b, ".PP\n%s\n", roff(others))
		}
		b.WriteString(".PP\nExample:\n.RS\n.nf\n")
		for _, example := range c.examples {
			fmt.Fprintln(b, roff(example))
		}
		b.WriteString(".fi\n.RE\n")
	}
	b.WriteString(".SH SERVER FLAGS\n")
	writeFlagList(b, r.serverFlags)
	fmt.Fprintf(b, ".SH SETTINGS\n%s\n", roff(settingNames))
	for _, s := range r.settings {
		writeFlagList(b, []flagEntry{{s.key + ": " + s.value, s.help + textIf(s.defaultValue != "", " The default is "+s.defaultValue+".")}})
	}
	b.WriteString(".SH EXIT STATUS\n")
	writeFlagList(b, []flagEntry{
		{"0", "Success. A request was answered with 2.xx, or sent where no answer was due."},
		{fmt.Sprint(exitFailure), "Refused, failed, expired, cancelled or unknown; or no gateway answers."},
		{fmt.Sprint(exitUsage), "A wrong command line."},
		{"4, 5", "Answered with 4.xx or 5.xx."},
		{fmt.Sprint(exitInterrupted), "Interrupted."},
	})
	b.WriteString(".SH FILES\n")
	writeFlagList(b, []flagEntry{
		{"/etc/lwm2m-sms/config.yaml", "The settings of the packaged service."},
		{"/var/lib/lwm2m-sms/store.db", "Its store."},
		{"/run/lwm2m-sms/api.sock", "Its socket. Give it to a command as --server unix:///run/lwm2m-sms/api.sock."},
		{"/usr/share/doc/lwm2m-sms/README.md", "The start of the manual."},
	})
	return b.String()
}

func writeFlagList(b *strings.Builder, flags []flagEntry) {
	for _, f := range flags {
		fmt.Fprintf(b, ".TP\n\\fB%s\\fR\n%s\n", roff(f.name), roff(f.help))
	}
}

// roff returns a line of text that is printed as it is, so that it can be pasted into a shell.
func roff(text string) string {
	escaped := strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`).Replace(text)
	return textIf(strings.HasPrefix(escaped, "."), `\&`) + escaped
}

func TestGroffPrintsEveryFlagAndExampleOfTheManPage(t *testing.T) {
	root := newParser(&console{}).Model.Node
	r := newReference(root)
	var warnings strings.Builder
	groff := exec.CommandContext(t.Context(), testenv.Program(t, "groff"), "-man", "-ww", "-Kutf8", "-Tutf8", "-P-cbou")
	groff.Stdin = strings.NewReader(r.manPage())
	groff.Stderr = &warnings
	page, err := groff.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("%v\n%s", err, &warnings)
	}
	var wanted []string
	for _, c := range r.commands {
		wanted = append(wanted, c.examples...)
	}
	for _, n := range root.Leaves(true) {
		for _, f := range n.Flags {
			wanted = append(wanted, listedName(n, f))
		}
	}
	for _, want := range wanted {
		if !strings.Contains(string(page), want) {
			t.Errorf("the man page lacks %q", want)
		}
	}
}

func listedName(command *kong.Node, f *kong.Flag) string {
	switch {
	case f.Hidden:
		return ""
	case command.Name == "serve" && f.Group != nil:
		return strings.ReplaceAll(f.Name, "-", "_") + ": "
	}
	return "--" + f.Name
}
