package cli

import (
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
	"github.com/posener/complete"
	"github.com/willabides/kongplete"
)

func completions(t *testing.T, line string) []string {
	t.Helper()
	t.Setenv("COMP_LINE", line)
	t.Setenv("COMP_POINT", "")
	status, stdout, stderr := run("", "__complete")
	if status != 0 || stderr != "" {
		t.Fatalf("%q: status %d, %s", line, status, stderr)
	}
	return slices.Sorted(strings.FieldsSeq(stdout))
}

func TestCompletionOffersCommandsFlagsAndChoices(t *testing.T) {
	for line, want := range map[string]string{
		"lwm2m-sms dev":                     "devices",
		"lwm2m-sms devices im":              "import",
		"lwm2m-sms serve --max-pa":          "--max-parts",
		"lwm2m-sms devices add x --dtls-id": "--dtls-identity",
		"lwm2m-sms get x --via ":            "host sms",
		"lwm2m-sms get x --encoding=base":   "base64 base85",
		"lwm2m-sms completion ":             "bash fish zsh",
		"lwm2m-sms serve --config ":         "",
		"lwm2m-sms --ver":                   "", // --version is hidden
		"lwm2m-sms _":                       "",
	} {
		if got := strings.Join(completions(t, line), " "); got != want {
			t.Errorf("%q offers %q, want %q", line, got, want)
		}
	}
}

func TestCompletionKeepsHiddenCommandsAndFlagsHidden(t *testing.T) {
	var grammar struct {
		Shown struct {
			Mode string `hidden:"" placeholder:"a|b"`
		} `cmd:""`
		Secret struct {
			Mode string `placeholder:"a|b"`
		} `cmd:"" hidden:""`
	}
	parser := kong.Must(&grammar, kong.NoDefaultHelp())
	command, err := kongplete.Command(parser)
	if err != nil {
		t.Fatal(err)
	}
	predictChoices(command, parser.Model.Node)
	if got := command.Predict(complete.Args{}); !slices.Equal(got, []string{"shown"}) || len(command.Sub["shown"].GlobalFlags) > 0 {
		t.Errorf("it offers %q and %v", got, command.Sub["shown"].GlobalFlags)
	}
}

func TestCommandRunsWithinAnotherProgramsCompletion(t *testing.T) {
	t.Setenv("COMP_LINE", "ssh ")
	if _, stdout, _ := run("", "version"); !strings.HasPrefix(stdout, "lwm2m-sms 1.2.3") {
		t.Errorf("got %q", stdout)
	}
}
