package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
	"github.com/lwm2msms/lwm2m-sms/internal/format/inspect"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/udp"
)

type simCmd struct {
	Modem      []string `placeholder:"NUMBER[=PATH|=HOST:PORT]" help:"A modem on a pseudo-terminal, with a link to it at PATH; or on a loopback TCP port. Devices and clients talk to the first. Without this and --smsc there is one, +15105550100. Repeatable."`
	SMSC       []string `name:"smsc" placeholder:"KIND[:NUMBER][=HOST:PORT]" help:"An operator's or a provider's side of a bearer, on a loopback port: smpp, cimd, ucp, kannel, vonage, twilio, 1nce or emnify. Without a modem, devices and clients talk to the first. Repeatable."`
	CoapServer []string `placeholder:"NUMBER=HOST:PORT" help:"Put the UDP CoAP server at this address behind a number. Repeatable."`
	CoapClient []string `placeholder:"NUMBER=HOST:PORT" help:"Listen here for a UDP CoAP client, and send its messages from a number. Repeatable."`
	Quiet      bool     `short:"q" help:"Do not print each SMS."`

	Quirks    string        `group:"The modems" placeholder:"NAME,...|all" help:"Faults and oddities of real modems."`
	PIN       string        `group:"The modems" placeholder:"DIGITS" help:"Lock the SIMs with this PIN."`
	SendDelay time.Duration `group:"The modems" zero:"" placeholder:"DURATION" help:"How long the network takes to accept a message."`

	Devices  int            `group:"Devices" default:"1" placeholder:"N" help:"LwM2M devices: meter-1 at +15105550101, meter-2 at +15105550103, and upwards. The default is 1."`
	Register bool           `group:"Devices" help:"The meters register by SMS."`
	Encoding string         `group:"Devices" placeholder:"binary|base64|base85|ascii" help:"The encoding of the meters' and the clients' requests."`
	UDP      string         `group:"Devices" placeholder:"HOST:PORT" help:"Add tracker-1 at +15105550102, a sleeping UQ device that registers with this LwM2M server."`
	Awake    *time.Duration `group:"Devices" zero:"" placeholder:"DURATION" help:"The tracker's awake time. The default is 2s."`

	ReachableEvery time.Duration `group:"Devices" zero:"" placeholder:"DURATION" help:"Give the meters and the tracker a sleep cycle: an SMS reaches them only this often."`

	PfodPassword string `group:"Devices" placeholder:"TEXT" help:"Turn on the 128-bit security of the pfod device at +12125550101."`

	Seed   uint64        `group:"The network" placeholder:"N" help:"Runs with the same seed lose, repeat and delay the same messages."`
	Loss   float64       `group:"The network" placeholder:"SHARE" help:"The share of messages that vanish, from 0 to 1."`
	Repeat float64       `group:"The network" placeholder:"SHARE" help:"The share of messages that arrive twice."`
	Delay  time.Duration `group:"The network" zero:"" placeholder:"DURATION" help:"The least time that a message is under way."`
	Jitter time.Duration `group:"The network" zero:"" placeholder:"DURATION" help:"The most time that is added to --delay at random. It puts messages out of order."`

	ReportLoss    float64       `group:"The SMSC" placeholder:"SHARE" help:"The share of delivery reports that vanish, beyond --loss. At 1 the SMSC never reports."`
	ReportDelay   time.Duration `group:"The SMSC" zero:"" placeholder:"DURATION" help:"Keep every report under way this much longer."`
	ReportPending bool          `group:"The SMSC" help:"Send an interim report when the recipient is found to be off."`
	ExpiryDelay   time.Duration `group:"The SMSC" zero:"" placeholder:"DURATION" help:"Report an expired message this long after its validity ended."`
	MaxValidity   time.Duration `group:"The SMSC" zero:"" placeholder:"DURATION" help:"Cut any longer validity short, and report the expiry then. 0s sets no limit."`
	LooseValidity bool          `group:"The SMSC" help:"Ignore a message's validity, and hold it for 72 hours."`
	Recall        string        `group:"The SMSC" placeholder:"confirm|refuse" help:"The answer to a recall of a held message, such as SMPP's cancel_sm. The default is confirm."`
	QueueFull     string        `group:"The SMSC" placeholder:"NUMBER" help:"Refuse messages to this number, because its queue is full."`
	BarredFor     time.Duration `group:"The SMSC" zero:"" placeholder:"DURATION" help:"Refuse all messages of the first modem or SMSC for this long, because its account is barred."`

	ClockStep      time.Duration  `group:"The SMSC" signed:"" placeholder:"DURATION" help:"Step the clock of the SMSC's time stamps once. Write a step back as --clock-step=-1h."`
	ClockStepAfter *time.Duration `group:"The SMSC" zero:"" placeholder:"DURATION" help:"When the step of --clock-step comes. The default is 10s after the start."`

	OffShare    float64       `group:"Absence" placeholder:"SHARE" help:"The share of the time that devices are off."`
	OffSpell    string        `group:"Absence" placeholder:"FROM..TO" help:"How long a device stays off. The default is 1h..20h."`
	OffFirst    time.Duration `group:"Absence" zero:"" placeholder:"DURATION" help:"Keep each device off until this long after the first SMS to it."`
	OffDevices  float64       `group:"Absence" default:"1" placeholder:"SHARE" help:"The share of the meters, counted from the last, that go off. The default is 1: all of them, and the tracker."`
	OutageShare float64       `group:"Absence" placeholder:"SHARE" help:"The share of the time that the link of the first modem or SMSC is down."`
	OutageSpell string        `group:"Absence" placeholder:"FROM..TO" help:"How long an outage of --outage-share lasts. The default is 1m..2h."`
}

func (*simCmd) Help() string {
	return "The command lists what it runs, and then prints \"ready\". It logs each SMS to standard error.\n\n" + examples(
		"lwm2m-sms sim --modem +15105550100=$PWD/modem --coap-server +15105550150=127.0.0.1:5683 &",
		"lwm2m-sms serve --bearer at://$PWD/modem --store sim.db &",
		"lwm2m-sms get coap+sms://+15105550150/.well-known/core",
		"lwm2m-sms sim --smsc smpp=127.0.0.1:2775",
		"lwm2m-sms sim --devices 30 --off-devices 0.33 --off-share 0.5 --off-spell 1m..20m")
}

// numberAt is a number, and where it is on this machine.
type numberAt struct{ number, at string }

// simPort is what a bearer connects to: a modem, or a kind of SMSC.
type simPort struct {
	kind string
	numberAt
}

const simModem = "modem"

func parsePlaces(flag string, values []string, needsPlace bool) (all []numberAt, err error) {
	for _, value := range values {
		number, at, _ := strings.Cut(value, "=")
		if number, err = phone.Normalize(number, ""); err != nil {
			return nil, usagef("%s: %v", flag, err)
		}
		if needsPlace && at == "" {
			return nil, usagef("%s: %q is not NUMBER=HOST:PORT", flag, value)
		}
		all = append(all, numberAt{number, at})
	}
	return all, nil
}

// ports returns the modems and then the SMSCs. There is at least one.
func (c *simCmd) ports() (ports []simPort, err error) {
	modems, err := parsePlaces("--modem", c.Modem, false)
	if err != nil {
		return nil, err
	}
	if len(modems)+len(c.SMSC) == 0 {
		modems = []numberAt{{number: simrun.ServerNumber}}
	}
	for _, m := range modems {
		ports = append(ports, simPort{simModem, m})
	}
	for _, value := range c.SMSC {
		what, at, _ := strings.Cut(value, "=")
		kind, number, named := strings.Cut(what, ":")
		switch {
		case named:
			if number, err = phone.Normalize(number, ""); err != nil {
				return nil, usagef("--smsc: %v", err)
			}
		case kind == "1nce", kind == "emnify":
			number = simrun.ShortCode
			if slices.ContainsFunc(ports, func(p simPort) bool { return p.number == number }) {
				number += strconv.Itoa(len(ports))
			}
		case len(ports) == 0:
			number = simrun.ServerNumber
		default:
			number = fmt.Sprint("+", 14155550100+int64(len(ports)))
		}
		ports = append(ports, simPort{kind, numberAt{number, at}})
	}
	return ports, nil
}

// given returns a duration that has a default in simrun's terms.
func given(d *time.Duration) time.Duration {
	if d == nil {
		return 0
	}
	return cmp.Or(*d, simrun.AtOnce)
}

// network fills in what the network does, and what goes wrong on it.
func (c *simCmd) network(config *simrun.Config) error {
	config.Network = sim.Config{
		Seed: c.Seed, Loss: c.Loss, Repeat: c.Repeat, Delay: c.Delay, Jitter: c.Jitter,
		ReportLoss: c.ReportLoss, ReportDelay: c.ReportDelay, ReportPending: c.ReportPending,
		ExpiryDelay: c.ExpiryDelay, MaxValidity: c.MaxValidity, LooseValidity: c.LooseValidity,
	}
	config.Trouble = simrun.Trouble{
		OffDevices: c.OffDevices, OffShare: c.OffShare, OffFirst: c.OffFirst, OutageShare: c.OutageShare, BarredFor: c.BarredFor,
		ClockStep: c.ClockStep, ClockStepAfter: given(c.ClockStepAfter),
	}
	if c.Recall != "" {
		if err := config.SetRecall(c.Recall); err != nil {
			return usagef("--recall: %v", err)
		}
	}
	number := func(text string) (string, error) { return phone.Normalize(text, "") }
	return errors.Join(
		choose(&config.Trouble.OffSpell, "--off-spell", c.OffSpell, simrun.ParseSpan),
		choose(&config.Trouble.OutageSpell, "--outage-spell", c.OutageSpell, simrun.ParseSpan),
		choose(&config.Trouble.QueueFull, "--queue-full", c.QueueFull, number))
}

func (c *simCmd) config(gateway string) (config simrun.Config, err error) {
	networkErr := c.network(&config)
	config.Fleet = simrun.Fleet{Server: gateway, Meters: c.Devices, Register: c.Register, UDP: c.UDP, Awake: given(c.Awake), PfodPassword: c.PfodPassword}
	config.Fleet.ReachableEvery = c.ReachableEvery
	servers, serverErr := parsePlaces("--coap-server", c.CoapServer, true)
	clients, clientErr := parsePlaces("--coap-client", c.CoapClient, true)
	err = errors.Join(networkErr, serverErr, clientErr, choose(&config.Fleet.Encoding, "--encoding", c.Encoding, codecEncoding))
	for _, s := range servers {
		config.Programs = append(config.Programs, udp.Config{Number: s.number, Server: s.at})
	}
	for _, s := range clients {
		config.Programs = append(config.Programs, udp.Config{Number: s.number, Listen: s.at, Peer: config.Fleet.Server, Encoding: config.Fleet.Encoding})
	}
	return config, err
}

func (c *simCmd) Run(ctx context.Context, con *console) error {
	ports, err := c.ports()
	if err != nil {
		return err
	}
	config, err := c.config(ports[0].number)
	if err != nil {
		return err
	}
	var quirks []atmodem.Quirk
	if err := choose(&quirks, "--quirks", c.Quirks, atmodem.ParseQuirks); err != nil {
		return err
	}
	if !c.Quiet {
		config.Traffic = func(m sim.Message) {
			con.progressf("%s %s -> %s  %s", time.Now().Format(time.TimeOnly), m.From, m.To, inspect.Line(m.Part))
		}
	}
	s, err := simrun.Start(config)
	if err != nil {
		return err
	}
	defer s.Close()
	t := con.table()
	for _, m := range ports {
		if m.kind != simModem {
			url, err := s.Listen(m.kind, m.number, m.at)
			if err != nil {
				return fmt.Errorf("--smsc: %w", err)
			}
			t.row(m.kind, m.number, url)
			continue
		}
		modem, err := atmodem.New(s.Network, m.number, atmodem.Config{Quirks: quirks, PIN: c.PIN, SendDelay: c.SendDelay})
		if err != nil {
			return err
		}
		defer modem.Close()
		url, err := plugIn(modem, m.at)
		if err != nil {
			return fmt.Errorf("modem %s: %w", m.number, err)
		}
		t.row(m.kind, m.number, url)
	}
	for _, d := range s.Devices {
		t.row("device", d.Number, d.Endpoint)
	}
	t.row("pfod", simrun.PfodNumber, "lamp")
	for i, p := range config.Programs {
		if listening := s.Programs[i]; listening != nil {
			t.row("coap-client", p.Number, "coap://"+listening.String())
		} else {
			t.row("coap-server", p.Number, "coap://"+p.Server)
		}
	}
	if err := t.flush(); err != nil {
		return err
	}
	con.printf("ready")
	<-ctx.Done()
	return nil
}

// plugIn gives a modem its port, and returns the bearer URL that reaches it.
func plugIn(modem *atmodem.Modem, place string) (string, error) {
	if _, _, err := net.SplitHostPort(place); err == nil && !strings.Contains(place, "/") {
		address, err := modem.ServeTCP(place)
		return "at+tcp://" + address, err
	}
	path, err := modem.ServePTY(place)
	if err == nil {
		path, err = filepath.Abs(path)
	}
	return "at://" + path, err
}
