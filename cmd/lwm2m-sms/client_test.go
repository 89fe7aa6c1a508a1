//go:build unix

package main

import (
	"fmt"
	"io"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"
)

// manufacturer is a resource of the first device of sim://.
const manufacturer = "coap+sms://0015105550101/3/0/0"

func TestReadCostsOneSMSEachWayInEveryEncoding(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	want := u.run("get", manufacturer)
	if want == "" || strings.HasSuffix(want, "\n") {
		t.Fatalf("a pipe got %q", want)
	}
	for _, encoding := range []string{"binary", "base64", "base85", "ascii"} {
		p := u.start("get", manufacturer, "--encoding", encoding)
		if got := p.succeeds(); got != want {
			t.Errorf("%s: %q, want %q", encoding, got, want)
		}
		contains(t, p.stderr.String(), "queued as operation", "2.05 content (SMS: 1 sent, 1 received)")
	}
	answered := 0
	for _, e := range u.objects("events", "--no-follow") {
		if e["type"] == "operation" && e["state"] == "answered" && e["reason"] == "response" && e["number"] == "+15105550101" && e["payload"] == want {
			answered++
		}
	}
	if answered != 5 {
		t.Errorf("%d events tell of an answer:\n%s", answered, u.run("events", "--no-follow"))
	}
	contains(t, u.run("devices", "show", "+15105550101"), "/3/0/0", "2.05")
}

func TestRepeatedKeyCostsNoSecondSMS(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	id := u.run("get", manufacturer, "--idempotency-key", "k", "--no-wait")
	payload := u.run("queue", "wait", strings.TrimSpace(id))
	op := u.objects("get", manufacturer, "--idempotency-key", "k")[0]
	if fmt.Sprintln(op["id"]) != id || op["payload"] != payload || op["sms_sent"] != 1.0 {
		t.Errorf("operation %s gave %q, and its repeat %v", id, payload, op)
	}
}

func TestBadCommandNamesItsCause(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	for _, c := range []struct {
		status      int
		cause, args string
	}{
		{4, "answered 4.04 not found", "get coap+sms://0015105550101/9999/0/0"},
		{1, `coap\+sms`, "get coap://0015105550101/3/0/0"},
		{1, "12x4", "get coap+sms://12x4/3/0/0"},
		{1, "nobody", "get --device nobody /3/0/0"},
		{1, "nobody", "wake nobody"},
		{1, "/1/3/8 with 4.04; check that server_instance", "wake +15105550101 --instance 3 --until heard"},
		{1, "2948", "send sms://+15105550101:2948 --text x"},
		{1, "no such file", "put " + manufacturer + " --file missing"},
		{1, "77", "queue cancel 77"},
		{2, "is not a URI", "get /3/0/0"},
		{2, `--encoding: "base32" must be binary, `, "get " + manufacturer + " --encoding base32"},
		{2, `--timeout: "30" must be a time with its unit`, "get " + manufacturer + " --timeout 30"},
		{2, "odd number of hex digits", "send sms://+15105550101 --hex abc"},
		{2, "--until: .* sent, delivered, heard", "wake +15105550101 --until never"},
		{2, "name a device", "wake"},
		{2, "unknown flag --frob", "status --frob"},
	} {
		lacks(t, u.fails(c.status, c.cause, strings.Fields(c.args)...), "rpc error")
	}
}

func TestInterruptLeavesTheOperationAndDeadlineEndsIt(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.run("devices", "add", "sleeper", "--binding", "UQ")
	p := u.start("put", "--device", "sleeper", "/1/0/1", "--payload", "-5")
	id := p.await(&p.stderr, `queued as operation (\d+)`)[1]
	p.signal(syscall.SIGINT)
	if p.wait() != 130 {
		t.Error("an interrupted command must exit with 130")
	}
	contains(t, p.stderr.String(), "goes on", "lwm2m-sms queue cancel "+id)
	u.fails(1, "ended as expired.*deadline", "get", "--device", "sleeper", "/3/0/0", "--timeout", "50ms")
	if open := u.objects("queue", "list"); len(open) != 1 || open[0]["action"] != "put" || open[0]["state"] != "queued" {
		t.Errorf("the queue holds %v", open)
	}
	lacks(t, u.run("devices", "show", "sleeper"), "nothing")
	contains(t, u.run("queue", "cancel", "--device", "sleeper"), "operation "+id+" is cancelled")
}

func TestCancelSaysWhatMayStillTakeEffect(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	const silent = "coap+sms://+15105560001/3/0/4"
	first := u.start("post", silent)
	first.await(&first.stderr, `(?m)^\S+ sent`)
	u.run("post", silent, "--no-wait")
	lacks(t, u.run("queue", "cancel", "2"), "take effect")
	contains(t, u.run("queue", "cancel", "1"), "may still take effect")
	first.await(&first.stderr, "cancelled.*may have taken effect")
	if ops := u.objects("queue", "list", "--all"); ops[0]["may_have_taken_effect"] != true || ops[1]["may_have_taken_effect"] != nil {
		t.Errorf("the operations are %v", ops)
	}
}

func TestObserveSaysWhyTheGatewayEndedIt(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.run("devices", "add", "meter", "--number", "+15105550101")
	p := u.start("observe", manufacturer)
	p.await(&p.stdout, "Example Meters")
	u.run("devices", "remove", "meter")
	if status := p.wait(); status != 1 || p.stdout.String() != "Example Meters\n" {
		t.Errorf("it printed %q, and exited with %d", &p.stdout, status)
	}
	contains(t, p.stderr.String(), "the gateway ended the observation [device_deleted]")
	contains(t, u.run("events", "--no-follow", "--json"), `"reason":"device_deleted"`)
}

func TestFleetIsImportedWholeOrNotAtAll(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	const key = "c0ffee00c0ffee00c0ffee00c0ffee00"
	server := u.serve("--bearer", "sim://", "--log-level", "debug", "--key-encryption-key", key+key)
	var rows strings.Builder
	for i := range 1200 { // more than a page
		fmt.Fprintf(&rows, "m%04d;+1510556%04[1]d;m%[1]d;%s\r\n", i, key)
	}
	const header = "\uFEFFOur fleet\r\n\r\nEndpoint;Number;DTLS identity;DTLS key\r\n"
	refused := u.fails(1, `fleet.csv, line 1204: .*\+15105560007`, "devices", "import", u.write("fleet.csv", header+rows.String()+"twin;0015105560007;t;"+key))
	if got := u.objects("devices", "list", "--prefix", "m0"); len(got) != 0 {
		t.Fatalf("%d devices of a refused file were stored", len(got))
	}
	contains(t, u.run("devices", "import", u.write("fleet.csv", header+rows.String())), "1200 new")
	if got := u.objects("devices", "list", "--prefix", "+1510556"); len(got) != 1200 || got[1199]["number"] != "+15105561199" {
		t.Fatalf("%d devices were listed", len(got))
	}
	shown := u.run("devices", "show", "m0007") + u.run("devices", "show", "m0007", "--json") + u.run("devices", "import", "fleet.csv", "--dry-run")
	contains(t, shown, "dtls")
	lacks(t, refused+shown+server.stderr.String(), "c0ffee")
	u.run("devices", "remove", "m0007")
	u.fails(1, "m0007", "devices", "show", "m0007")
}

func TestWakingAFleetShowsProgress(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.run("devices", "import", u.write("f.csv", "endpoint,number\nwest-1,+15105560001\nwest-2,+15105560002\neast-1,+15105560003\n"))
	p := u.start("wake", "--prefix", "west-", "--rate", "100")
	contains(t, p.succeeds(), "2 triggers: 2 sent, 0 delivered, 0 heard from, 0 failed")
	contains(t, p.stderr.String(), "0 waiting, 0 under way, 2 sent", "--until delivered")
	if op := u.objects("wake", "east-1", "--framing", "wap-push")[0]; op["state"] != "sent" || op["sms_sent"] != 1.0 {
		t.Errorf("a bare wake gave %v", op)
	}
}

// onTerminal returns what a command shows on a pseudo-terminal.
func (u *user) onTerminal(args ...string) string {
	u.t.Helper()
	screen, tty, err := pty.Open()
	if err != nil {
		u.t.Fatal(err)
	}
	defer screen.Close()
	cmd := u.command(args...)
	cmd.Stdout = tty
	p := u.spawn(cmd)
	tty.Close()
	shown, _ := io.ReadAll(screen) // a closed terminal ends with an error
	p.succeeds()
	return string(shown)
}
