package device

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/wappush"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// Framing is what surrounds CoAP in the messages that a device originates.
type Framing uint8

// The framings.
const (
	Bare Framing = iota
	Ports
	WAPPush
)

// Answer is how a device answers a confirmable request.
type Answer uint8

// The ways to answer (RFC 7252 §5.2).
const (
	Piggybacked Answer = iota
	SeparateCON
	SeparateNON
)

// Config describes a device. Only the first three fields are required.
type Config struct {
	Endpoint string
	Number   string
	// Server is the only number that the device listens to.
	Server string

	// Version is "1.0" (the default), "1.1" or "1.2".
	Version string
	// Binding is a mode of 1.0, or from 1.1 on letters with Q for queue mode.
	// The default is "S". The session is over IP if it has U and IP is set.
	Binding string
	// ServerInstance is the x of /1/x/8.
	ServerInstance int
	// RootPath, such as "/lwm2m", comes before the paths of its objects.
	RootPath string
	// ServerPath, such as "/tenant", comes before /rd and /bs.
	ServerPath string
	// Register makes the device register when it starts. Otherwise it sends
	// nothing unasked, and in queue mode starts asleep.
	Register bool
	// Lifetime is a day by default. An Update goes out after four fifths of it.
	Lifetime time.Duration
	// AwakeTime is how long a device in queue mode listens after its last
	// message: by default 93 s over IP, and 30 minutes by SMS.
	AwakeTime time.Duration
	// Defer makes a sleeping SQ device unreachable, so that the SMSC holds its
	// messages. Otherwise it takes them and ignores them.
	Defer bool
	// ReachableEvery, if set, is a sleep cycle as in eDRX. The SMSC then reaches the device only for
	// a moment at the end of each cycle from its start, and after the device has sent an SMS.
	ReachableEvery time.Duration
	// WakeKey, if set, lets Sierra Wireless's signed text wake the device.
	WakeKey []byte

	// Encoding and Framing are those of the device's own requests.
	Encoding coapsms.Encoding
	Framing  Framing
	Answer   Answer
	// BlockSize, if set, is the longest payload of one message: a power of two
	// from 16 to 1024.
	BlockSize int
	// PartLimit, if set, is the most parts of a message in either direction.
	// Otherwise the device sends up to 3 and takes any number.
	PartLimit int
	// Timeout is the wait before a request is sent again: by default 2 s over
	// IP, doubling, and 5 minutes by SMS.
	Timeout time.Duration

	// FixedCounters makes the device use the same message ids and tokens after each start.
	FixedCounters bool
	// Quirks are habits of real clients, and faults.
	Quirks Quirks

	// Resources adds to and replaces the default ones, by path.
	Resources map[string]string
	// OnObserve is called when the server begins to observe a path.
	OnObserve func(d *Device, path string)

	// IP is the link to the server's UDP side. The device closes it.
	IP IP
	// Security, if set, protects the datagrams that go by SMS.
	Security Security
}

// IP carries datagrams between one device and its server. It may lose them.
type IP interface {
	// Listen is called once, first. It has receive called, from any goroutine,
	// with each datagram, which receive may keep.
	Listen(receive func(datagram []byte))
	Send(datagram []byte)
	Close() error
}

// Security is a layer between CoAP and SMS. Its methods are called one at a
// time, and may call send until they return, but no method of the Device.
//
// A part here is a whole message whose Data is a datagram: the device applies
// the encoding, the framing and concatenation. The PID and Header of a part
// that is sent go out with it, and so does its DCS unless that is zero.
type Security interface {
	// Open takes what arrived, and returns the CoAP datagrams that it yields.
	Open(in sms.Part, send func(sms.Part)) [][]byte
	// Seal sends a CoAP datagram, now or from a later call.
	Seal(coap []byte, send func(sms.Part))
}

func (c *Config) has(letter string) bool { return strings.Contains(c.Binding, letter) }

func (c *Config) overIP() bool { return c.IP != nil && c.has("U") }

var validPrefix = regexp.MustCompile(`^(/[\w-]{1,255})*$`).MatchString

// complete fills in the defaults, and checks the result.
func (c *Config) complete() error {
	c.Version, c.Binding = cmp.Or(c.Version, "1.0"), cmp.Or(c.Binding, "S")
	c.Lifetime = cmp.Or(c.Lifetime, 24*time.Hour)
	if c.overIP() {
		c.AwakeTime, c.Timeout = cmp.Or(c.AwakeTime, 93*time.Second), cmp.Or(c.Timeout, 2*time.Second)
	} else {
		c.AwakeTime, c.Timeout = cmp.Or(c.AwakeTime, 30*time.Minute), cmp.Or(c.Timeout, 5*time.Minute)
	}
	switch {
	case c.Endpoint == "" || c.Number == "" || c.Server == "":
		return errors.New("an endpoint, a number and the server's number are required")
	case !slices.Contains([]string{"1.0", "1.1", "1.2"}, c.Version):
		return fmt.Errorf("version %q is not 1.0, 1.1 or 1.2", c.Version)
	case c.Version == "1.0" && !slices.Contains([]string{"U", "UQ", "S", "SQ", "US", "UQS"}, c.Binding):
		return fmt.Errorf("binding %q is not U, UQ, S, SQ, US or UQS", c.Binding)
	case strings.Trim(c.Binding, "UTSNMHQ") != "":
		return fmt.Errorf("binding %q has a letter other than U, T, S, N, M, H and Q", c.Binding)
	case !c.overIP() && !c.has("S"):
		return fmt.Errorf("binding %q needs S, or U and an IP link", c.Binding)
	case c.BlockSize != 0 && !slices.Contains([]int{16, 32, 64, 128, 256, 512, 1024}, c.BlockSize):
		return fmt.Errorf("block size %d is no power of two from 16 to 1024", c.BlockSize)
	case !validPrefix(c.RootPath) || !validPrefix(c.ServerPath):
		return fmt.Errorf("root path %q and server path %q must be empty or like /a/b", c.RootPath, c.ServerPath)
	case c.Lifetime < time.Second:
		return fmt.Errorf("lifetime %v is under a second", c.Lifetime)
	case c.ReachableEvery != 0 && c.ReachableEvery < time.Second:
		return fmt.Errorf("sleep cycle %v is under a second", c.ReachableEvery)
	case c.ReachableEvery != 0 && c.Defer:
		return errors.New("a sleep cycle and Defer both say when the device is reachable; choose one")
	case c.AwakeTime < 0 || c.Timeout < 0 || c.PartLimit < 0:
		return errors.New("the awake time, time-out and part limit cannot be negative")
	}
	return nil
}

// session returns the way that the device's own requests take.
func (c *Config) session() way {
	if c.overIP() {
		return way{ip: true}
	}
	form := sim.Form{Encoding: c.Encoding}
	switch c.Framing {
	case Ports:
		form.Ports = sms.Ports{Destination: 5683, Source: 5683}
	case WAPPush:
		form.Ports, form.Push = sms.Ports{Destination: wappush.Port, Source: 9200}, true
	case Bare:
	}
	return way{form: form}
}
