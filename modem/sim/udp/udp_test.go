package udp

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
)

var long = strings.Repeat("0123456789", 70)

// pair puts a program at number 1 and its device at number 2.
func pair(t *testing.T, program Config, c device.Config) (*Relay, *device.Device) {
	n := sim.NewNetwork(sim.Config{})
	t.Cleanup(n.Close)
	program.Number, c.Endpoint, c.Number, c.Server = "1", "d", "2", "1"
	r, err := Start(n, program)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	d, err := device.Start(n, c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return r, d
}

// readLong runs a program until it has printed the long value.
func readLong(program *exec.Cmd) ([]byte, error) {
	pipe, err := program.StdoutPipe()
	if err == nil {
		err = program.Start()
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = program.Process.Kill(); _ = program.Wait() }()
	return io.ReadAll(io.LimitReader(pipe, int64(len(long))))
}

func TestLibcoapClientWritesAndReadsADeviceBlockwise(t *testing.T) {
	client := testenv.Program(t, "coap-client-notls")
	for e := coapsms.Binary; e <= coapsms.ASCII; e++ {
		r, d := pair(t, Config{Listen: "127.0.0.1:0", Peer: "2", Encoding: e}, device.Config{Answer: device.Answer(e % 3)})
		uri := fmt.Sprintf("coap://%s/3/0/15", r.Addr())
		out, err := exec.Command(client, "-a", "127.0.0.1", "-B", "30", "-m", "put", "-b", "256", "-e", long, uri).CombinedOutput()
		if got, _ := d.Get("/3/0/15"); err != nil || got != long || len(d.Log()) != 1 {
			t.Fatalf("%v: PUT left %q: %v %s", e, got, err, out)
		}
		// libcoap 4.3.1 forgets a CON at its empty ACK, and cannot go on from
		// a separate first block (its issue 1595). It remembers one that observes.
		args := []string{"-a", "127.0.0.1", "-B", "30", "-o", "-", uri}
		if device.Answer(e%3) != device.Piggybacked {
			args = append([]string{"-s", "30"}, args...)
		}
		out, err = readLong(exec.Command(client, args...))
		if err != nil || strings.TrimSpace(string(out)) != long {
			t.Fatalf("%v: GET gave %q, %v", e, out, err)
		}
	}
}

func TestDeviceWritesAndReadsLibcoapServerBlockwise(t *testing.T) {
	program := testenv.Program(t, "coap-server-notls")
	port := testenv.Ports(t, 1)
	server := exec.Command(program, "-A", "127.0.0.1", "-p", fmt.Sprint(port))
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = server.Process.Kill(); _ = server.Wait() }()
	_, d := pair(t, Config{Server: fmt.Sprint("127.0.0.1:", port)}, device.Config{Encoding: coapsms.Base64, Framing: device.WAPPush, Timeout: time.Second})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	m := &message.Message{Code: codes.GET}
	for _, err := d.Request(ctx, m); err != nil && ctx.Err() == nil; { // until the server is up
		_, err = d.Request(ctx, m)
	}
	body := long + long + long
	m = &message.Message{Code: codes.PUT, Payload: []byte(body)}
	coapmsg.Add(m, message.URIPath, []byte("example_data"))
	if r, err := d.Request(ctx, m); err != nil || !coapmsg.IsSuccess(r.Code) {
		t.Fatalf("PUT: %v, %v", r, err)
	}
	m.Code, m.Payload = codes.GET, nil
	if r, err := d.Request(ctx, m); err != nil || string(r.Payload) != body {
		t.Fatalf("GET: %v, %v", r, err)
	}
}
