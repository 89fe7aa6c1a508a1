//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	"github.com/lwm2msms/lwm2m-sms/plugin"
)

// nodeName is each host's name as a node of a cluster.
const nodeName = "node-1"

// transcript is what a host has printed.
type transcript struct {
	t    *testing.T
	mu   sync.Mutex
	text strings.Builder
}

func (p *transcript) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, _ = p.t.Output().Write(data)
	return p.text.Write(data)
}

// has takes either language's quotation marks for the other's.
func (p *transcript) has(text string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return strings.Contains(strings.ReplaceAll(p.text.String(), "'", `"`), text)
}

func (p *transcript) await(text string) {
	p.t.Helper()
	testenv.Await(p.t, text, func() bool { return p.has(text) })
}

// world is a network with a modem for the gateway, both of which outlive a host.
type world struct {
	t       *testing.T
	network *sim.Network
	udp     string
	api     string
	bearer  string
	flags   []string
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	w := &world{t: t, network: sim.NewNetwork(sim.Config{}), udp: testenv.Address(t)}
	t.Cleanup(w.network.Close)
	w.bearer = modemOn(t, w.network)
	w.api = "unix://" + filepath.Join(t.TempDir(), "s")
	w.flags = append([]string{"--listen", w.api, "--bearer", w.bearer, "--store", filepath.Join(t.TempDir(), "store.db")}, testFlags...)
	return w
}

func (w *world) device(c device.Config) *device.Device {
	c.Server, c.Register = simrun.ServerNumber, true
	d, err := device.Start(w.network, c)
	check(w.t, err)
	w.t.Cleanup(d.Close)
	return d
}

func (w *world) start(cmd *exec.Cmd) (out *transcript, kill func()) {
	out = &transcript{t: w.t}
	cmd.Stdout = out
	return out, testenv.Start(w.t, cmd)
}

// play takes a host through a registration, a read and a wake-up, kills it, and
// checks that its successor takes up the events where it left off.
func (w *world) play(host func() *exec.Cmd) (last *transcript) {
	out, kill := w.start(host())
	out.await("ready")
	w.device(device.Config{Endpoint: meter, Number: meterNumber})
	out.await(`meter-1 /3/0/0 is "Example Meters", 2 SMS`)

	link, err := device.DialUDP(w.udp)
	check(w.t, err)
	sleeper := w.device(device.Config{Endpoint: tracker, Number: trackerNumber, Binding: "UQ", IP: link})
	out.await(`tracker-1 /3/0/0 is "Example Meters", 0 SMS`)
	gateway, err := plugin.Dial(w.t.Context(), plugin.DialConfig{Address: w.api, Host: nodeName})
	check(w.t, err)
	defer gateway.Close()
	check(w.t, putToSleep(w.t.Context(), sleeper, gateway))
	out.await("tracker-1 was woken: REASON_HEARD, 1 SMS")
	out.await(`tracker-1 /3/0/9 is "100", 0 SMS`)

	kill()
	w.device(device.Config{Endpoint: "meter-2", Number: "+15105550103"})
	out, _ = w.start(host())
	out.await(`meter-2 /3/0/0 is "Example Meters", 2 SMS`)
	if out.has("meter-1") {
		w.t.Error("the host's successor went through the old events again")
	}
	if got := w.network.Count("", trackerNumber); got != 1 {
		w.t.Errorf("the tracker got %d SMS, want one trigger", got)
	}
	return out
}

func nodeProgram(t *testing.T) string {
	node := testenv.Program(t, "node")
	if _, err := os.Stat("node/node_modules/@grpc/grpc-js"); err != nil {
		testenv.Missing(t, `this test needs "npm ci" in host-example/node`)
	}
	return node
}

func TestNodeHost(t *testing.T) {
	node := nodeProgram(t)
	w := newWorld(t)
	tmp := filepath.Join(t.TempDir(), strings.Repeat("too long for a socket ", 5))
	check(t, os.Mkdir(tmp, 0o700))
	w.play(func() *exec.Cmd {
		cmd := exec.Command(node, append([]string{"node/host.js", "--plugin", testenv.Binary(t), "--udp", w.udp, "--name", nodeName, "--"}, w.flags...)...)
		// A killed host leaves its socket's directory behind.
		cmd.Env = append(os.Environ(), "TMPDIR="+tmp)
		return cmd
	})
	w.misbehave(false)
}

func TestSignalToTheNodeHostsGroupReachesThePluginOnlyThroughTheHost(t *testing.T) {
	node := nodeProgram(t)
	w := newWorld(t)
	cmd := exec.Command(node, append([]string{"node/host.js", "--plugin", testenv.Binary(t), "--udp", w.udp, "--"}, w.flags...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	out, _ := w.start(cmd)
	out.await("ready")
	w.device(device.Config{Endpoint: meter, Number: meterNumber})
	out.await(`meter-1 /3/0/0 is "Example Meters"`)

	check(t, cmd.Process.Signal(syscall.SIGSTOP))
	check(t, syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM))
	if status, err := exec.Command(testenv.Binary(t), "status", "--ready", "--server", w.api).CombinedOutput(); err != nil {
		t.Errorf("the plugin stopped before its host: %s", status)
	}
	check(t, cmd.Process.Signal(syscall.SIGCONT))
	check(t, cmd.Wait())
}

func TestPythonHost(t *testing.T) {
	python := testenv.Program(t, "/usr/bin/python3")
	testenv.Program(t, "protoc")
	testenv.Program(t, "grpc_python_plugin")
	if err := exec.Command(python, "-c", "import grpc, google.protobuf").Run(); err != nil {
		testenv.Missing(t, "this test needs python3-grpcio and python3-protobuf")
	}
	w, generated := newWorld(t), t.TempDir()
	if out, err := exec.Command("python/generate.sh", generated).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	daemon := func() func() {
		return testenv.Start(t, exec.Command(testenv.Binary(t), append([]string{"serve"}, w.flags...)...))
	}
	kill := daemon()
	out := w.play(func() *exec.Cmd {
		cmd := exec.Command(python, "-B", "python/host.py", "--server", w.api, "--udp", w.udp, "--name", nodeName)
		cmd.Env = append(os.Environ(), "PYTHONPATH="+generated)
		return cmd
	})
	w.misbehave(false)

	kill()
	daemon()
	w.device(device.Config{Endpoint: "meter-3", Number: "+15105550104"})
	out.await(`meter-3 /3/0/0 is "Example Meters", 2 SMS`)
}

func TestProgramServesABearerUntilStopped(t *testing.T) {
	w := newWorld(t)
	cmd := example("--bearer", w.bearer, "--udp", w.udp, "--name", nodeName)
	cmd.Env = append(cmd.Env, "LWM2M_SMS_STORE="+filepath.Join(t.TempDir(), "store.db"), "LWM2M_SMS_LISTEN="+w.api)
	out, _ := w.start(cmd)
	w.device(device.Config{Endpoint: meter, Number: meterNumber})
	out.await(`meter-1 /3/0/0 is "Example Meters"`)
	w.misbehave(true)
	check(t, cmd.Process.Signal(syscall.SIGINT))
	check(t, cmd.Wait())
}
