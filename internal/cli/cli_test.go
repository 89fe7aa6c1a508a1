package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func run(stdin string, args ...string) (status int, stdout, stderr string) {
	var out, errs bytes.Buffer
	status = Main("1.2.3", args, strings.NewReader(stdin), &out, &errs)
	return status, out.String(), errs.String()
}

// words splits a line as a shell would, up to its first operator.
func words(line string) (all []string) {
	for i, piece := range strings.Split(line, "'") {
		if i%2 == 1 {
			all = append(all, piece)
			continue
		}
		for word := range strings.FieldsSeq(piece) {
			if strings.ContainsAny(word[:1], "|&<>") {
				return all
			}
			all = append(all, strings.NewReplacer("$id", "1", `)"`, "", ")", "").Replace(word))
		}
	}
	return all
}

func TestEveryHelpHasAnExampleThatParses(t *testing.T) {
	var visit func(n *kong.Node)
	visit = func(n *kong.Node) {
		status, help, _ := run("", append(strings.Fields(n.Path()), "--help")...)
		_, examples, _ := strings.Cut(help, "Example:")
		if status != 0 || !strings.Contains(examples, "lwm2m-sms "+n.Path()) {
			t.Errorf("%q has no example:\n%s", n.Path(), help)
		}
		_, examples, _ = strings.Cut(n.Detail, "Example:")
		for line := range strings.Lines(examples) {
			if _, args, ok := strings.Cut(line, "lwm2m-sms "); ok {
				if _, err := newParser(&console{}, onlyCommand(words(args)[0])).Parse(words(args)); err != nil {
					t.Errorf("%s: %v", line, err)
				}
			}
		}
		for _, child := range n.Children {
			visit(child)
		}
	}
	visit(newParser(&console{}).Model.Node)
}

func TestServerFlagMayComeFirst(t *testing.T) {
	for given, want := range map[string]string{
		"--server a devices list":   "devices list --server a",
		"--server=a pfod -- -x {.}": "pfod --server=a -- -x {.}",
		"help devices add":          "devices add --help",
		"get x":                     "get x",
	} {
		if got := normalizeArgs(strings.Fields(given)); !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%s became %q", given, got)
		}
	}
}

func TestTextInALegacyCodePageIsRefused(t *testing.T) {
	status, stdout, stderr := run("", "encode", "sms://+15105550101", "--text", "Gr\xfc\xdfe")
	if status != exitUsage || stdout != "" || !strings.Contains(stderr, "argument 4 is not UTF-8") {
		t.Errorf("status %d, output %q, error %q", status, stdout, stderr)
	}
}

func TestMisplacedSecretIsNotQuoted(t *testing.T) {
	const url = "postgres://sms:hunter2@127.0.0.1:1/sms"
	for line, want := range map[string]string{
		"store copy my store.db " + url:                 "too many arguments",
		"devices add x 4000 --pfod-password my hunter2": "too many arguments",
		"store " + url:  "a command is missing",
		"config " + url: "a command is missing",
		url:             "a command is missing",
		"store backup postgres:/sms:hunter2@db new":     "two files",
		"store copy 'user=sms password=hunter2' " + url: "copy takes a file",
		"devices improt": `improt, did you mean "import"`,
	} {
		status, _, stderr := run("", words(line)...)
		if status != exitUsage || !strings.Contains(stderr, want) || strings.Contains(stderr, "hunter2") {
			t.Errorf("%s: status %d, error %q", line, status, stderr)
		}
	}
}

func TestFileWithoutANameWritesNothing(t *testing.T) {
	status, _, stderr := run("", "put", "coap+sms://+15105550101/5/0/0", "--file", "", "--server", "unix://"+t.TempDir()+"/none")
	if status != exitUsage || !strings.Contains(stderr, "--file names no file") {
		t.Errorf("status %d, error %q", status, stderr)
	}
}

func TestVersionReportsTheRelease(t *testing.T) {
	for _, arg := range []string{"version", "--version"} {
		if status, out, _ := run("", arg); status != 0 || !strings.HasPrefix(out, "lwm2m-sms 1.2.3 (") {
			t.Errorf("%s: %d, %q", arg, status, out)
		}
	}
}

const hostile = "a\x1b[2J\r\n\u009b\u202e\x7fü"

func TestDeviceTextCannotSteerATerminal(t *testing.T) {
	var line bytes.Buffer
	(&console{stdout: &line}).printf("%s", hostile+"\xff")
	if line.String() != `a\x1b[2J\r\n\u009b\u202e\x7fü\xff`+"\n" {
		t.Errorf("got %q", &line)
	}
	var out bytes.Buffer
	if err := (&console{stdout: &out}).printJSON(hostile); err != nil {
		t.Fatal(err)
	}
	var back string
	if err := json.Unmarshal(out.Bytes(), &back); err != nil || back != hostile || out.String() != `"a\u001b[2J\r\n\u009b\u202e\u007fü"`+"\n" {
		t.Errorf("%s, %v", &out, err)
	}
}

func TestEventsAreFlatObjects(t *testing.T) {
	const head = `{"id":7,"time":"2026-01-02T03:04:05.000Z","type":`
	const device = `"endpoint":"m","number":"+15105550101",`
	for want, e := range map[string]*pb.Event{
		head + `"operation",` + device + `"operation":3,"action":"post","path":"/3/0/4","state":"unknown","reason":"send_uncertain","sms_sent":1,"sms_received":0}`: {
			Kind: &pb.Event_Operation{Operation: &pb.Operation{
				Id: 3, State: pb.OperationState_OPERATION_STATE_UNKNOWN, Reason: pb.Reason_REASON_SEND_UNCERTAIN, SmsSent: 1,
				Spec: &pb.OperationSpec{Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/3/0/4"}}},
			}},
		},
		head + `"sms",` + device + `"text":""}`: {Kind: &pb.Event_Sms{Sms: &pb.InboundSms{Body: &pb.InboundSms_Text{}}}},
		head + `"late_response",` + device + `"operation":3,"code":"2.05","payload_hex":"ff"}`: {
			Kind: &pb.Event_LateResponse{LateResponse: &pb.LateResponse{OperationId: 3, Message: &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte{0xFF}}}},
		},
		head + `"notice",` + device + `"notice":"budget_spent"}`: {Kind: &pb.Event_Notice{Notice: &pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_BUDGET_SPENT}}},
	} {
		e.Id, e.Endpoint, e.Number, e.Time = 7, "m", "+15105550101", timestamppb.New(time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC))
		if got, err := json.Marshal(flat.Event(e)); string(got) != want || err != nil {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("no space left") }

func TestLostOutputIsAFailure(t *testing.T) {
	var errs bytes.Buffer
	if status := Main("", []string{"version"}, nil, fullDisk{}, &errs); status != 1 || !strings.Contains(errs.String(), "no space left") {
		t.Errorf("%d, %s", status, &errs)
	}
}

func TestParserForOneCommandHasOnlyThat(t *testing.T) {
	all := newParser(&console{}).Model.Children
	for _, command := range all {
		if got := newParser(&console{}, onlyCommand(command.Name)).Model.Children; len(got) != 1 || got[0].Name != command.Name {
			t.Errorf("the parser for %s has %d commands", command.Name, len(got))
		}
	}
	if got := newParser(&console{}, onlyCommand("gte")).Model.Children; len(got) != len(all) {
		t.Errorf("a mistyped command leaves %d of %d to suggest", len(got), len(all))
	}
}
