package bridge_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/host/bridge"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const number = "+15105550101"

func TestMain(m *testing.M) {
	testenv.Overlap()
	m.Run()
}

// world is a gateway in real time whose bridge has one port, unless a test gives it more.
type world struct {
	*rig.Rig
	t     *testing.T
	port  *net.UDPAddr
	ports int
}

func newWorld(t *testing.T, network sim.Config) *world {
	t.Parallel()
	return newSerialWorld(t, network)
}

func newSerialWorld(t *testing.T, network sim.Config) *world {
	r := rig.New(t, rig.Config{Network: network, Settings: func(s *settings.Settings) { s.Allow = []string{"*"} }})
	return &world{r, t, freeUDP(t, 1), 1}
}

// freeUDP reserves n ports, and returns the first.
func freeUDP(t *testing.T, n int) *net.UDPAddr {
	return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: testenv.Ports(t, n)}
}

// startLog passes a bridge's log on, and tells whether it could bind the ports that it knew.
type startLog struct {
	io.Writer
	bound chan bool
}

func (l startLog) Write(line []byte) (int, error) {
	if started := bytes.Contains(line, []byte("msg=bridging")); started || bytes.Contains(line, []byte("a device has no port")) {
		l.bound <- started
	}
	return l.Writer.Write(line)
}

// bridge returns once a bridge listens. That may take a second try: a child
// that another test is starting holds every socket for a moment, closed or not.
func (w *world) bridge(server net.Addr, parameters string) (stop func()) {
	c, err := bridge.ParseURL(fmt.Sprintf("coap://%s?ports=%d-%d&%s", server, w.port.Port, w.port.Port+w.ports-1, parameters))
	w.Must(err)
	client := w.Client()
	for range 100 {
		log := startLog{w.t.Output(), make(chan bool, 3)}
		c.Ports, c.Log = w.Server, slog.New(slog.NewTextHandler(log, nil))
		ctx, cancel := context.WithCancel(context.Background())
		var wg sync.WaitGroup
		wg.Go(func() {
			if err := bridge.Run(ctx, client, c); err != nil {
				w.t.Error(err)
				log.bound <- false
			}
		})
		stop = func() { cancel(); wg.Wait() }
		w.t.Cleanup(stop)
		if <-log.bound {
			return stop
		}
		stop()
		time.Sleep(50 * time.Millisecond)
	}
	w.t.Fatalf("%v stays in use", w.port)
	return nil
}

func (w *world) device(c device.Config) *device.Device {
	c.Endpoint, c.Server = cmp.Or(c.Endpoint, "meter"+c.Number), rig.Number
	d, err := device.Start(w.Network, c)
	w.Must(err)
	w.t.Cleanup(d.Close)
	return d
}

func (w *world) ask(d *device.Device, method codes.Code, path, payload string, want codes.Code, queries ...string) string {
	w.t.Helper()
	m := &message.Message{Code: method, Payload: []byte(payload)}
	w.Must(coapmsg.AddPath(m, message.URIPath, path))
	for _, query := range queries {
		coapmsg.Add(m, message.URIQuery, []byte(query))
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), time.Minute)
	defer cancel()
	got, err := d.Request(ctx, m)
	if err != nil || got.Code != want {
		w.t.Fatalf("%v %s: got %v, %v; want %v", method, path, got, err, want)
	}
	return string(got.Payload)
}

func (w *world) socket() *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: w.port.IP})
	w.Must(err)
	w.Must(conn.SetDeadline(time.Now().Add(2 * time.Minute)))
	w.t.Cleanup(func() { conn.Close() })
	return conn
}

func (w *world) read(conn *net.UDPConn) *message.Message {
	w.t.Helper()
	buffer := make([]byte, 2048)
	n, from, err := conn.ReadFromUDP(buffer)
	w.Must(err)
	if from.Port != w.port.Port {
		w.t.Fatalf("a datagram came from %v, want %v", from, w.port)
	}
	m, err := coapmsg.Parse(buffer[:n])
	w.Must(err)
	return m
}

func (w *world) write(conn *net.UDPConn, m *message.Message) {
	_, err := conn.WriteTo(coapmsg.Marshal(m), w.port)
	w.Must(err)
}

func libcoap(t *testing.T, name string) net.Addr {
	address := freeUDP(t, 1)
	testenv.Start(t, exec.Command(testenv.Program(t, name), "-A", "127.0.0.1", "-p", strconv.Itoa(address.Port)))
	return address // the bridge retransmits until it is up
}

func TestProgramRegistersADeviceWithLibcoapsDirectory(t *testing.T) {
	t.Parallel()
	directory, port, dir := libcoap(t, "coap-rd-notls"), testenv.Ports(t, 1), t.TempDir()
	api := "unix://" + filepath.Join(dir, "s")
	// The command is the guide's, but for the server's address.
	guide, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs/how-to/bridge-to-a-server.md"))
	command := regexp.MustCompile(`(?m)^lwm2m-sms (serve .*sim://.* --bridge) `).FindSubmatch(guide)
	if command == nil {
		t.Fatalf("the guide shows no bridge for simulated devices: %v", err)
	}
	args := strings.Fields(strings.ReplaceAll(string(command[1]), "'", ""))
	testenv.Start(t, exec.Command(testenv.Binary(t), append(args, fmt.Sprintf("coap://%s?ports=%d-%[2]d", directory, port), "--listen", api)...))
	testenv.Await(t, "the registration", func() bool {
		out, _ := exec.Command(testenv.Binary(t), "events", "--no-follow", "--json", "--server", api).Output()
		return strings.Contains(strings.ToLower(string(out)), "registered")
	})
	out, err := exec.Command(testenv.Program(t, "coap-client-notls"), fmt.Sprintf("coap://%s/.well-known/core", directory)).Output()
	if err != nil || !strings.Contains(string(out), "</rd/") {
		t.Fatalf("the directory lists %q, %v", out, err)
	}
}

func TestDeviceUsesLibcoapsServer(t *testing.T) {
	w := newWorld(t, sim.Config{})
	w.bridge(libcoap(t, "coap-server-notls"), "")
	d := w.device(device.Config{Number: number})
	if got := w.ask(d, codes.GET, "/", "", codes.Content); !strings.Contains(got, "libcoap") {
		t.Errorf("got %q", got)
	}
	before := w.Network.Count("", "")
	// The server answers this with an empty ACK and then a CON.
	if got := w.ask(d, codes.GET, "/async", "", codes.Content, "1"); got != "done" || w.Network.Count("", "") != before+2 {
		t.Errorf("got %q for %d SMS", got, w.Network.Count("", "")-before)
	}
	body := strings.Repeat("0123456789", 250)
	w.ask(d, codes.PUT, "/example_data", body, codes.Created)
	if got := w.ask(d, codes.GET, "/example_data", "", codes.Content); got != body {
		t.Errorf("got %d bytes back", len(got))
	}
	// The only port is taken.
	w.ask(w.device(device.Config{Number: "+15105550103"}), codes.GET, "/", "", codes.BadGateway)
}

func TestPortStaysAndHearsOnlyTheServer(t *testing.T) {
	w := newWorld(t, sim.Config{})
	server, stranger := w.socket(), w.socket()
	stop := w.bridge(server.LocalAddr(), "binding=U")
	d := w.device(device.Config{Number: number, Version: "1.1", Binding: "SQ", Register: true})
	register := w.read(server)
	if got, _ := register.Options.Queries(); strings.Join(got, "&") != "ep=meter"+number+"&lt=86400&lwm2m=1.1&b=U" {
		t.Errorf("the server got %q", got)
	}
	created := rig.Answer(register, codes.Created, "")
	w.Must(coapmsg.AddPath(created, message.LocationPath, "/rd/1"))
	w.write(server, created)
	testenv.Await(t, "the registration", d.Registered)
	if got, err := w.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: number}); err != nil || got.Device.Registration.Binding != "SQ" {
		t.Errorf("the gateway has %v, %v", got, err)
	}

	stop()
	w.Restart()
	w.bridge(server.LocalAddr(), "")
	testenv.Await(t, "the port", func() bool {
		w.write(server, &message.Message{Type: message.Confirmable, MessageID: 1})
		w.Must(server.SetReadDeadline(time.Now().Add(100 * time.Millisecond)))
		_, err := server.Read(make([]byte, 2048))
		return err == nil
	})
	w.Must(server.SetReadDeadline(time.Now().Add(time.Minute)))
	for i, from := range []*net.UDPConn{stranger, server} {
		put := &message.Message{Type: message.Confirmable, Code: codes.PUT, MessageID: int32(2 + i), Payload: fmt.Append(nil, from == server)}
		w.Must(coapmsg.AddPath(put, message.URIPath, "/3/0/15"))
		w.write(from, put)
	}
	testenv.Await(t, "the response", func() bool { return w.read(server).Code == codes.Changed })
	if log := d.Log(); len(log) != 1 || log[0].Payload != "true" {
		t.Errorf("the device carried out %v", log)
	}
}

// printout keeps what a program prints, and interrupts it at a last word, if there is one.
type printout struct {
	cmd        *exec.Cmd
	text, last string
}

func (p *printout) Write(b []byte) (int, error) {
	p.text += string(b)
	if p.last != "" && strings.HasSuffix(p.text, p.last) {
		_ = p.cmd.Process.Signal(os.Interrupt) // it may have ended
	}
	return len(b), nil
}

// client runs libcoap's client as the server, behind a relay that loses the
// first few datagrams from the bridge, until it ends or prints last. It returns
// what the client printed, and how many requests it sent.
func (w *world) client(lose int, last, path string, args ...string) (string, int) {
	program := testenv.Program(w.t, "coap-client-notls")
	w.Must(w.PutBridgePort(w.t.Context(), &record.BridgePort{Number: number, Port: int64(w.port.Port)}))
	relay := w.socket()
	defer w.bridge(relay.LocalAddr(), "")()
	var requests atomic.Int32
	var wg sync.WaitGroup
	defer wg.Wait()
	defer relay.Close()
	wg.Go(func() {
		var client *net.UDPAddr
		for buffer := make([]byte, 2048); ; {
			n, from, err := relay.ReadFromUDP(buffer)
			switch {
			case err != nil:
				return
			case from.Port != w.port.Port:
				client = from
				if coapmsg.IsRequest(codes.Code(buffer[1])) {
					requests.Add(1)
				}
				_, _ = relay.WriteTo(buffer[:n], w.port)
			case lose > 0:
				lose--
			case client != nil:
				_, _ = relay.WriteTo(buffer[:n], client)
			}
		}
	})
	// Each run has a token of its own, since a run may end without its last ACK.
	cmd := exec.Command(program, append(args, "-T", rand.Text()[:6], fmt.Sprintf("coap://%s%s", relay.LocalAddr(), path))...)
	out := &printout{cmd: cmd, last: last}
	cmd.Stdout, cmd.Stderr = out, w.t.Output()
	w.Must(cmd.Run())
	return strings.TrimSpace(out.text), int(requests.Load())
}

func TestLibcoapWritesReadsAndObservesADevice(t *testing.T) {
	w := newWorld(t, sim.Config{})
	d := w.device(device.Config{Number: number, OnObserve: func(d *device.Device, path string) {
		time.AfterFunc(200*time.Millisecond, func() { d.Set(path, "changed") })
	}})
	body := strings.Repeat("0123456789", 250)
	w.client(0, "", "/3/0/15", "-m", "put", "-b", "256", "-e", body)
	if got, _ := d.Get("/3/0/15"); got != body {
		t.Errorf("the device has %d bytes", len(got))
	}
	// libcoap 4.3.1 takes blocks in a separate response only after a NON or an Observe.
	if got, _ := w.client(0, "", "/3/0/15", "-N"); got != body {
		t.Errorf("read %d bytes", len(got))
	}
	if got, _ := w.client(0, "changed", "/3/0/9", "-s", "60"); got != "100changed" {
		t.Errorf("observed %q", got)
	}
}

func TestRetransmissionsAcrossASlowLinkCostOneSMSEachWay(t *testing.T) {
	// libcoap repeats a request after at most 3 s, and again after at most 9 s.
	lostACKs, delay := testenv.Scale(1, 2), time.Duration(testenv.Scale(4, 20))*time.Second
	w := newWorld(t, sim.Config{Delay: delay})
	w.device(device.Config{Number: number})
	got, requests := w.client(lostACKs, "", "/3/0/0")
	if out, in := w.Network.Count(rig.Number, number), w.Network.Count(number, rig.Number); got != "Example Meters" || requests <= lostACKs || out != 1 || in != 1 {
		t.Fatalf("got %q after %d transmissions, for %d SMS out and %d in", got, requests, out, in)
	}
}
