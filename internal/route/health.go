package route

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// A bearer's health is what it achieves. One that is bound or registered but
// refuses every message is down. It is then given single messages as probes,
// with growing pauses, until the SMSC accepts one.

const (
	firstProbePause, maxProbePause = 2 * time.Second, 2 * time.Minute
	// vagueRefusals is how many numbers in a row must be refused, by codes that blame nobody, for the bearer to be blamed.
	vagueRefusals = 3
	// takingTurns is how many of the latest refused numbers a probe avoids.
	takingTurns = 8
	// maxSuspects bounds the numbers whose refusal is remembered.
	maxSuspects = 1024
)

type health struct {
	mu sync.Mutex
	// cause is why the bearer is down, or "" while it is not.
	cause   string
	pauses  *backoff.ExponentialBackOff
	probeAt time.Time
	probing bool
	// refused are the latest numbers since the last success, the oldest first.
	refused []string
	// suspects holds, for each number that was refused, the count of successes at that time.
	suspects  map[string]uint64
	successes uint64
	// downSince is when Status first found the bearer unable to send, or zero while it can.
	downSince time.Time
}

// Accepted notes that the SMSC took a message. It reports whether the bearer had been refusing.
func (b *Bearer) Accepted(number string) (recovered bool) {
	h := b.health
	h.mu.Lock()
	defer h.mu.Unlock()
	recovered = h.cause != ""
	h.cause, h.probing = "", false
	h.refused = nil
	h.successes++
	delete(h.suspects, number)
	return recovered
}

// Refused notes that the SMSC did not take a message, and returns who is to blame.
func (b *Bearer) Refused(number string, err error) modem.Blame {
	h := b.health
	h.mu.Lock()
	defer h.mu.Unlock()
	wasProbe := h.probing
	h.probing = false
	e, ok := errors.AsType[*modem.SendError](err)
	switch {
	case !ok:
		return 0
	case e.Blame == modem.BlameRecipient:
		return e.Blame
	case e.Blame != modem.BlameBearer && (e.Outcome != modem.Retry || e.RetryAfter > 0 || !b.linkUp()):
		return 0
	}
	last, suspect := h.suspects[number]
	if h.suspects == nil || len(h.suspects) >= maxSuspects {
		h.suspects = map[string]uint64{}
	}
	h.suspects[number] = h.successes
	if suspect && last != h.successes && h.cause == "" {
		return modem.BlameRecipient // others have been served since it was last refused
	}
	h.refused = append(slices.DeleteFunc(h.refused, func(n string) bool { return n == number }), number)
	h.refused = h.refused[max(0, len(h.refused)-takingTurns):]
	if h.cause == "" {
		if e.Blame != modem.BlameBearer && len(h.refused) < vagueRefusals {
			return 0
		}
		h.pauses = &backoff.ExponentialBackOff{InitialInterval: firstProbePause, Multiplier: 2, MaxInterval: maxProbePause}
		h.probeAt = time.Now().Add(h.pauses.NextBackOff())
	} else if wasProbe {
		h.probeAt = time.Now().Add(h.pauses.NextBackOff())
	}
	h.cause = "it refuses every message: " + e.Error()
	return modem.BlameBearer
}

// Probe says how a bearer that refuses every message is to be tried.
type Probe struct {
	// Wait is the time until any number may be tried.
	Wait time.Duration
	// Refused are the latest numbers, the oldest first. Probes take turns among
	// numbers, since a code that names the account may yet be about one of them.
	Refused []string
}

// Probe returns nil unless the bearer refuses every message.
func (b *Bearer) Probe() *Probe {
	h := b.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.cause == "" {
		return nil
	}
	return &Probe{Wait: max(time.Until(h.probeAt), 0), Refused: slices.Clone(h.refused)}
}

// Sending notes that a message is being handed to the bearer.
func (b *Bearer) Sending() (isProbe bool) {
	h := b.health
	h.mu.Lock()
	defer h.mu.Unlock()
	h.probing = h.cause != ""
	return h.probing
}

// refusing returns why the bearer refuses every message, or "", and whether it is to have the next as a probe.
func (h *health) refusing() (cause string, probeDue bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.cause, h.cause != "" && !h.probing && !time.Now().Before(h.probeAt)
}

// Status is the status of one of this instance's bearers, which is down while it refuses every message.
func (b *Bearer) Status() modem.Status {
	status := b.Bearer.Status()
	if cause, _ := b.health.refusing(); cause != "" && status.State == modem.Ready {
		status.State, status.Detail = modem.Down, cause
	}
	b.health.noteReady(status.State == modem.Ready)
	return status
}

// noteReady follows the bearer's state, which its pump asks for at each change.
func (h *health) noteReady(ready bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if ready {
		h.downSince = time.Time{}
	} else if h.downSince.IsZero() {
		h.downSince = time.Now()
	}
}

func (h *health) downTime() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.downSince
}
