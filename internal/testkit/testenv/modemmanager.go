package testenv

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/godbus/dbus/v5"
)

const (
	modemManagerName = "org.freedesktop.ModemManager1"
	// busConfig is that of a bus on one socket, which starts no service and lets its owner do anything.
	busConfig = `<busconfig><listen>%s</listen><auth>EXTERNAL</auth>
		<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`
)

// ModemManager is Debian's ModemManager, as .ci/install has unpacked it, on a bus
// of its own. It looks for no hardware, and has only the modems that Plug gives it.
type ModemManager struct {
	// Bus is the address of its bus.
	Bus string

	t                 testing.TB
	dir, program, lib string
	conn              *dbus.Conn
	killBus, kill     func()
	ports             int
	// permits is nil while polkit's stand-in allows everything.
	permits atomic.Pointer[[]string]
}

// StartModemManager runs a bus and a ModemManager until the test ends.
func StartModemManager(t testing.TB) *ModemManager {
	t.Helper()
	root := filepath.Join(cache(), "modemmanager")
	m := &ModemManager{t: t, program: Program(t, filepath.Join(root, "usr", "sbin", "ModemManager"))}
	plugins, _ := filepath.Glob(filepath.Join(root, "usr", "lib", "*", "ModemManager", "libmm-plugin-generic.so"))
	if len(plugins) != 1 {
		Missing(t, "this test needs ModemManager's generic plugin under %s", root)
	}
	m.lib = filepath.Dir(filepath.Dir(plugins[0]))
	// The path of t.TempDir can be too long for a socket.
	var err error
	m.dir, err = os.MkdirTemp("", "mm")
	m.check(err)
	t.Cleanup(func() { _ = os.RemoveAll(m.dir) })
	m.check(os.Symlink(plugins[0], filepath.Join(m.dir, filepath.Base(plugins[0]))))
	m.Bus = "unix:path=" + filepath.Join(m.dir, "bus")
	m.StartBus()
	m.Start()
	return m
}

func (m *ModemManager) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

// URL returns that of a bearer on this bus. More parameters may follow it.
func (m *ModemManager) URL() string { return "modemmanager://?bus=" + url.QueryEscape(m.Bus) }

// StartBus starts the bus again after KillBus.
func (m *ModemManager) StartBus() {
	m.t.Helper()
	config := filepath.Join(m.dir, "bus.conf")
	m.check(os.WriteFile(config, fmt.Appendf(nil, busConfig, m.Bus), 0o600))
	m.killBus = Start(m.t, exec.Command(Program(m.t, "dbus-daemon"), "--nofork", "--nosyslog", "--config-file", config))
	Await(m.t, "the bus", func() bool {
		var err error
		m.conn, err = dbus.Connect(m.Bus)
		return err == nil
	})
	conn := m.conn
	m.t.Cleanup(func() { _ = conn.Close() })
	m.servePolkit()
}

// KillBus kills the bus, and ModemManager, which does not outlive it.
func (m *ModemManager) KillBus() {
	m.killBus()
	m.kill()
}

// Start starts ModemManager again after Kill or KillBus. It has no modem then.
func (m *ModemManager) Start() {
	m.t.Helper()
	// Without a file it would write to the system's log.
	cmd := exec.Command(m.program, "--test-enable", "--test-no-udev", "--test-no-qrtr", "--test-no-suspend-resume",
		"--no-auto-scan", "--test-plugin-dir", m.dir, "--log-file", filepath.Join(m.dir, "log"))
	// It takes this bus for the system bus.
	cmd.Env = []string{"LD_LIBRARY_PATH=" + m.lib, "DBUS_SESSION_BUS_ADDRESS=" + m.Bus, "DBUS_SYSTEM_BUS_ADDRESS=" + m.Bus}
	m.kill = Start(m.t, cmd)
	m.awaitName(true)
}

// Kill kills ModemManager, with no chance to tidy up.
func (m *ModemManager) Kill() {
	m.t.Helper()
	m.kill()
	m.awaitName(false)
}

func (m *ModemManager) awaitName(want bool) {
	m.t.Helper()
	Await(m.t, "ModemManager to come or go", func() bool {
		var owned bool
		m.check(m.conn.BusObject().Call("org.freedesktop.DBus.NameHasOwner", 0, modemManagerName).Store(&owned))
		return owned == want
	})
}

// Plug gives ModemManager a modem. It calls serve whenever ModemManager opens the modem's port.
func (m *ModemManager) Plug(serve func(io.ReadWriteCloser)) {
	m.t.Helper()
	m.ports++
	// ModemManager's virtual ports are sockets.
	port := filepath.Join(m.dir, fmt.Sprint("port", m.ports))
	listener, err := net.Listen("unix", port)
	m.check(err)
	var accepting sync.WaitGroup
	m.t.Cleanup(func() {
		_ = listener.Close()
		accepting.Wait()
	})
	accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			serve(conn)
		}
	})
	m.call("Test.SetProfile", filepath.Base(port), "generic", []string{port})
}

// Withdraw makes the modem that was plugged in last vanish, or brings it back as a new object.
func (m *ModemManager) Withdraw(gone bool) {
	m.t.Helper()
	m.call("InhibitDevice", fmt.Sprint("/virtual/port", m.ports), gone)
}

func (m *ModemManager) call(method string, args ...any) {
	m.t.Helper()
	m.check(m.conn.Object(modemManagerName, "/org/freedesktop/ModemManager1").Call(modemManagerName+"."+method, 0, args...).Err)
}

// Permit allows only these polkit actions from now on, such as "Messaging".
func (m *ModemManager) Permit(actions ...string) { m.permits.Store(&actions) }

// servePolkit answers on this bus in polkit's place.
func (m *ModemManager) servePolkit() {
	m.t.Helper()
	type subject struct {
		Kind    string
		Details map[string]dbus.Variant
	}
	type verdict struct {
		Authorized, Challenge bool
		Details               map[string]string
	}
	authorize := func(_ subject, action string, _ map[string]string, _ uint32, _ string) (verdict, *dbus.Error) {
		permits := m.permits.Load()
		return verdict{Authorized: permits == nil || slices.Contains(*permits, strings.TrimPrefix(action, modemManagerName+"."))}, nil
	}
	m.check(m.conn.ExportMethodTable(map[string]any{"CheckAuthorization": authorize},
		"/org/freedesktop/PolicyKit1/Authority", "org.freedesktop.PolicyKit1.Authority"))
	_, err := m.conn.RequestName("org.freedesktop.PolicyKit1", 0)
	m.check(err)
}
