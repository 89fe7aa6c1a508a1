package simrun

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/udp"
)

const (
	// ServerNumber is the gateway's number, unless a Fleet names another.
	ServerNumber = "+15105550100"
	// ShortCode takes its place at a carrier, since emnify hands over only SMS to a short code.
	ShortCode = "4000"
	// PfodNumber is that of the pfod device, which takes commands from any number.
	PfodNumber = "+12125550101"
	// AtOnce stands for no time at all, where 0 stands for a default.
	AtOnce = time.Nanosecond
)

const (
	maxMeters     = 9000
	trackerNumber = "+15105550102"
	// An observed number changes soon after the Observe, and then now and again.
	firstChange, laterChanges = 500 * time.Millisecond, 15 * time.Minute
)

// Config says what to simulate.
type Config struct {
	Network sim.Config
	Fleet   Fleet
	Trouble Trouble
	// Recall gives the sim:// bearer a recall, which a modem does not have.
	Recall bool
	// NoReports makes the sim:// bearer ask for no reports.
	NoReports bool
	// Devices are started beside the fleet.
	Devices  []device.Config
	Programs []udp.Config
	// Traffic, if set, is called with each message that the SMSC accepts, on
	// any goroutine.
	Traffic func(sim.Message)

	// stepsGateway says that the gateway's clock takes the step, in place of the SMSC's.
	stepsGateway bool
}

// Fleet describes the ready-made devices.
type Fleet struct {
	// Server is the number that they listen to, by default ServerNumber.
	Server string
	// Meters is how many S devices there are: meter-1 at +15105550101, then
	// meter-2 at +15105550103 and upwards.
	Meters int
	// Register makes the meters register.
	Register bool
	Encoding coapsms.Encoding
	// UDP, if set, adds the UQ device tracker-1 at +15105550102, which
	// registers with the LwM2M server at this HOST:PORT.
	UDP string
	// Awake is the tracker's awake time, by default 2 s.
	Awake time.Duration
	// ReachableEvery, if set, is the sleep cycle of the meters and the tracker.
	ReachableEvery time.Duration
	// PfodPassword turns the pfod device's 128-bit security on.
	PfodPassword string
}

// Simulation is a running Config.
type Simulation struct {
	Network *sim.Network
	// Devices describes the devices, the fleet first.
	Devices []device.Config
	// Programs holds, for each of Config.Programs, the address that a client
	// sends to, or nil for a server.
	Programs []net.Addr

	// numbers are those of all that is simulated.
	numbers      []string
	stops        []func()
	started      map[string]*device.Device
	stepsGateway bool

	mu sync.Mutex
	// drifts is nil once the simulation is closed.
	drifts map[resource]*time.Timer
}

type resource struct {
	device *device.Device
	path   string
}

// Start starts all that c describes, or nothing.
func Start(c Config) (*Simulation, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	s := &Simulation{Network: sim.NewNetwork(c.Network), started: map[string]*device.Device{}, drifts: map[resource]*time.Timer{}}
	s.stepsGateway = c.stepsGateway
	if err := s.start(c); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (c Config) check() error {
	n, t := c.Network, c.Trouble
	shares := map[string]float64{
		"loss": n.Loss, "repeat": n.Repeat, "report_loss": n.ReportLoss,
		"off_devices": t.OffDevices, "off_share": t.OffShare, "outage_share": t.OutageShare,
	}
	for _, name := range slices.Sorted(maps.Keys(shares)) {
		if share := shares[name]; !(share >= 0 && share <= 1) {
			return fmt.Errorf("%s: %v is not from 0 to 1", name, share)
		}
	}
	durations := map[string]time.Duration{
		"delay": n.Delay, "jitter": n.Jitter, "report_delay": n.ReportDelay, "expiry_delay": n.ExpiryDelay,
		"max_validity": n.MaxValidity, "awake": c.Fleet.Awake, "off_first": t.OffFirst, "barred_for": t.BarredFor,
		"clock_step_after": t.ClockStepAfter, "reachable_every": c.Fleet.ReachableEvery,
	}
	for _, name := range slices.Sorted(maps.Keys(durations)) {
		if durations[name] < 0 {
			return fmt.Errorf("%s: %v is negative", name, durations[name])
		}
	}
	if c.Fleet.Meters < 0 || c.Fleet.Meters > maxMeters {
		return fmt.Errorf("devices: %d is not from 0 to %d", c.Fleet.Meters, maxMeters)
	}
	return t.check()
}

func (s *Simulation) start(c Config) error {
	if c.Traffic != nil {
		s.Network.Tap(c.Traffic)
	}
	c.Fleet.Server = cmp.Or(c.Fleet.Server, ServerNumber)
	if err := s.startTrouble(c.Trouble, c.Fleet); err != nil {
		return err
	}
	for _, p := range c.Programs {
		relay, err := udp.Start(s.Network, p)
		if err != nil {
			return err
		}
		s.stops, s.Programs = append(s.stops, relay.Close), append(s.Programs, relay.Addr())
	}
	if err := s.startFleet(c.Fleet); err != nil {
		return err
	}
	if err := s.startPfod(c.Fleet.PfodPassword); err != nil {
		return err
	}
	for _, d := range c.Devices {
		if err := s.startDevice(d); err != nil {
			return err
		}
	}
	for _, d := range s.Devices {
		s.numbers = append(s.numbers, d.Number)
	}
	s.numbers = append(s.numbers, PfodNumber)
	for _, p := range c.Programs {
		s.numbers = append(s.numbers, p.Number)
	}
	return nil
}

// meterNumber returns the number of the i-th meter, from 0.
func meterNumber(i int) string {
	if i > 0 {
		i++ // past the tracker's
	}
	return fmt.Sprint("+", 15105550101+int64(i))
}

func (s *Simulation) startFleet(f Fleet) error {
	c := device.Config{Server: f.Server, Binding: "S", Register: f.Register, Encoding: f.Encoding, OnObserve: s.observed}
	c.ReachableEvery = f.ReachableEvery
	for i := range f.Meters {
		c.Endpoint, c.Number = fmt.Sprint("meter-", i+1), meterNumber(i)
		if err := s.startDevice(c); err != nil {
			return err
		}
	}
	if f.UDP == "" {
		return nil
	}
	link, err := device.DialUDP(f.UDP)
	if err != nil {
		return fmt.Errorf("udp: %w", err)
	}
	c.Endpoint, c.Number = "tracker-1", trackerNumber
	c.Binding, c.Register, c.IP, c.AwakeTime = "UQ", true, link, f.Awake
	if c.AwakeTime == 0 {
		c.AwakeTime = 2 * time.Second
	}
	if err = s.startDevice(c); err != nil {
		_ = link.Close()
	}
	return err
}

func (s *Simulation) startDevice(c device.Config) error {
	d, err := device.Start(s.Network, c)
	if err == nil {
		s.stops, s.Devices = append(s.stops, d.Close), append(s.Devices, c)
		s.started[c.Endpoint] = d
	}
	return err
}

// Device returns the running device with an endpoint name, or nil.
func (s *Simulation) Device(endpoint string) *device.Device { return s.started[endpoint] }

func (s *Simulation) observed(d *device.Device, path string) { s.drift(resource{d, path}, firstChange) }

// drift lowers a number by one, again and again, for as long as it is observed.
func (s *Simulation) drift(r resource, after time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.drifts == nil {
		return
	}
	if timer := s.drifts[r]; timer != nil {
		timer.Reset(after)
		return
	}
	s.drifts[r] = time.AfterFunc(after, func() {
		value, _ := r.device.Get(r.path)
		if n, err := strconv.Atoi(value); err == nil && r.device.Observed(r.path) {
			if n <= 0 {
				n = 101
			}
			r.device.Set(r.path, strconv.Itoa(n-1))
			s.drift(r, laterChanges)
		}
	})
}

// Close stops everything. What the SMSC holds is lost.
func (s *Simulation) Close() {
	s.mu.Lock()
	for _, timer := range s.drifts {
		timer.Stop()
	}
	s.drifts = nil
	s.mu.Unlock()
	for _, stop := range slices.Backward(s.stops) {
		stop()
	}
	s.Network.Close()
}
