//go:build unix

package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestClientMayStartBeforeTheServer(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.fails(1, "no gateway answers at unix://.*api.sock", "status", "--connect-timeout", "10ms")
	client := u.start("status")
	u.serve("--bearer", "sim://")
	contains(t, client.succeeds(), "bearer sim")
}

func TestSimulationLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server := u.serve("--bearer", "sim://")
	socket := filepath.Join(u.home, "lwm2m-sms", "api.sock")
	if info, err := os.Stat(socket); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket: %v, %v", info, err)
	}
	u.run("get", manufacturer)
	server.signal(syscall.SIGINT)
	server.succeeds()
	if left, _ := filepath.Glob(filepath.Join(u.home, "*", "*")); len(left) > 0 {
		t.Errorf("%q are left", left)
	}
}

func TestSecondServerIsRefusedAndKilledOneIsReplaced(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	args := []string{"--bearer", "sim://", "--store", "s.db"}
	first := u.serve(args...)
	u.run("devices", "add", "kept", "+15105550199")
	u.fails(1, "api.sock is in use by another process", "serve", "--bearer", "sim://")
	u.fails(1, "s.db.* another", append([]string{"serve", "--listen", "unix://other.sock"}, args...)...)
	u.fails(1, "is not a socket", "serve", "--bearer", "sim://", "--listen", "unix://s.db")

	first.signal(syscall.SIGKILL)
	first.wait()
	u.serve(args...)
	contains(t, u.run("devices", "list"), "kept")
}

func TestWaitingCommandOutlastsARestart(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	args := []string{"--bearer", "sim://", "--store", "s.db"}
	server := u.serve(args...)
	u.run("devices", "add", "sleeper", "--binding", "UQ")
	client := u.start("get", "--device", "sleeper", "/3/0/0")
	id := client.await(&client.stderr, `queued as operation (\d+)`)[1]

	server.signal(syscall.SIGTERM)
	server.succeeds()
	client.await(&client.stderr, "the gateway has gone")
	u.serve(args...)
	contains(t, u.run("queue", "cancel", id), "is cancelled")
	if client.wait() != 1 {
		t.Error("a cancelled operation counted as a success")
	}
	contains(t, client.stderr.String(), "ended as cancelled")
}

func TestSIGHUPReloadsBudgetsAndKeepsThemAfterAFault(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server := u.serve("--config", u.write("c.yaml", "bearer: sim://\nbudget_total: 10\n"))
	contains(t, u.run("status"), " of 10 SMS")

	u.write("c.yaml", "bearer: sim://\nbudget_total: 20\nmax_parts: 9\n")
	server.signal(syscall.SIGHUP)
	server.await(&server.stderr, `need a restart" settings=\[max_parts\](?s:.*)reloaded`)
	contains(t, u.run("status"), " of 20 SMS")

	u.write("c.yaml", "bearer: sim://\nbudget_totl: 30\n")
	server.signal(syscall.SIGHUP)
	server.await(&server.stderr, `not reloaded.*line 2.*did you mean`)
	contains(t, u.run("status"), " of 20 SMS")
}

func TestBadStartNamesItsCauseAndNoSecret(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	for cause, args := range map[string]string{
		"there is no bearer; give":       "",
		"a bearer is a URL":              "--bearer user:hunter2@127.0.0.1",
		"did you mean smpp://":           "--bearer smp://user:hunter2@127.0.0.1:1",
		"the URL is malformed":           "--bearer smpp://user:hunter2/x@127.0.0.1:1",
		"URL 2: rate: must be":           "--bearer sim:// --bearer smpp://user:hunter2@127.0.0.1:1?rate=fast",
		"given as --bearer URL":          "smpp://user:hunter2@127.0.0.1:1",
		"the variable UNSET is not set":  "--bearer smpp://user:${env:UNSET}@127.0.0.1:1",
		"--key-encryption-key: the key ": "--bearer sim:// --key-encryption-key hunter2",
		"--region: .*XX":                 "--bearer sim:// --region XX",
		"--allow: ":                      "--bearer sim:// --allow +1x*",
		`did you mean "--bearer"`:        "--bearrer sim://",
	} {
		p := u.start(append([]string{"serve"}, strings.Fields(args)...)...)
		p.await(&p.stderr, cause)
		if p.wait() == 0 {
			t.Errorf("serve %s succeeded", args)
		}
		lacks(t, p.stderr.String(), "hunter2", "7391")
	}
}

func TestConfigCheckFindsABearersOwnFaultsAndOpensNothing(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	taken, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	address := taken.Addr().String()
	hook := "source=4000&secret=hunter2hunter2hunter2&base=http://" + address + "&listen=" + address
	good, bad, wanted := "bearer:\n", "bearer:\n", []string{}
	for i, c := range []struct{ url, slip, fault string }{
		{"at://" + u.home + "/unplugged?pin=7391", "buad=9600", `"buad"; known: baud, .*for every bearer name, number, prefix`},
		{"at+tcp://" + address + "?send_timeout=1m", "cmms=9", "cmms must be"},
		{"smpp://user:hunter2@" + address + "?source=4000", "windw=2", `"windw"`},
		{"cimds://user:hunter2@" + address + "?zone=Europe/Helsinki", "ca=missing.pem", "ca: .*missing.pem"},
		{"ucp://4000:hunter2@" + address + "?window=2", "zone=Europe/Atlantis", "zone must"},
		{"kannel://user:hunter2@" + address + "?source=4000&secret=hunter2hunter2hunter2", "listen=8090", "listen must be HOST:PORT"},
		{"vonage://key:hunter2@?" + hook, "signature_method=crc", "signature_method must"},
		{"twilio://sid:hunter2@?" + hook, "prefx=1", `"prefx"`},
		{"sim://?pfod_password=hunter2", "devics=2", `"devics"; known: awake`},
	} {
		good, bad = good+"  - "+c.url+"\n", bad+"  - "+c.url+"&"+c.slip+"\n"
		wanted = append(wanted, fmt.Sprintf("c.yaml, line %d: bearer: .*%s.*", i+2, c.fault))
	}
	// The serial port is missing and the webhooks' is taken, so opening either would fail.
	u.run("config", "check", u.write("c.yaml", good))
	lacks(t, u.fails(1, strings.Join(wanted, "\n.*"), "config", "check", u.write("c.yaml", bad)), "hunter2", "pin=")

	_ = taken.SetDeadline(time.Now().Add(10 * time.Millisecond))
	if conn, err := taken.Accept(); err == nil {
		conn.Close()
		t.Error("the check dialled a bearer's peer")
	}
}

func TestServiceManagerHearsOfReadinessAndOfALongDrain(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	socket := filepath.Join(u.home, "notify")
	manager, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	hears := func(want string) {
		t.Helper()
		got := make([]byte, 100)
		_ = manager.SetDeadline(time.Now().Add(patience))
		if n, _, err := manager.ReadFrom(got); string(got[:n]) != want {
			t.Fatalf("heard %q, %v; want %q", got[:n], err, want)
		}
	}
	service := u.with("NOTIFY_SOCKET=" + socket)
	// Had this said that it was ready, the last message below would not be the second.
	service.fails(1, "unplugged", "serve", "--bearer", "at://"+u.home+"/unplugged")
	server := service.start("serve", "--bearer", "sim://", "--drain-timeout", "5m")
	hears("READY=1")
	u.run("status", "--connect-timeout", "1ms")
	server.signal(syscall.SIGTERM)
	hears("STOPPING=1\nEXTEND_TIMEOUT_USEC=330000000")
	server.succeeds()
}
