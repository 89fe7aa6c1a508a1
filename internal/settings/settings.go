// Package settings holds the engine's settings and their defaults. Each field's
// yaml name is also that of its flag and its environment variable.
package settings

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
)

// Settings steer the engine. A limit that counts SMS counts their parts.
type Settings struct {
	Region       string   `yaml:"region" help:"The country, such as DE, of numbers that have no country code."`
	Allow        []string `yaml:"allow" help:"Senders to admit besides known devices: a number, a PREFIX*, a sender's name, or * for all."`
	Destinations []string `yaml:"destinations" help:"Prefixes that SMS may be sent to. Empty allows all."`

	BudgetPerNumber int            `yaml:"budget_per_number" help:"The most SMS to one number in a UTC day; 0 for no limit."`
	BudgetPerPrefix map[string]int `yaml:"budget_per_prefix" help:"The most SMS to all numbers with a prefix in a UTC day, as PREFIX=COUNT."`
	BudgetTotal     int            `yaml:"budget_total" help:"The most SMS to all numbers together in a UTC day; 0 for no limit."`

	BudgetMonthPerNumber int `yaml:"budget_month_per_number" help:"The most SMS to one number in a UTC month; 0 for no limit."`
	BudgetMonthTotal     int `yaml:"budget_month_total" help:"The most SMS to all numbers together in a UTC month; 0 for no limit."`
	BudgetLifetime       int `yaml:"budget_lifetime" help:"The most SMS to and from one SIM in its whole life; 0 for no limit."`

	InboundRate    int `yaml:"inbound_rate" help:"The most SMS accepted from one sender in a minute; 0 for no limit."`
	InboundBacklog int `yaml:"inbound_backlog" help:"Further SMS accepted from a sender that exceeds inbound_rate, as a device does after days without coverage. This allowance refills over a day. If you set inbound_rate alone, there is none."`

	MaxParts int `yaml:"max_parts" help:"The most SMS for one outgoing CoAP message, up to 255. A longer message is sent block-wise."`
	MaxBody  int `yaml:"max_body" help:"The most bytes in a body that is sent or received by SMS."`
	MaxQueue int `yaml:"max_queue" help:"The most operations that may wait for one device."`

	Deadline        time.Duration `yaml:"deadline" help:"The time after which an operation expires, unless it has a deadline of its own."`
	Tries           int           `yaml:"tries" help:"How often an operation that is safe to repeat is tried."`
	ResponseTimeout time.Duration `yaml:"response_timeout" help:"How long the first try waits for a response. Each further try waits twice as long. With 0 the gateway chooses from 5 to 30 minutes, by each bearer's round trips."`
	MaxHold         time.Duration `yaml:"max_hold" help:"The longest time for which the network is asked to hold an SMS for an absent device; 0 for until the deadline."`
	AckDelay        time.Duration `yaml:"ack_delay" help:"How long to wait for the host's answer to a device's request. After that the gateway sends an empty ACK, which costs an SMS."`
	DuplicateWindow time.Duration `yaml:"duplicate_window" help:"How long a repeated CoAP message is recognised."`
	Retention       time.Duration `yaml:"retention" help:"How long events, finished operations and SMS are kept."`
	ImportTimeout   time.Duration `yaml:"import_timeout" help:"How long an import of devices waits for its caller, such as for the answer to a question, before it is given up."`

	AwakeTime            time.Duration `yaml:"awake_time" help:"How long a device in queue mode listens after its last message over UDP, or another transport of the host."`
	SMSAwakeTime         time.Duration `yaml:"awake_time_sms" help:"How long a device in queue mode listens after its last message by SMS."`
	TriggerTries         int           `yaml:"trigger_tries" help:"The most triggers sent to a device that does not wake."`
	TriggerBackoff       time.Duration `yaml:"trigger_backoff" help:"How long to wait for a device to wake before the second trigger. The wait doubles with each further trigger."`
	ClearQueueOnRegister bool          `yaml:"clear_queue_on_register" help:"Cancel a device's operations when a new Register replaces its registration."`

	IncompletePerSender int           `yaml:"incomplete_per_sender" help:"The most messages from one sender that may wait for missing parts."`
	IncompleteBytes     int           `yaml:"incomplete_bytes" help:"The most bytes in all inbound messages that wait for missing parts."`
	IncompleteTime      time.Duration `yaml:"incomplete_time" help:"How long an inbound message waits for its missing parts."`

	ResponseToListen     string   `yaml:"response_to_listen" help:"UDP HOST:PORT on which to take the responses that operations ask for over UDP."`
	ResponseToHost       string   `yaml:"response_to_host" help:"Name or address under which devices reach response_to_listen; by default its host."`
	ResponseToAllow      []string `yaml:"response_to_allow" help:"Addresses or networks (CIDR) to which a device may have its answer sent over UDP."`
	ResponseToHostOption int      `yaml:"response_to_host_option" help:"Option number of Response-To-Uri-Host."`
	ResponseToPortOption int      `yaml:"response_to_port_option" help:"Option number of Response-To-Uri-Port."`
}

// Default returns the default settings.
func Default() Settings {
	const day = 24 * time.Hour
	return Settings{
		BudgetPerNumber: 200, BudgetTotal: 100_000, InboundRate: 600, InboundBacklog: 20_000,
		MaxParts: 3, MaxBody: 64 << 10, MaxQueue: 1000,
		Deadline: day, Tries: 4, AckDelay: 2 * time.Minute,
		DuplicateWindow: 7 * day, Retention: 7 * day, ImportTimeout: 10 * time.Minute,
		AwakeTime: 93 * time.Second, SMSAwakeTime: 10 * time.Minute,
		TriggerTries: 4, TriggerBackoff: 5 * time.Minute,
		IncompletePerSender: 32, IncompleteBytes: 64 << 20, IncompleteTime: day,
		ResponseToHostOption: 65000, ResponseToPortOption: 65004,
	}
}

// MaxDuration bounds every duration, so that doubling it cannot overflow.
const MaxDuration = 366 * 24 * time.Hour

// Doubled returns d doubled for each try after the first.
func Doubled(d time.Duration, try uint32) time.Duration {
	for ; try > 1 && d < MaxDuration; try-- {
		d *= 2
	}
	return d
}

// Error is a fault in one setting.
type Error struct {
	// Key is the setting's yaml name.
	Key string
	// Item is the faulty one's index, if the setting is a list.
	Item int
	Err  error
}

func (e *Error) Error() string { return e.Key + ": " + e.Err.Error() }

// Normalized checks s, and returns it with its numbers and prefixes in the
// spelling that the engine compares. Its error joins an *Error for each fault.
func (s Settings) Normalized() (Settings, error) {
	var faults []error
	fault := func(key string, err error) {
		if err != nil {
			faults = append(faults, &Error{Key: key, Err: err})
		}
	}
	if s.Region != "" {
		s.Region = strings.ToUpper(s.Region)
		fault("region", phone.CheckRegion(s.Region))
	}
	mapped := func(key string, list []string, f func(string) (string, error)) (out []string) {
		for i, item := range list {
			v, err := f(item)
			if err != nil {
				faults = append(faults, &Error{key, i, err})
			}
			out = append(out, v)
		}
		return out
	}
	if len(faults) == 0 { // under an unknown region, every national number would be blamed too
		s.Allow = mapped("allow", s.Allow, s.allowEntry)
	}
	s.Destinations = mapped("destinations", s.Destinations, Prefix)
	s.ResponseToAllow = mapped("response_to_allow", s.ResponseToAllow, network)
	budgets := map[string]int{}
	for written, limit := range s.BudgetPerPrefix {
		prefix, err := Prefix(written)
		fault("budget_per_prefix", err)
		fault("budget_per_prefix", within(limit, 1, 1<<30))
		budgets[prefix] = limit
	}
	s.BudgetPerPrefix = budgets

	fault("budget_per_number", within(s.BudgetPerNumber, 0, 1<<30))
	fault("budget_total", within(s.BudgetTotal, 0, 1<<30))
	fault("budget_month_per_number", within(s.BudgetMonthPerNumber, 0, 1<<30))
	fault("budget_month_total", within(s.BudgetMonthTotal, 0, 1<<30))
	fault("budget_lifetime", within(s.BudgetLifetime, 0, 1<<30))
	fault("inbound_rate", within(s.InboundRate, 0, 1<<30))
	fault("inbound_backlog", within(s.InboundBacklog, 0, 1<<30))
	fault("max_parts", within(s.MaxParts, 1, 255))
	fault("max_body", within(s.MaxBody, 1, 1<<20))
	fault("max_queue", within(s.MaxQueue, 1, 100_000))
	fault("tries", within(s.Tries, 1, 100))
	fault("trigger_tries", within(s.TriggerTries, 1, 100))
	fault("incomplete_per_sender", within(s.IncompletePerSender, 1, 1<<16))
	fault("incomplete_bytes", within(s.IncompleteBytes, 1<<10, 1<<30))
	fault("response_to_host_option", within(s.ResponseToHostOption, 1, 65535))
	fault("response_to_port_option", within(s.ResponseToPortOption, 1, 65535))
	for _, d := range []struct {
		key   string
		value time.Duration
	}{
		{"deadline", s.Deadline}, {"ack_delay", s.AckDelay},
		{"duplicate_window", s.DuplicateWindow}, {"retention", s.Retention}, {"awake_time", s.AwakeTime},
		{"awake_time_sms", s.SMSAwakeTime}, {"trigger_backoff", s.TriggerBackoff}, {"incomplete_time", s.IncompleteTime},
		{"import_timeout", s.ImportTimeout},
	} {
		fault(d.key, within(d.value, time.Millisecond, MaxDuration))
	}
	fault("max_hold", within(s.MaxHold, 0, MaxDuration))
	if s.ResponseTimeout != 0 {
		fault("response_timeout", within(s.ResponseTimeout, time.Millisecond, MaxDuration))
	}
	if s.ResponseToListen != "" {
		host, _, err := net.SplitHostPort(s.ResponseToListen)
		fault("response_to_listen", err)
		if s.ResponseToHost == "" && err == nil {
			s.ResponseToHost = host
			if ip := net.ParseIP(host); host == "" || ip.IsUnspecified() {
				fault("response_to_host", errors.New("is needed, since response_to_listen names no host"))
			}
		}
	}
	return s, errors.Join(faults...)
}

func within[T int | time.Duration](v, low, high T) error {
	if v < low || v > high {
		return fmt.Errorf("%v is not from %v to %v", v, low, high)
	}
	return nil
}

func (s Settings) allowEntry(entry string) (string, error) {
	switch {
	case entry == "*":
		return entry, nil
	case strings.HasSuffix(entry, "*"):
		prefix, err := Prefix(entry)
		return prefix + "*", err
	case len(entry) <= 11 && entry != "" && !strings.ContainsAny(entry[:1], "+(0123456789"):
		return entry, nil // an alphanumeric sender
	}
	return phone.Normalize(entry, s.Region)
}

// Prefix returns the start of a number as "+" and digits. Digits written with
// neither "+" nor "00" stay so, and match short codes too; see HasPrefix.
func Prefix(written string) (string, error) {
	prefix := strings.NewReplacer(" ", "", "-", "").Replace(strings.TrimSuffix(written, "*"))
	if rest, ok := strings.CutPrefix(prefix, "00"); ok {
		prefix = "+" + rest
	}
	if prefix == "" || strings.Trim(strings.TrimPrefix(prefix, "+"), "0123456789") != "" {
		return "", fmt.Errorf("%q is not the start of a number, such as +4917", written)
	}
	if prefix[0] == '0' {
		return "", fmt.Errorf("%q is in national form; write a prefix with its country code, such as +4917", written)
	}
	return prefix, nil
}

// HasPrefix reports whether a normalized number starts with a result of Prefix.
func HasPrefix(number, prefix string) bool {
	return strings.HasPrefix(number, prefix) || strings.HasPrefix(strings.TrimPrefix(number, "+"), prefix)
}

// Allows reports whether the allow list admits a normalized sender.
func (s *Settings) Allows(sender string) bool {
	for _, entry := range s.Allow {
		if prefix, ok := strings.CutSuffix(entry, "*"); entry == sender || ok && HasPrefix(sender, prefix) {
			return true
		}
	}
	return false
}

func network(written string) (string, error) {
	if addr, err := netip.ParseAddr(written); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()).String(), nil
	}
	prefix, err := netip.ParsePrefix(written)
	if err != nil {
		return "", fmt.Errorf("%q is neither an IP address nor a network such as 192.0.2.0/24", written)
	}
	return prefix.String(), nil
}
