//go:build unix

package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const gateway, other = "+15105550100", "+15105550150"

// simulate starts the simulator, and returns the bearer URL of its first modem.
func (u *user) simulate(args ...string) (sim *process, bearer string) {
	u.t.Helper()
	sim = u.start(append([]string{"sim", "--modem", gateway}, args...)...)
	return sim, sim.await(&sim.stdout, `(at://\S+)(?s:.*)\nready`)[1]
}

// host answers the requests that reach a user's default server.
func (u *user) host(answer func(*pb.CoapMessage) *pb.CoapMessage) *plugin.Client {
	u.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	client, err := plugin.Dial(ctx, plugin.DialConfig{Address: "unix://" + filepath.Join(u.home, "lwm2m-sms", "api.sock")})
	if err != nil {
		u.t.Fatal(err)
	}
	events, err := client.Subscribe(ctx, &pb.SubscribeRequest{})
	var answering sync.WaitGroup
	answering.Go(func() {
		for err == nil {
			var next *pb.SubscribeResponse
			next, err = events.Recv()
			if request := next.GetEvent().GetRequest(); request != nil {
				_, err = client.Respond(ctx, &pb.RespondRequest{RequestId: request.Id, Response: answer(request.Message)})
			}
		}
		if ctx.Err() == nil {
			u.t.Errorf("the host failed: %v", err)
		}
	})
	u.t.Cleanup(func() {
		cancel()
		answering.Wait()
		client.Close()
	})
	return client
}

// This is Figure 1 of draft-becker-core-coap-sms-gprs-06.
func TestTwoInstancesTalkOverTwoModems(t *testing.T) {
	t.Parallel()
	a, b := newUser(t), newUser(t)
	sim, first := a.simulate("--modem", other+"="+filepath.Join(b.home, "modem"))
	a.serve("--bearer", first, "--allow", other)
	b.serve("--bearer", "at://"+filepath.Join(b.home, "modem"), "--allow", "+1510555*")
	for _, u := range []*user{a, b} {
		u.host(func(m *pb.CoapMessage) *pb.CoapMessage {
			return &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte(u.home + m.Path + "\x1b[2J\xff")}
		})
	}
	if got, want := a.run("get", "coap+sms://"+other+"/temp"), b.home+"/temp\x1b[2J\xff"; got != want {
		t.Errorf("a pipe got %q, want %q", got, want)
	}
	shown := b.onTerminal("get", "coap+sms://"+gateway+"/temp", "--encoding", "base85")
	contains(t, shown, fmt.Sprintf("%x", a.home+"/temp"))
	lacks(t, shown, "\x1b")
	sim.await(&sim.stderr, `(?s)( -> .*){4}`)
	if n := strings.Count(sim.stderr.String(), " -> "); n != 4 {
		t.Errorf("two reads cost %d SMS:\n%s", n, &sim.stderr)
	}

	text := strings.Repeat("Grüße, мир! ", 10) + "\x1b[2J"
	events := b.start("events", "--json")
	a.run("send", "sms://"+other, "--text", text, "--until", "delivered")
	events.await(&events.stdout, `"type":"sms".*"number":"\+15105550100".*"text":"(Grüße, мир! ){10}\\u001b\[2J"`)
	lacks(t, b.run("events", "--no-follow")+b.run("devices", "show", gateway), "\x1b")
}

func TestPortBelongsToOneServerAndItsPINToNoLog(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	_, bearer := u.simulate("--pin", "73917391")
	server := u.with("PIN=73917391", "MODEM="+strings.TrimPrefix(bearer, "at://")).serve("--bearer", "at://${env:MODEM}?pin=${env:PIN}", "--trace")
	u.run("get", manufacturer)
	contains(t, u.run("status", "--ready"), "registration", "dBm", "SMSC")
	newUser(t).fails(1, "in use by another process", "serve", "--bearer", bearer)
	newUser(t).fails(1, "no-such-port", "serve", "--bearer", "at://"+u.home+"/no-such-port")
	contains(t, server.stderr.String(), "AT+CPIN=", "AT+CMGS")
	lacks(t, server.stderr.String(), "73917391")
}

func TestDoctorTellsAFitModemFromAMissingOne(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	sim := u.start("sim", "--modem", gateway+"=127.0.0.1:0")
	u.run("doctor", sim.await(&sim.stdout, `at\+tcp://\S+`)[0])
	u.fails(1, "needs mending", "doctor", filepath.Join(u.home, "no-such-port"))
	lacks(t, sim.stderr.String(), "->")
}

func TestSIGTERMLetsTheSendUnderWayEnd(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	sim, bearer := u.simulate("--send-delay", "1s")
	server := u.serve("--bearer", bearer, "--trace")
	id := strings.TrimSpace(u.run("send", "sms://"+other, "--text", "once", "--no-wait"))
	server.await(&server.stderr, `AT\+CMGS=\d`)
	server.signal(syscall.SIGTERM)
	server.succeeds()
	u.serve("--bearer", bearer)
	if op := u.objects("queue", "wait", id)[0]; op["state"] != "sent" || strings.Count(sim.stderr.String(), " -> ") != 1 {
		t.Errorf("%v after:\n%s", op, &sim.stderr)
	}
}

func TestBridgeRegistersADeviceWithAPlainServer(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	port := fmt.Sprint(testenv.Ports(t, 1))
	daemon := u.serve("--bearer", "sim://?register", "--allow", "+1510555*", "--bridge", fmt.Sprintf("coap://%s?ports=%s-%[2]s", server.LocalAddr(), port))
	datagram := make([]byte, 1500)
	if err := server.SetReadDeadline(time.Now().Add(patience)); err != nil {
		t.Fatal(err)
	}
	n, _, err := server.ReadFrom(datagram)
	if err != nil {
		t.Fatalf("%v:\n%s", err, &daemon.stderr)
	}
	contains(t, string(datagram[:n]), "rd", "ep=meter-1")
	daemon.signal(syscall.SIGTERM)
	daemon.succeeds()
}

// long takes several blocks, and no two of them are alike.
var long = func() (text string) {
	for i := range 300 {
		text += fmt.Sprintf("%04d ", i)
	}
	return text
}()

func TestLibcoapServerBehindANumber(t *testing.T) {
	t.Parallel()
	u, port := newUser(t), fmt.Sprint(testenv.Ports(t, 1))
	libcoap := func(args ...string) string {
		return u.spawn(exec.Command(testenv.Program(t, "coap-client-notls"), append(args, "-o", "-", "coap://127.0.0.1:"+port+"/example_data")...)).succeeds()
	}
	u.spawn(exec.Command(testenv.Program(t, "coap-server-notls"), "-A", "127.0.0.1", "-p", port))
	eventually(t, "libcoap serves", func() bool { return libcoap("-B", "1") != "" })
	sim, bearer := u.simulate("--coap-server", other+"=127.0.0.1:"+port)
	u.serve("--bearer", bearer)
	const base = "coap+sms://" + other

	contains(t, u.run("get", base+"/.well-known/core"), "</example_data>")
	contains(t, u.run("get", base+"/async?1"), "done") // an empty ACK, then a separate response
	u.fails(4, "4.04", "get", base+"/missing", "--non")

	u.run("put", base+"/example_data", "--file", u.write("long", long))
	if got := libcoap(); got != long {
		t.Errorf("after a block-wise PUT libcoap holds %q", got)
	}
	if got := u.run("get", base+"/example_data"); got != long {
		t.Errorf("a block-wise GET gave %q", got)
	}
	sim.await(&sim.stderr, `(?s)ACK 2\.31.*GET /example_data.*GET /example_data`) // both went in blocks

	libcoap("-m", "put", "-e", "first")
	observer := u.start("observe", base+"/example_data", "--count", "2")
	observer.await(&observer.stdout, "first\n")
	libcoap("-m", "put", "-e", "second")
	observer.await(&observer.stdout, "second\n")
	libcoap("-m", "put", "-f", "long")
	if got := observer.succeeds(); got != "first\nsecond\n"+long+"\n" {
		t.Errorf("observed %q", got)
	}
	if left := u.objects("observations", "list"); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

func TestLibcoapClientBehindANumber(t *testing.T) {
	t.Parallel()
	program := testenv.Program(t, "coap-client-notls")
	u := newUser(t)
	sim, bearer := u.simulate("--coap-client", other+"=127.0.0.1:0")
	base := sim.await(&sim.stdout, `coap://\S+`)[0]
	u.serve("--bearer", bearer, "--allow", other)
	stored := []byte("22.5")
	client := u.host(func(m *pb.CoapMessage) *pb.CoapMessage {
		if m.Code == pb.Code_CODE_PUT {
			stored = m.Payload
			return &pb.CoapMessage{Code: pb.Code_CODE_CHANGED}
		}
		return &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: stored, Observe: m.Observe}
	})
	libcoap := func(args ...string) *process {
		return u.spawn(exec.Command(program, append(args, "-o", "-", base+"/temp")...))
	}

	for _, kind := range [][]string{nil, {"-N"}} {
		if got := libcoap(kind...).succeeds(); got != "22.5" {
			t.Errorf("%q read %q", kind, got)
		}
	}
	observer := libcoap("-s", "60")
	observer.await(&observer.stdout, "22.5")
	for _, e := range u.objects("events", "--no-follow") {
		if e["action"] == "observe" {
			change := &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte("23.5"), Observe: new(uint32(5))}
			if _, err := client.Respond(t.Context(), &pb.RespondRequest{RequestId: int64(e["request"].(float64)), Response: change, Notification: true}); err != nil {
				t.Fatal(err)
			}
		}
	}
	observer.await(&observer.stdout, "23.5")
	observer.signal(syscall.SIGKILL)
	observer.wait()

	libcoap("-m", "put", "-b", "256", "-f", u.write("long", long)).succeeds()
	if got := libcoap().succeeds(); got != long {
		t.Errorf("after a block-wise PUT, a block-wise GET gave %q", got)
	}
}

func TestDoctorWritesAMaskedReport(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	port, file := filepath.Join(u.home, "modem"), filepath.Join(u.home, "report.txt")
	sim := u.start("sim", "--modem", gateway+"="+port)
	sim.await(&sim.stdout, `ready`)
	u.fails(1, "is a device", "doctor", "--report", port, port)
	u.fails(1, "needs a file and a port", "doctor", "--report", file)
	u.run("doctor", "--report", file, port)
	report, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	contains(t, string(report), "> AT+CGSN\n< xxxxxxxxxxxxxxx\n", `+CSCA: "+xxxxxxxxxxxx"`, "+CNMI: (0-2)")
	lacks(t, string(report), u.home)
}
