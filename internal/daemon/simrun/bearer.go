package simrun

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/at"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

// bearer is a bearer that owns the simulation behind it.
type bearer struct {
	modem.Bearer
	simulation    *Simulation
	looseValidity bool
	clockShift    func() time.Duration
}

func (b bearer) Capabilities() modem.Capabilities {
	can := b.Bearer.Capabilities()
	can.LooseValidity = b.looseValidity
	return can
}

// ClockShift returns how far the gateway's clock is to be ahead of the machine's.
func (b bearer) ClockShift() time.Duration { return b.clockShift() }

func (b bearer) Close() error {
	defer b.simulation.Close()
	return b.Bearer.Close()
}

// OpenBearer opens a sim:// URL: a network of its own, with devices and a modem
// on it, and the real AT driver on that modem.
func OpenBearer(u *url.URL, options modem.Options) (modem.Bearer, error) {
	c, err := parseURL(u)
	if err != nil {
		return nil, fmt.Errorf("sim: %w", err)
	}
	c.stepsGateway = true
	s, err := Start(c)
	if err != nil {
		return nil, fmt.Errorf("sim: %w", err)
	}
	b, err := s.openModem(c.NoReports, options)
	if err != nil {
		s.Close()
		return nil, fmt.Errorf("sim: %w", err)
	}
	owner := bearer{Bearer: b, simulation: s, looseValidity: c.Network.LooseValidity, clockShift: c.Trouble.gatewayShift()}
	if c.Recall {
		return newRecaller(owner), nil
	}
	return owner, nil
}

// CheckBearer returns the faults of a sim:// URL's parameters, and starts nothing.
func CheckBearer(u *url.URL) error {
	c, err := parseURL(u)
	if err == nil {
		err = c.check()
	}
	if err != nil {
		return fmt.Errorf("sim: %w", err)
	}
	return nil
}

func (s *Simulation) openModem(noReports bool, options modem.Options) (modem.Bearer, error) {
	m, err := atmodem.New(s.Network, ServerNumber, atmodem.Config{})
	if err != nil {
		return nil, err
	}
	s.stops = append(s.stops, m.Close)
	port := &url.URL{Scheme: "at"}
	if port.Path, err = m.ServePTY(""); err != nil {
		// Windows has no pseudo-terminals, and a sandbox may allow none.
		port = &url.URL{Scheme: "at+tcp"}
		if port.Host, err = m.ServeTCP("127.0.0.1:0"); err != nil {
			return nil, err
		}
	}
	if noReports {
		port.RawQuery = "reports=false"
	}
	return at.Open(port, options)
}

// parameter reads a value into its place, and says what it wants if it cannot.
type parameter struct {
	wants string
	set   func(string) error
}

func into[T any](place *T, wants string, parse func(string) (T, error)) parameter {
	return parameter{wants, func(s string) (err error) {
		*place, err = parse(s)
		return err
	}}
}

func parameters(c *Config) map[string]parameter {
	const whole, share, duration = "a whole number", "a number from 0 to 1", "a duration such as 2s"
	float := func(s string) (float64, error) { return strconv.ParseFloat(s, 64) }
	text := func(s string) (string, error) { return s, nil }
	return map[string]parameter{
		"seed":          into(&c.Network.Seed, whole, func(s string) (uint64, error) { return strconv.ParseUint(s, 10, 64) }),
		"loss":          into(&c.Network.Loss, share, float),
		"repeat":        into(&c.Network.Repeat, share, float),
		"delay":         into(&c.Network.Delay, duration, time.ParseDuration),
		"jitter":        into(&c.Network.Jitter, duration, time.ParseDuration),
		"devices":       into(&c.Fleet.Meters, whole, strconv.Atoi),
		"encoding":      into(&c.Fleet.Encoding, "binary, base64, base85 or ascii", parseEncoding),
		"udp":           into(&c.Fleet.UDP, "HOST:PORT", text),
		"awake":         into(&c.Fleet.Awake, duration, parseGivenDuration),
		"pfod_password": into(&c.Fleet.PfodPassword, "text", text),
		"register":      onOff(&c.Fleet.Register),

		"reachable_every": into(&c.Fleet.ReachableEvery, duration, time.ParseDuration),

		"reports": into(&c.NoReports, "true or false", func(s string) (bool, error) {
			reports, err := strconv.ParseBool(s)
			return !reports, err
		}),
		"report_loss":    into(&c.Network.ReportLoss, share, float),
		"report_delay":   into(&c.Network.ReportDelay, duration, time.ParseDuration),
		"report_pending": onOff(&c.Network.ReportPending),
		"expiry_delay":   into(&c.Network.ExpiryDelay, duration, time.ParseDuration),
		"max_validity":   into(&c.Network.MaxValidity, duration, time.ParseDuration),
		"loose_validity": onOff(&c.Network.LooseValidity),
		"recall":         {"confirm or refuse", c.SetRecall},

		"off_devices":  into(&c.Trouble.OffDevices, share, float),
		"off_share":    into(&c.Trouble.OffShare, share, float),
		"off_spell":    into(&c.Trouble.OffSpell, wantsSpan, ParseSpan),
		"off_first":    into(&c.Trouble.OffFirst, duration, time.ParseDuration),
		"outage_share": into(&c.Trouble.OutageShare, share, float),
		"outage_spell": into(&c.Trouble.OutageSpell, wantsSpan, ParseSpan),
		"barred_for":   into(&c.Trouble.BarredFor, duration, time.ParseDuration),
		"queue_full":   into(&c.Trouble.QueueFull, "a phone number such as +15105550101", parseNumber),

		"clock_step":       into(&c.Trouble.ClockStep, "a duration such as 720h or -1h", time.ParseDuration),
		"clock_step_after": into(&c.Trouble.ClockStepAfter, duration, parseGivenDuration),
	}
}

// parseGivenDuration reads a duration whose 0 must not be taken for its default.
func parseGivenDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	return cmp.Or(d, AtOnce), err
}

func onOff(place *bool) parameter {
	return into(place, "true or false", func(s string) (bool, error) {
		if s == "" {
			return true, nil
		}
		return strconv.ParseBool(s)
	})
}

// parseNumber reads a number whose "+" a query may have turned into a space.
func parseNumber(text string) (string, error) {
	if digits, ok := strings.CutPrefix(text, " "); ok {
		text = "+" + digits
	}
	return phone.Normalize(text, "")
}

// SetRecall takes the SMSC's answer to a recall: "confirm" or "refuse".
func (c *Config) SetRecall(answer string) error {
	if answer != "confirm" && answer != "refuse" {
		return fmt.Errorf("%q is neither confirm nor refuse", answer)
	}
	c.Recall = true
	c.Network.RefuseRecall = answer == "refuse"
	return nil
}

func parseEncoding(name string) (coapsms.Encoding, error) {
	for e := coapsms.Binary; e <= coapsms.ASCII; e++ {
		if e.String() == name {
			return e, nil
		}
	}
	return 0, errors.ErrUnsupported
}

func parseURL(u *url.URL) (Config, error) {
	c := Config{Fleet: Fleet{Meters: 1}, Trouble: Trouble{OffDevices: 1}}
	if u.User != nil || u.Host != "" || u.Opaque != "" || strings.Trim(u.Path, "/") != "" {
		return c, errors.New("the URL takes only parameters, as in sim://?devices=3")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return c, err
	}
	known := parameters(&c)
	for _, name := range slices.Sorted(maps.Keys(query)) {
		p, ok := known[strings.ReplaceAll(name, "-", "_")]
		switch {
		case !ok:
			return c, fmt.Errorf("unknown parameter %q; known: %s", name, strings.Join(slices.Sorted(maps.Keys(known)), ", "))
		case len(query[name]) > 1:
			return c, fmt.Errorf("%s: given more than once", name)
		case p.set(query[name][0]) != nil:
			return c, fmt.Errorf("%s: must be %s", name, p.wants)
		}
	}
	return c, nil
}
