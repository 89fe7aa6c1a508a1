package cli

import (
	"context"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/released"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

func TestReleasedCommandsAndFlagsHold(t *testing.T) {
	released.Compare(t, "commands", func(f *released.Facts) { addCommand(f, newParser(&console{}).Model.Node, "lwm2m-sms") })
}

// addCommand adds what a script may rely on. A limit is written as the absence of
// one, as in "is optional", so that lifting it is an addition.
func addCommand(f *released.Facts, n *kong.Node, command string) {
	f.Addf("%s", command)
	for _, alias := range n.Aliases {
		f.Addf("%s is also %s", command, alias)
	}
	if n.DefaultCmd != nil {
		f.Addf("%s alone runs %s", command, n.DefaultCmd.Name)
	}
	needed := 0
	for i, argument := range n.Positional {
		f.Addf("%s takes argument %d", command, i+1)
		if argument.IsCumulative() {
			f.Addf("%s takes argument %d repeatedly", command, i+1)
		}
		for value := range strings.FieldsFuncSeq(argument.Enum, isComma) {
			f.Addf("%s takes %s as argument %d", command, value, i+1)
		}
		if argument.Required {
			needed++
		}
	}
	for count := needed; count <= len(n.Positional) && n.Leaf(); count++ {
		f.Addf("%s runs with %d arguments", command, count)
	}
	if n.Leaf() && !slices.ContainsFunc(n.Flags, func(flag *kong.Flag) bool { return flag.Required }) {
		f.Addf("%s needs no flag", command)
	}
	for _, flag := range n.Flags {
		addFlag(f, flag, command)
	}
	for _, child := range n.Children {
		addCommand(f, child, command+" "+child.Name)
	}
}

func isComma(r rune) bool { return r == ',' }

func addFlag(f *released.Facts, flag *kong.Flag, command string) {
	subject := command + " --" + flag.Name
	if flag.IsBool() {
		f.Addf("%s is a switch", subject)
	} else {
		f.Addf("%s takes a value", subject)
	}
	if flag.IsCumulative() && command != "lwm2m-sms serve" { // for serve, the settings say what is a list
		f.Addf("%s is repeatable", subject)
	}
	for value := range strings.FieldsFuncSeq(flag.Enum, isComma) {
		f.Addf("%s may be %s", subject, value)
	}
	if flag.Short != 0 {
		f.Addf("%s is also -%c", subject, flag.Short)
	}
	for _, alias := range flag.Aliases {
		f.Addf("%s is also --%s", subject, alias)
	}
	for _, variable := range flag.Envs {
		f.Addf("%s is also $%s", subject, variable)
	}
}

func TestReleasedFlagValuesHold(t *testing.T) {
	const uri = " coap+sms://+15105550101/3"
	// No server is there, so a command that takes its flags fails with another status than exitUsage.
	noServer := []string{"--server", "unix://" + filepath.Join(t.TempDir(), "none"), "--connect-timeout", "1ns"}
	formats := slices.Concat(slices.Collect(maps.Keys(contentFormats)), []string{"none", "application/json", "application/vnd.oma.lwm2m+tlv"})
	con := newConsole(nil, io.Discard, io.Discard)
	parser := newParser(con) // once, since it takes far longer than a command
	released.Compare(t, "flag-values", func(f *released.Facts) {
		add := func(line, flag string, samples ...string) {
			f.AddChoices(line+" "+flag, func(value string) error {
				args := append(strings.Fields(line), flag, value)
				if args[0] != "encode" {
					args = append(args, noServer...)
				}
				parsed, err := parser.Parse(args)
				if err != nil {
					return err
				}
				parsed.BindTo(t.Context(), (*context.Context)(nil))
				if err := parsed.Run(con); con.exit(err) == exitUsage {
					return err
				}
				return nil
			}, samples...)
		}
		// The other requests share these flags.
		for _, flag := range []string{"--encoding", "--framing", "--via"} {
			add("get"+uri, flag)
		}
		add("get"+uri, "--accept", formats...)
		add("put"+uri+" --payload 1", "--content-format", formats...)
		for _, flag := range []string{"--encoding", "--framing", "--until"} {
			add("wake meter-1", flag)
		}
		add("devices list", "--health")
		add("usage list", "--by", "label:site")
		add("get --all /3", "--max-failures", "10", "10%")
		add("send sms://+15105550101 --text a", "--class")
		add("send sms://+15105550101 --text a", "--until")
		add("encode sms://+15105550101 --text a", "--class")
		for _, flag := range []string{"--encoding", "--framing", "--method"} {
			add("encode"+uri, flag)
		}
		f.AddChoices("sim --quirks", func(value string) error {
			_, err := atmodem.ParseQuirks(value)
			return err
		}, "all")
		for _, quirk := range atmodem.Quirks() {
			f.Addf("sim --quirks %s", quirk)
		}
		f.AddChoices("sim --smsc", func(kind string) error {
			s, err := simrun.Start(simrun.Config{})
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			_, err = s.Listen(kind, simrun.ServerNumber, "")
			return err
		})
	})
}
