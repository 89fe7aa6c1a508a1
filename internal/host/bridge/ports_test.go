package bridge_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// server is a scripted LwM2M server.
type server struct {
	*world
	conn *net.UDPConn
	id   int32
}

func (w *world) server() *server { return &server{world: w, conn: w.socket()} }

// next returns the next message that is not empty, and its source. It acknowledges a separate response.
func (s *server) next() (*message.Message, *net.UDPAddr) {
	s.t.Helper()
	for {
		buffer := make([]byte, 2048)
		n, from, err := s.conn.ReadFromUDP(buffer)
		s.Must(err)
		m, err := coapmsg.Parse(buffer[:n])
		s.Must(err)
		if m.Type == message.Confirmable && coapmsg.IsResponse(m.Code) {
			s.send(from, &message.Message{Type: message.Acknowledgement, MessageID: m.MessageID})
		}
		if m.Code != codes.Empty {
			return m, from
		}
	}
}

func (s *server) send(to *net.UDPAddr, m *message.Message) {
	_, err := s.conn.WriteToUDP(coapmsg.Marshal(m), to)
	s.Must(err)
}

// request makes a request, and returns its response. It passes over retransmissions of earlier messages.
func (s *server) request(to *net.UDPAddr, method codes.Code, path string) *message.Message {
	s.t.Helper()
	s.id++
	m := &message.Message{Type: message.Confirmable, Code: method, MessageID: s.id, Token: []byte{byte(s.id)}}
	s.Must(coapmsg.AddPath(m, message.URIPath, path))
	s.send(to, m)
	for {
		if got, _ := s.next(); string(got.Token) == string(m.Token) {
			return got
		}
	}
}

// register starts a device, accepts its Register, and returns the address that this came from.
func (s *server) register(endpoint, number string) (*device.Device, *net.UDPAddr) {
	s.t.Helper()
	d := s.device(device.Config{Endpoint: endpoint, Number: number, Register: true})
	for {
		m, from := s.next()
		if queries, _ := m.Options.Queries(); len(queries) == 0 || queries[0] != "ep="+endpoint {
			continue
		}
		created := rig.Answer(m, codes.Created, "")
		s.Must(coapmsg.AddPath(created, message.LocationPath, "/rd/"+endpoint))
		s.send(from, created)
		testenv.Await(s.t, "the registration", d.Registered)
		// The answer to a Read shows that the bridge has done with the Register.
		if got := s.request(from, codes.GET, "/3/0/2"); string(got.Payload) != endpoint {
			s.t.Fatalf("%s is read as %v", endpoint, got)
		}
		return d, from
	}
}

func (w *world) remove(endpoint string) {
	_, err := w.DeleteDevice(w.t.Context(), &pb.DeleteDeviceRequest{Device: endpoint})
	w.Must(err)
}

func TestRequestForADeviceThatLeftItsNumberIsRefused(t *testing.T) {
	// Another test's child could hold a socket across a restart, and so move its port.
	w := newSerialWorld(t, sim.Config{})
	s := w.server()
	w.port, w.ports = freeUDP(t, 20), 20
	// The record is as the first release wrote it, with no owner.
	w.Provision(&pb.Device{Endpoint: "a", Number: number})
	w.Must(w.PutBridgePort(t.Context(), &record.BridgePort{Number: number, Port: int64(w.port.Port)}))
	w.bridge(s.conn.LocalAddr(), "")()
	w.remove("a")
	stop := w.bridge(s.conn.LocalAddr(), "")
	b, portOfB := s.register("b", number)
	b.Close()
	c, portOfC := s.register("c", number)
	if portOfB.Port == w.port.Port || portOfC.Port == w.port.Port || portOfB.Port == portOfC.Port {
		t.Fatalf("a had the port %d, b %d and c %d", w.port.Port, portOfB.Port, portOfC.Port)
	}
	for range 2 {
		if got := s.request(portOfB, codes.POST, "/3/0/4"); got.Code != codes.BadGateway || string(got.Payload) != `NUMBER_CHANGED: +15105550101 is no longer the number of "b"` {
			t.Errorf("an Execute for b got %v: %s", got.Code, got.Payload)
		}
		stop()
		w.Restart()
		stop = w.bridge(s.conn.LocalAddr(), "")
	}
	for _, action := range c.Log() {
		if action.Method == codes.POST {
			t.Errorf("c carried out %v", action)
		}
	}
}

func TestRemovedDevicesPortIsFreed(t *testing.T) {
	// Another test's child could hold a's socket while the bridge opens the port for b.
	w := newSerialWorld(t, sim.Config{})
	s := w.server()
	w.bridge(s.conn.LocalAddr(), "")
	s.register("a", number)
	w.remove("a")
	if _, from := s.register("b", "+15105550103"); from.Port != w.port.Port {
		t.Errorf("b has the port %d, want %d", from.Port, w.port.Port)
	}
	if got, err := w.BridgePorts(t.Context()); err != nil || len(got) != 1 || got[0].Endpoint != "b" {
		t.Errorf("the store has %v, %v", got, err)
	}
	if testing.Short() {
		return
	}
	w.remove("b")
	t.Parallel()
	testenv.Await(t, "the socket to close", func() bool {
		conn, err := net.ListenUDP("udp", w.port)
		return err == nil && conn.Close() == nil
	})
}

func TestPortThatAnotherProgramHoldsIsPassedOver(t *testing.T) {
	w := newWorld(t, sim.Config{})
	s := w.server()
	w.port, w.ports = freeUDP(t, 20), 20
	holder, err := net.ListenUDP("udp", w.port)
	w.Must(err)
	defer holder.Close()
	const known = "+15105550103"
	w.Must(w.PutBridgePort(t.Context(), &record.BridgePort{Number: known, Port: int64(w.port.Port)}))
	w.bridge(s.conn.LocalAddr(), "")
	for endpoint, number := range map[string]string{"new": number, "known": known} {
		if _, from := s.register(endpoint, number); from.Port <= w.port.Port || from.Port >= w.port.Port+w.ports {
			t.Errorf("the %s device has the port %d; %d is held", endpoint, from.Port, w.port.Port)
		}
	}
}

func TestPortsBeyondTheLimitOnOpenFilesAreRefused(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no such limit")
	}
	t.Parallel()
	program, api := testenv.Binary(t), "unix://"+filepath.Join(t.TempDir(), "s")
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	log := filepath.Join(t.TempDir(), "log")
	testenv.Start(t, exec.Command("sh", "-c", `log=$1; shift; ulimit -n 80 && exec "$@" 2>"$log"`, "sh", log, program, "serve", "--listen", api,
		"--bearer", "sim://?register&devices=100", "--allow", "*", "--bridge", fmt.Sprintf("coap://%s", silent.LocalAddr())))
	testenv.Await(t, "60 refusals", func() bool {
		text, _ := os.ReadFile(log)
		return strings.Count(string(text), "the limit on open files leaves the bridge 40 ports") >= 60
	})
	if out, err := exec.Command(program, "status", "--server", api).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}

func TestBootstrapAndRegisterGoToTheirOwnServers(t *testing.T) {
	fromAnjay := testenv.Captured(t, "bs-a12-0", "client->gateway")
	w := newWorld(t, sim.Config{})
	lwm2m, bootstrap := w.server(), w.server()
	w.bridge(lwm2m.conn.LocalAddr(), "bootstrap=coap://"+bootstrap.conn.LocalAddr().String())
	d := w.device(device.Config{Number: number})
	// replay returns once the device has the answer of the server that must get the request.
	replay := func(datagram []byte, to *server, path string, code codes.Code) {
		t.Helper()
		m, err := coapmsg.Parse(datagram)
		w.Must(err)
		answered := make(chan *message.Message, 1)
		go func() {
			response, _ := d.Request(t.Context(), m)
			answered <- response
		}()
		got, from := to.next()
		for coapmsg.Path(got, message.URIPath) != path {
			got, from = to.next()
		}
		to.send(from, rig.Answer(got, code, ""))
		if response := <-answered; response == nil || response.Code != code {
			t.Fatalf("%s got %v", path, response)
		}
	}
	replay(fromAnjay[0], bootstrap, "/bspack", codes.BadRequest)
	replay(fromAnjay[1], bootstrap, "/bs", codes.Changed)
	if got := bootstrap.request(w.port, codes.DELETE, "/1"); got.Code != codes.Deleted {
		t.Errorf("the Bootstrap-Delete got %v", got)
	}
	replay(fromAnjay[3], lwm2m, "/rd", codes.Created)
	// It has the message id and the token of the other server's request.
	if got := lwm2m.request(w.port, codes.GET, "/3/0/0"); string(got.Payload) != "Example Meters" {
		t.Errorf("the Read got %v", got)
	}
}

func TestBindingIsRewrittenUnderAPrefix(t *testing.T) {
	w := newWorld(t, sim.Config{})
	s := w.server()
	w.bridge(s.conn.LocalAddr(), "binding=U")
	d := w.device(device.Config{Number: number})
	for path, want := range map[string]string{"/tenant/rd": "ep=a&b=U", "/dp": "ep=a&b=S&Q"} {
		m := &message.Message{Code: codes.POST}
		w.Must(coapmsg.AddPath(m, message.URIPath, path))
		for _, query := range []string{"ep=a", "b=S", "Q"} {
			coapmsg.Add(m, message.URIQuery, []byte(query))
		}
		go func() { _, _ = d.Request(t.Context(), m) }()
		got, from := s.next()
		for coapmsg.Path(got, message.URIPath) != path {
			got, from = s.next()
		}
		s.send(from, rig.Answer(got, codes.Forbidden, ""))
		if queries, _ := got.Options.Queries(); strings.Join(queries, "&") != want {
			t.Errorf("%s has %q, want %s", path, queries, want)
		}
	}
}
