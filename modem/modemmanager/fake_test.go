package modemmanager

import (
	"context"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
)

// fake is a ModemManager with one modem, for tests in virtual time.
type fake struct {
	mu       sync.Mutex
	device   device
	messages map[dbus.ObjectPath]message
	// unread are in the modem's store, and are listed only once it has been enabled anew.
	unread     []message
	paths      int
	load       int
	enables    []bool
	sendTime   time.Duration
	failSend   error
	failRemove error
	failEnable error
	wake       chan struct{}
}

func named(name string) error { return dbus.Error{Name: serviceName + ".Error." + name} }

func newFake() *fake {
	d := device{address: address{owner: ":1.1", modem: "/0"}, state: stateRegistered, messaging: true, byAT: true}
	return &fake{device: d, messages: map[dbus.ObjectPath]message{}, wake: make(chan struct{}, 1)}
}

func (f *fake) run(t *testing.T, query string) *bearertest.Running {
	t.Helper()
	r := bearertest.Start(t, func(u *url.URL, o modem.Options) (modem.Bearer, error) {
		c, err := parseURL(u)
		return newBearer(c, f, o.Logger), err
	}, "modemmanager://?"+query, nil)
	synctest.Wait()
	return r
}

// edit changes the fake, signals that, and waits for the bearer to act.
func (f *fake) edit(change func()) {
	f.mu.Lock()
	change()
	f.mu.Unlock()
	f.signal()
	synctest.Wait()
}

func (f *fake) signal() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// add needs the lock.
func (f *fake) add(m message) dbus.ObjectPath {
	f.paths++
	path := dbus.ObjectPath(fmt.Sprint("/", f.paths))
	f.messages[path] = m
	return path
}

func (f *fake) arrive(m message) (path dbus.ObjectPath) {
	f.edit(func() { path = f.add(m) })
	return path
}

// held returns how many messages are listed, and the calls of Enable so far.
func (f *fake) held() (n int, enables string) {
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.messages), fmt.Sprint(f.enables)
}

func (f *fake) modems(context.Context) ([]device, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return []device{f.device}, nil
}

func (f *fake) list(context.Context, address) ([]dbus.ObjectPath, int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Collect(maps.Keys(f.messages)), f.load, nil
}

func (f *fake) read(_ context.Context, _ address, path dbus.ObjectPath) (message, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.messages[path], nil
}

func (f *fake) remove(_ context.Context, _ address, path dbus.ObjectPath) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	m, listed := f.messages[path]
	if !listed {
		return named("Core.NotFound")
	}
	if f.failRemove != nil && m.state != 0 {
		return f.failRemove
	}
	delete(f.messages, path)
	return nil
}

func (f *fake) create(context.Context, address, map[string]any) (dbus.ObjectPath, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.add(message{}), nil
}

func (f *fake) send(ctx context.Context, _ address, _ dbus.ObjectPath) error {
	f.mu.Lock()
	wait, err := f.sendTime, f.failSend
	f.mu.Unlock()
	select {
	case <-time.After(wait):
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (f *fake) enable(_ context.Context, _ address, on bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.signal()
	f.enables = append(f.enables, on)
	switch {
	case f.failEnable != nil:
		return f.failEnable
	case on:
		f.device.state = stateRegistered
		f.reload()
	default:
		f.device.state = stateDisabled
	}
	return nil
}

// reload lists the store anew. A whole unread message takes the place of the incomplete ones. It needs the lock.
func (f *fake) reload() {
	f.load++
	before := f.messages
	f.messages = map[dbus.ObjectPath]message{}
	for _, m := range before {
		if m.state != smsReceiving || f.unread == nil {
			f.add(m)
		}
	}
	for _, m := range f.unread {
		f.add(m)
	}
	f.unread = nil
}

func (f *fake) changed() <-chan struct{} { return f.wake }
func (f *fake) close()                   {}

var longText = strings.Repeat("x", 200)

// received returns a message that the SMSC stamped some time ago. Without a text it is incomplete.
func received(text string, ago time.Duration) message {
	m := message{state: smsReceived, number: bearertest.Handset, stamp: time.Now().Add(-ago).Format(time.RFC3339), text: text, class: -1}
	if text == "" {
		m.state = smsReceiving
	}
	return m
}

// completed returns an incomplete message once it is whole.
func completed(m message) message {
	m.state, m.text = smsReceived, longText
	return m
}
