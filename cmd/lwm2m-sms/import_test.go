//go:build unix

package main

import (
	"bufio"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/creack/pty"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func (u *user) showsDevice(name string) string {
	u.t.Helper()
	return u.run("devices", "list", "--prefix", name, "--json")
}

func TestSetChangesOnlyWhatItIsGiven(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	u.run("devices", "add", "pump", "+15105559001", "--binding", "UQS", "--framing", "wap-push", "--hold", "--label", "site=a,b", "--label", "trial=yes",
		"--dtls-identity", "pump", "--dtls-key", "000102030405060708090a0b0c0d0e0f", "--dtls-always-cookie")
	u.run("devices", "set", "pump", "--number", "+15105559002", "--label", "floor=2", "--remove-label", "trial")
	shown := u.showsDevice("pump")
	contains(t, shown, "+15105559002", "UQS", "wap_push", `"hold":true`, `"site":"a,b"`, `"floor":"2"`, `"always_cookie":true`)
	lacks(t, shown, "trial")

	shown = u.run("devices", "set", "+15105559002", "--hold=false", "--dtls-always-cookie=false", "--clear", "framing,labels", "--json")
	contains(t, shown, "UQS", `"identity":"pump"`)
	lacks(t, shown, "wap_push", `"hold":true`, `"always_cookie":true`, "site")

	u.fails(2, "nothing to change", "devices", "set", "pump")
	u.fails(2, "--clear binding", "devices", "set", "pump", "--binding", "")
	u.fails(2, `no setting "colour"`, "devices", "set", "pump", "--clear", "colour")
	u.fails(2, "KEY=VALUE", "devices", "set", "pump", "--label", "site")
	u.fails(1, `no device "nobody"`, "devices", "set", "nobody", "--hold")
	u.run("devices", "add", "valve", "+15105559003")
	u.fails(1, "plain_triggers needs a security mode", "devices", "set", "valve", "--plain-triggers")
}

// answers runs a command at a terminal, and answers its question.
func (u *user) answers(answer string, args ...string) (asked string, status int) {
	u.t.Helper()
	cmd := u.command(args...)
	cmd.Env, cmd.Dir = u.env, u.home
	terminal, err := pty.Start(cmd)
	if err != nil {
		u.t.Fatal(err)
	}
	defer terminal.Close()
	asked, _ = bufio.NewReader(terminal).ReadString(']') // the caller checks what it has got
	fmt.Fprintln(terminal, answer)
	_, _ = io.Copy(io.Discard, terminal) // it fails when the command ends
	_ = cmd.Wait()                       // the status is read from ProcessState
	return asked, cmd.ProcessState.ExitCode()
}

func TestImportListsWhatItResetsAndAsksAtATerminal(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.serve("--bearer", "sim://")
	add := func() {
		u.run("devices", "add", "pump", "+15105559001", "--binding", "UQS", "--framing", "wap-push", "--hold")
	}
	add()
	file := u.write("sims.csv", "ICCID,MSISDN,Endpoint\n8901260000000000011,+15105559002,pump\n")
	const binding, framing = "binding of pump (was UQS)", "framing of pump (was wap-push)"

	asked, status := u.answers("", "devices", "import", file)
	contains(t, fmt.Sprint(asked, " exit ", status), binding, framing, "--merge", "[y/N] exit 1")
	contains(t, u.showsDevice("pump"), "+15105559001", "UQS")

	contains(t, u.run("devices", "import", file, "--merge"), "0 new, 1 merged")
	contains(t, u.showsDevice("pump"), "+15105559002", "UQS", "wap_push", `"hold":true`)

	asked, status = u.answers("y", "devices", "import", file)
	contains(t, fmt.Sprint(asked, " exit ", status), "[y/N] exit 0")
	lacks(t, u.showsDevice("pump"), "UQS", "wap_push")

	add()
	asked, status = u.answers("", "devices", "import", file, "--yes")
	contains(t, fmt.Sprint(asked, " exit ", status), binding, "1 replaced", "exit 0")

	add()
	script := u.start("devices", "import", file)
	contains(t, script.succeeds(), "0 new, 1 replaced")
	contains(t, script.stderr.String(), binding, framing)
}

func TestDryRunAgreesWithTheImport(t *testing.T) {
	t.Parallel()
	u, alone := newUser(t), newUser(t)
	u.serve("--bearer", "sim://")
	files := map[string]string{
		u.write("port.csv", "endpoint,number,port\na,+15105559001,70000\n"):                      "line 2: .*port is 70000",
		u.write("key.csv", "endpoint,number,secured_packet.cipher_key\na,+15105559001,00\n"):     "line 2: .*key",
		u.write("name.csv", "endpoint,number\na,+15105559001\nb,+15105559002\na,+15105559003\n"): "line 4: .*already at line 2",
	}
	for name, cause := range map[string]string{"18-iccid-as-number.csv": "line 2", "21-dupe.csv": "line 3: .*already at line 2"} {
		files[u.write(name, string(testenv.Vectors(t, "sim-exports/"+name)))] = cause
	}
	for file, cause := range files {
		alone.fails(1, cause, "devices", "import", file, "--dry-run")
		u.fails(1, cause, "devices", "import", file, "--dry-run")
		u.fails(1, cause, "devices", "import", file)
	}

	// Only a server knows its bearers.
	file := u.write("bearer.csv", "endpoint,number,bearers\na,+15105559001,lost\n")
	offline := alone.start("devices", "import", file, "--dry-run")
	contains(t, offline.succeeds(), `"endpoint":"a"`)
	contains(t, offline.stderr.String(), "checking without a gateway")
	u.fails(1, `line 2: .*no bearer "lost"`, "devices", "import", file, "--dry-run")

	good := u.start("devices", "import", u.write("good.csv", "endpoint,number\na,+15105559001\n"), "--dry-run")
	contains(t, good.succeeds(), `"endpoint":"a"`)
	contains(t, good.stderr.String(), "1 new")
	lacks(t, u.showsDevice("a"), "+15105559001")
}

func TestKilledImportLeavesAllOrNone(t *testing.T) {
	t.Parallel()
	const size = 5000
	u := newUser(t)
	for step, want := range map[pb.ImportStep]int{pb.ImportStep_IMPORT_STEP_CHECK: 0, pb.ImportStep_IMPORT_STEP_COMMIT: size} {
		store := filepath.Join(u.home, step.String())
		server, _, address := u.serveTCP("--store", store)
		stream, err := pb.NewGatewayServiceClient(dialPlain(t, address)).ImportDevices(t.Context())
		req := &pb.ImportDevicesRequest{Step: step}
		for i := range size {
			req.Devices = append(req.Devices, &pb.ImportedDevice{Device: &pb.Device{Endpoint: fmt.Sprint("k", i), Number: fmt.Sprint("+", 15105560000+i)}})
		}
		if err == nil {
			err = stream.Send(req)
		}
		// The kill comes after the check, or once the first devices have been applied.
		for got := (*pb.ImportDevicesResponse)(nil); err == nil && (got == nil || want > 0 && got.Applied == 0); {
			got, err = stream.Recv()
		}
		if err != nil {
			t.Fatal(err)
		}
		server.signal(syscall.SIGKILL)
		server.wait()

		_, client, _ := u.serveTCP("--store", store)
		// A further import waits until the first is finished or discarded.
		client.run("devices", "import", u.write("one.csv", "endpoint,number\none,+15105559001\n"))
		if got := strings.Count(client.run("devices", "list", "--prefix", "k"), "+1510556"); got != want {
			t.Errorf("after %v there are %d devices, want %d", step, got, want)
		}
	}
}
