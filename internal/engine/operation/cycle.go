package operation

import (
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file has the waits for a device that takes an SMS only once in each sleep cycle.

// CycleWords states a device's sleep cycle for a timeline.
func CycleWords(p *peer.Peer) string {
	return "the device is reachable every " + textfile.FormatDuration(peer.Cycle(p))
}

// firstWait returns the wait for the response to a try that is not known to have arrived.
func (t try) firstWait() time.Duration {
	wait := time.Duration(t.message.ValidFor)
	if !t.message.WantReport { // pfod keeps to its own resends
		return wait
	}
	return max(wait, peer.CycleValidity(t.peer))
}

// cycleWords returns what a sleep cycle adds to the step that says that a try was sent.
func (t try) cycleWords() string {
	if peer.Cycle(t.peer) == 0 {
		return ""
	}
	words := "; " + CycleWords(t.peer)
	switch {
	case !outbox.ValidWithinCycle(t.peer, t.message):
		return words
	case outbox.DeadlineWithinCycle(t.peer, t.message):
		return words + ", and may sleep through this SMS, since the deadline is less than a cycle away"
	case t.message.WantReport:
		return words + ", and may sleep through this SMS, since max_hold is shorter than a cycle"
	}
	return words
}

// goAgainNextCycle waits a whole cycle from a try's end. The next try then covers the
// part of the cycle that follows this one's, so that a few short tries cover all of it.
func (t try) goAgainNextCycle() {
	tx, op := t.peer.Tx, t.op
	t.uncount()
	op.GoesAgain = true
	t.peer.Edit().Awaited = true
	SetTimer(op, record.Timer_TIMER_ABSENT, tx.After(peer.Cycle(t.peer)))
	t.Note(pb.StepKind_STEP_KIND_SETBACK, t.message.Api.Detail+"; "+CycleWords(t.peer)+
		", and may have slept through it; the next SMS goes when it is heard from, or at "+tx.FormatTime(op.TimerEnd))
}
