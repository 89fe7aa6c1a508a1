package cli

import (
	"embed"
	"os"
	"regexp"
	"strings"

	"github.com/alecthomas/kong"
	"github.com/posener/complete"
	"github.com/willabides/kongplete"
)

// completionScripts has a file for each shell. The packages install the same files.
//
//go:embed completion
var completionScripts embed.FS

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (*completionCmd) Help() string {
	return "The .deb and the .rpm install these scripts. Otherwise, put one of these lines into the shell's start-up file.\n\n" + examples(
		`eval "$(lwm2m-sms completion bash)"`,
		`eval "$(lwm2m-sms completion zsh)"`,
		"lwm2m-sms completion fish | source")
}

func (c *completionCmd) Run(con *console) error {
	script, err := completionScripts.ReadFile("completion/" + c.Shell)
	if err != nil {
		return err
	}
	_, err = con.Write(script)
	return err
}

// asksForCompletions reports whether a completion script is the caller. COMP_LINE
// alone proves nothing, since another command's completion may run this program.
func asksForCompletions(args []string) bool {
	return len(args) > 0 && args[0] == "__complete" && os.Getenv("COMP_LINE") != ""
}

// printCompletions prints the words that may stand at the end of $COMP_LINE. It calls no server.
func printCompletions(con *console) error {
	parser := newParser(con)
	command, err := kongplete.Command(parser)
	if err != nil {
		return err
	}
	predictChoices(command, parser.Model.Node)
	completer := complete.New(parser.Model.Name, command)
	completer.Out = con
	completer.Complete()
	return nil
}

var choicesPlaceholder = regexp.MustCompile(`^[a-z0-9-]+(\|[a-z0-9-]+)+$`)

// predictChoices offers the values of each flag whose help lists them, as in --via=sms|host.
func predictChoices(command complete.Command, n *kong.Node) {
	for _, flag := range n.Flags {
		if !flag.Hidden && choicesPlaceholder.MatchString(flag.PlaceHolder) {
			command.GlobalFlags["--"+flag.Name] = complete.PredictSet(strings.Split(flag.PlaceHolder, "|")...)
		}
	}
	for _, child := range n.Children {
		if !child.Hidden {
			predictChoices(command.Sub[child.Name], child)
		}
	}
}
