package simrun

import (
	"cmp"
	"errors"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// Trouble says what goes wrong for single numbers. The zero value is nothing.
type Trouble struct {
	// OffDevices is the share of the meters, counted from the last, that
	// OffShare and OffFirst apply to. At 1 they apply to the tracker too.
	OffDevices float64
	// OffShare is the share of the time that those devices are off.
	OffShare float64
	// OffSpell is how long they are off at once, by default 1 to 20 hours.
	OffSpell Span
	// OffFirst keeps each of them off until this long after the first SMS to it.
	OffFirst time.Duration

	// OutageShare is the share of the time that the server's link is down.
	OutageShare float64
	// OutageSpell is how long it is down at once, by default 1 minute to 2 hours.
	OutageSpell Span
	// BarredFor bars the server's account for this long from the start.
	BarredFor time.Duration
	// QueueFull is a number whose queue in the SMSC is full.
	QueueFull string

	// ClockStep steps a clock once, ClockStepAfter from the start. It is the
	// gateway's clock under sim://, and else the SMSC's.
	ClockStep, ClockStepAfter time.Duration
}

// Span is a range of durations.
type Span struct{ Shortest, Longest time.Duration }

// ParseSpan reads "1h..20h", or one duration that stands for both ends.
func ParseSpan(text string) (Span, error) {
	from, to, isRange := strings.Cut(text, "..")
	if !isRange {
		to = from
	}
	shortest, fromErr := time.ParseDuration(from)
	longest, toErr := time.ParseDuration(to)
	if fromErr != nil || toErr != nil || shortest < time.Second || longest < shortest {
		return Span{}, errors.New("is not " + wantsSpan)
	}
	return Span{shortest, longest}, nil
}

const (
	maxClockStep = 100 * 365 * 24 * time.Hour
	// defaultStepAfter lets a gateway start before its clock steps.
	defaultStepAfter = 10 * time.Second
)

const wantsSpan = "a duration of at least 1s, or a rising range such as 1h..20h"

func (s Span) spells(share float64) sim.Spells {
	return sim.Spells{Share: share, Shortest: s.Shortest, Longest: s.Longest}
}

// check refuses the combinations in which a value would be ignored.
func (t Trouble) check() error {
	switch {
	case t.OffShare > 0 && t.OffFirst > 0:
		return errors.New("off_first: cannot be combined with off_share")
	case t.OffShare == 0 && t.OffSpell != Span{}:
		return errors.New("off_spell: needs off_share")
	case t.OffShare == 0 && t.OffFirst == 0 && t.OffDevices > 0 && t.OffDevices < 1:
		return errors.New("off_devices: needs off_share or off_first")
	case t.OutageShare == 0 && t.OutageSpell != Span{}:
		return errors.New("outage_spell: needs outage_share")
	case t.ClockStep == 0 && t.ClockStepAfter > AtOnce:
		return errors.New("clock_step_after: needs clock_step")
	case t.ClockStep.Abs() > maxClockStep:
		return errors.New("clock_step: is more than 100 years")
	}
	return nil
}

// startTrouble runs before the devices start, so that none speaks while it should be off.
func (s *Simulation) startTrouble(t Trouble, f Fleet) error {
	if t.QueueFull != "" {
		s.Network.SetQueueFull(t.QueueFull, true)
	}
	if t.BarredFor > 0 {
		s.Network.SetAccountBarred(f.Server, true)
		timer := time.AfterFunc(t.BarredFor, func() { s.Network.SetAccountBarred(f.Server, false) })
		s.stops = append(s.stops, func() { timer.Stop() })
	}
	if t.ClockStep != 0 && !s.stepsGateway {
		timer := time.AfterFunc(t.stepAfter(), func() { s.Network.Configure(func(c *sim.Config) { c.ClockShift = t.ClockStep }) })
		s.stops = append(s.stops, func() { timer.Stop() })
	}
	outages := cmp.Or(t.OutageSpell, Span{time.Minute, 2 * time.Hour}).spells(t.OutageShare)
	if err := s.Network.SetSpells(f.Server, outages); err != nil {
		return err
	}
	numbers := t.offNumbers(f)
	if t.OffFirst > 0 {
		s.keepOff(numbers, t.OffFirst)
		return nil
	}
	spells := cmp.Or(t.OffSpell, Span{time.Hour, 20 * time.Hour}).spells(t.OffShare)
	for _, number := range numbers {
		if err := s.Network.SetSpells(number, spells); err != nil {
			return err
		}
	}
	return nil
}

func (t Trouble) stepAfter() time.Duration { return cmp.Or(t.ClockStepAfter, defaultStepAfter) }

// gatewayShift returns a function that tells how far the gateway's clock has stepped. The wait
// counts from its first call, since a gateway cannot notice a step that precedes its first look.
func (t Trouble) gatewayShift() func() time.Duration {
	var first atomic.Pointer[time.Time]
	return func() time.Duration {
		if start := first.Load(); start == nil {
			first.CompareAndSwap(nil, new(time.Now()))
		} else if time.Since(*start) >= t.stepAfter() {
			return t.ClockStep
		}
		return 0
	}
}

func (t Trouble) offNumbers(f Fleet) (numbers []string) {
	count := int(math.Round(t.OffDevices * float64(f.Meters)))
	if t.OffDevices > 0 {
		count = min(max(count, 1), f.Meters)
	}
	for i := f.Meters - count; i < f.Meters; i++ {
		numbers = append(numbers, meterNumber(i))
	}
	if t.OffDevices == 1 && f.UDP != "" {
		numbers = append(numbers, trackerNumber)
	}
	return numbers
}

// keepOff has each number off until a time after the first SMS to it. Counting
// from there makes a demonstration the same however slowly it starts.
func (s *Simulation) keepOff(numbers []string, after time.Duration) {
	var mu sync.Mutex
	returns := map[string]*time.Timer{}
	for _, number := range numbers {
		s.Network.SetOff(number, true)
		returns[number] = nil
	}
	s.Network.Tap(func(m sim.Message) {
		mu.Lock()
		defer mu.Unlock()
		if timer, off := returns[m.To]; off && timer == nil {
			returns[m.To] = time.AfterFunc(after, func() { s.Network.SetOff(m.To, false) })
		}
	})
	s.stops = append(s.stops, func() {
		mu.Lock()
		defer mu.Unlock()
		for _, timer := range returns {
			if timer != nil {
				timer.Stop()
			}
		}
	})
}
