package device

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// Device is one simulated LwM2M client. Its methods may be called from any
// goroutine.
type Device struct {
	config  Config
	station *sim.Station

	mu     sync.Mutex
	closed bool
	// outbox holds the calls to other code, which are made without the lock.
	outbox   []func()
	flushing bool

	random    *rand.Rand
	messageID uint16
	joiner    sim.Joiner
	seen      []*received
	exchanges []*exchange

	resources map[string]string
	uploads   map[string][]byte
	fetched   *selection // by the latest Read-Composite
	observers []*observer
	sequence  uint32
	log       []Action

	// echo is the value that the next request must have, and firstAccept
	// the Accept of the latest request for a first block.
	echo        []byte
	firstAccept [][]byte

	// location is the registration's path, or "" while there is none.
	location string
	// announcing is the Register or Update that is under way.
	announcing *call
	// overdue is set while a Register or an Update waits for the network.
	overdue    bool
	asleep     bool
	lastWakeUp int32
	sleep      alarm
	refresh    alarm
	// cycle opens the next paging window, and window closes it.
	cycle, window alarm
}

// way is a transport, with the form that a datagram has on it.
type way struct {
	ip   bool
	form sim.Form
}

// Start attaches a device to a network. While the network has its number off,
// the device is cut off from IP too. It keeps its state, and on its return it
// is silent unless a Register or an Update has become due.
func Start(network *sim.Network, c Config) (*Device, error) {
	if err := c.complete(); err != nil {
		return nil, fmt.Errorf("device %q: %w", c.Endpoint, err)
	}
	// The clock is in the seed so that a restarted device has other message ids.
	h := fnv.New64a()
	_, _ = h.Write([]byte(c.Number))
	started := uint64(time.Now().UnixNano())
	if c.FixedCounters {
		started = 0
	}
	d := &Device{
		config:    c,
		random:    rand.New(rand.NewPCG(h.Sum64(), started)),
		resources: resources(c),
		uploads:   map[string][]byte{},
	}
	d.messageID = uint16(d.random.Uint32())
	var err error
	d.do(func() {
		if d.station, err = network.Attach(c.Number, sim.Handler{Deliver: d.deliver, Off: d.networkChanged}); err != nil {
			return
		}
		if c.ReachableEvery > 0 {
			d.station.SetReachable(false)
			d.awaitPaging()
		}
		if c.IP != nil {
			d.later(func() { c.IP.Listen(d.receiveIP) })
		}
		if c.Register {
			d.announce()
		} else {
			d.setAsleep(true)
		}
	})
	if err != nil {
		return nil, fmt.Errorf("device %q: %w", c.Endpoint, err)
	}
	return d, nil
}

// Close switches the device off, without a De-register.
func (d *Device) Close() {
	var link IP
	d.do(func() {
		d.closed, link = true, d.config.IP
		d.sleep.stop()
		d.refresh.stop()
		d.cycle.stop()
		d.window.stop()
		for len(d.exchanges) > 0 {
			d.finish(d.exchanges[0], nil, errClosed)
		}
		d.station.Detach()
	})
	if link != nil {
		_ = link.Close()
	}
}

// do runs f under the lock unless the device is closed, and then the calls
// that f left for later. One goroutine at a time makes those, so they keep
// their order, and may call back.
func (d *Device) do(f func()) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return false
	}
	f()
	if d.flushing {
		return true
	}
	d.flushing = true
	for len(d.outbox) > 0 {
		calls := d.outbox
		d.outbox = nil
		d.mu.Unlock()
		for _, call := range calls {
			call()
		}
		d.mu.Lock()
	}
	d.flushing = false
	return true
}

func (d *Device) later(f func()) { d.outbox = append(d.outbox, f) }

// alarm is a timer that does not fire once stop has been called under the lock.
type alarm struct{ timer *time.Timer }

func (a *alarm) stop() {
	if a.timer != nil {
		a.timer.Stop()
		a.timer = nil
	}
}

func (d *Device) set(a *alarm, after time.Duration, f func()) {
	a.stop()
	var timer *time.Timer
	timer = time.AfterFunc(after, func() {
		d.do(func() {
			if a.timer == timer {
				f()
			}
		})
	})
	a.timer = timer
}

func (d *Device) deliver(m sim.Message) bool {
	return d.do(func() {
		c := &d.config
		set, _ := m.Part.Header.Concat()
		if m.From != c.Server || d.asleep && !c.overIP() || c.PartLimit > 0 && int(set.Total) > c.PartLimit {
			return
		}
		whole, ok := d.joiner.Add(m)
		if !ok || d.wakeUpText(whole) {
			return
		}
		datagram, form, ok := sim.Unpack(whole, c.Encoding)
		if !ok {
			return
		}
		datagrams := [][]byte{datagram}
		if c.Security != nil {
			whole.Data = datagram
			datagrams = c.Security.Open(whole, func(p sms.Part) { d.submit(form, p) })
		}
		for _, datagram := range datagrams {
			d.receive(way{form: form}, datagram)
		}
	})
}

func (d *Device) receiveIP(datagram []byte) {
	d.do(func() {
		if !d.asleep && !d.station.Off() {
			d.receive(way{ip: true}, datagram)
		}
	})
}

func (d *Device) send(w way, m *message.Message) {
	datagram := coapmsg.Marshal(m)
	d.active(w)
	switch {
	case w.ip && d.station.Off():
	case w.ip:
		d.later(func() { d.config.IP.Send(datagram) })
	case d.config.Security != nil:
		d.config.Security.Seal(datagram, func(p sms.Part) { d.submit(w.form, p) })
	default:
		d.submit(w.form, sms.Part{Data: datagram})
	}
}

func (d *Device) submit(form sim.Form, p sms.Part) {
	whole := form.Pack(p.Data)
	whole.PID, whole.DCS = p.PID, cmp.Or(p.DCS, whole.DCS)
	whole.Header = slices.Concat(whole.Header, p.Header)
	if d.config.ReachableEvery > 0 {
		d.listen()
	}
	// To the server, a message that the network refuses is one more lost one.
	d.later(func() { _ = d.station.SubmitWhole(d.config.Server, whole) })
}

func (d *Device) nextID() int32 {
	d.messageID++
	return int32(d.messageID)
}

// fits reports whether m is within the block size and the part limit.
func (d *Device) fits(w way, m *message.Message) bool {
	if len(m.Payload) > cmp.Or(d.config.BlockSize, 1024) {
		return false
	}
	return w.ip || sms.Count(w.form.Pack(coapmsg.Marshal(m)), false) <= cmp.Or(d.config.PartLimit, 3)
}

// blockSZX returns the largest block size, up to limit, in which m fits.
func (d *Device) blockSZX(w way, m *message.Message, id message.OptionID, limit int) int {
	for szx := limit; szx > 0; szx-- {
		if d.fits(w, coapmsg.Slice(m, id, 0, szx)) {
			return szx
		}
	}
	return 0
}
