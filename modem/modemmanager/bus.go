package modemmanager

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	modemInterface     = serviceName + ".Modem"
	messagingInterface = modemInterface + ".Messaging"
	smsInterface       = serviceName + ".Sms"
	// enableTimeout is how long a modem may take to power up or down.
	enableTimeout = 2 * time.Minute
)

const (
	getOwner     = "org.freedesktop.DBus.GetNameOwner"
	getObjects   = "org.freedesktop.DBus.ObjectManager.GetManagedObjects"
	listMessages = messagingInterface + ".List"
)

// polls are the calls of every step, which are traced only if they fail.
var polls = []string{getOwner, getObjects, listMessages}

// bus is the service on D-Bus.
type bus struct {
	config config
	// trace takes the calls. It never sees a message's content.
	trace *slog.Logger
	wake  chan struct{}

	conn   *dbus.Conn
	hangUp context.CancelFunc

	mu sync.Mutex
	// loads counts how often each modem has been seen to be disabled.
	loads map[dbus.ObjectPath]int
}

func newBus(c config, trace *slog.Logger) *bus {
	return &bus{config: c, trace: trace, wake: make(chan struct{}, 1), hangUp: func() {}, loads: map[dbus.ObjectPath]int{}}
}

func (b *bus) changed() <-chan struct{} { return b.wake }

func (b *bus) close() {
	b.hangUp()
	b.conn = nil
}

// connect makes a connection that lasts until ctx ends or close is called.
func (b *bus) connect(ctx context.Context) error {
	b.close()
	ctx, b.hangUp = context.WithCancel(ctx)
	limit := time.AfterFunc(b.config.timeout, b.hangUp)
	defer limit.Stop()
	options := []dbus.ConnOption{dbus.WithContext(ctx), dbus.WithIncomingInterceptor(b.hear)}
	var conn *dbus.Conn
	var err error
	if b.config.bus == "" {
		conn, err = dbus.ConnectSystemBus(options...)
	} else {
		conn, err = dbus.Connect(b.config.bus, options...)
	}
	if err != nil {
		return err
	}
	err = errors.Join(
		conn.AddMatchSignal(dbus.WithMatchSender(serviceName)),
		conn.AddMatchSignal(dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(0, serviceName)))
	if err != nil {
		return err
	}
	b.conn = conn
	context.AfterFunc(conn.Context(), b.nudge)
	return nil
}

func (b *bus) nudge() {
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// hear takes each message in the bus's order, so a signal counts before any reply that follows it.
func (b *bus) hear(m *dbus.Message) {
	if m.Type != dbus.TypeSignal {
		return
	}
	var from, to int32
	var reason uint32
	if m.Headers[dbus.FieldMember].Value() == "StateChanged" && dbus.Store(m.Body, &from, &to, &reason) == nil && to < stateEnabled {
		path, _ := m.Headers[dbus.FieldPath].Value().(dbus.ObjectPath)
		b.mu.Lock()
		b.loads[path]++
		b.mu.Unlock()
	}
	b.nudge()
}

// call returns a method's reply, or gives up after a time.
func (b *bus) call(ctx context.Context, limit time.Duration, at address, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	timed, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	reply := at.conn.Object(at.owner, path).CallWithContext(timed, method, dbus.FlagNoAutoStart, args...)
	if reply.Err != nil || !slices.Contains(polls, method) {
		b.trace.Info("D-Bus", "path", path, "method", method, "error", reply.Err)
	}
	if errors.Is(reply.Err, context.DeadlineExceeded) {
		return &dbus.Call{Err: fmt.Errorf("no answer within %v", limit)}
	}
	return reply
}

func (b *bus) modems(ctx context.Context) ([]device, error) {
	if b.conn == nil || !b.conn.Connected() {
		if err := b.connect(ctx); err != nil {
			return nil, fmt.Errorf("cannot reach D-Bus: %w; start dbus, or give a container the system bus's socket", err)
		}
	}
	at := address{conn: b.conn}
	daemon := address{conn: b.conn, owner: "org.freedesktop.DBus"}
	var objects map[dbus.ObjectPath]map[string]properties
	err := b.call(ctx, b.config.timeout, daemon, "/org/freedesktop/DBus", getOwner, serviceName).Store(&at.owner)
	if err == nil {
		err = b.call(ctx, b.config.timeout, at, rootPath, getObjects).Store(&objects)
	}
	if absent(err) {
		return nil, errors.New("ModemManager is not running; try `systemctl start ModemManager`")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot ask ModemManager for its modems: %w", err)
	}
	var devices []device
	for path, interfaces := range objects {
		if interfaces[modemInterface] != nil {
			at.modem = path
			devices = append(devices, readDevice(at, interfaces))
		}
	}
	return devices, nil
}

func (b *bus) list(ctx context.Context, at address) (paths []dbus.ObjectPath, load int, err error) {
	err = b.call(ctx, b.config.timeout, at, at.modem, listMessages).Store(&paths)
	b.mu.Lock()
	defer b.mu.Unlock()
	return paths, b.loads[at.modem], err
}

func (b *bus) read(ctx context.Context, at address, path dbus.ObjectPath) (message, error) {
	var p properties
	err := b.call(ctx, b.config.timeout, at, path, "org.freedesktop.DBus.Properties.GetAll", smsInterface).Store(&p)
	return readMessage(p), err
}

func (b *bus) remove(ctx context.Context, at address, path dbus.ObjectPath) error {
	return b.call(ctx, b.config.timeout, at, at.modem, messagingInterface+".Delete", path).Err
}

func (b *bus) create(ctx context.Context, at address, properties map[string]any) (path dbus.ObjectPath, err error) {
	err = b.call(ctx, b.config.timeout, at, at.modem, messagingInterface+".Create", properties).Store(&path)
	return path, err
}

func (b *bus) send(ctx context.Context, at address, path dbus.ObjectPath) error {
	return b.call(ctx, b.config.sendTimeout, at, path, smsInterface+".Send").Err
}

func (b *bus) enable(ctx context.Context, at address, on bool) error {
	return b.call(ctx, enableTimeout, at, at.modem, modemInterface+".Enable", on).Err
}

// properties are those of one interface of an object.
type properties = map[string]dbus.Variant

// get returns a property, or the zero value if it is missing or of another type.
func get[T any](p properties, name string) T {
	value, _ := p[name].Value().(T)
	return value
}
