package operation

import (
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file has the ways in which a running operation waits; evidence.go chooses among them.

const (
	// probeInterval is how long a Read or a trigger is left with the SMSC before
	// another copy goes, in case the first or its report was lost.
	probeInterval = 21 * time.Hour
	// unreportedTrigger is by how much a trigger without its report is repeated more slowly than one that was delivered.
	unreportedTrigger = 3
	// leastHold is the least time to a deadline for which another SMS to an absent device is worth sending.
	leastHold = 10 * time.Minute
	// promptRepeats is how often an unanswered operation goes again at once. After
	// that its SMS fail although the device keeps showing that it is on, and they are spaced out.
	promptRepeats = 5

	absentWords = "the device is off or out of coverage"
)

// holds reports whether the caller has asked for an operation's SMS to be held.
func holds(p *peer.Peer, op *record.Operation) bool { return op.Api.Spec.Hold || p.Device.GetHold() }

// holdOf returns whether the SMSC is to hold an operation's next try until the deadline.
func holdOf(p *peer.Peer, op *record.Operation) record.Hold {
	trigger := op.Goal == record.Goal_GOAL_HEARD
	switch {
	case op.Goal != record.Goal_GOAL_RESPONSE && !trigger, op.Api.Spec.GetPfodCommand() != "":
	case !Harmless(op) && op.Tries > 0: // a retransmission that came late would run again
	case p.Absent(), holds(p, op) && op.Message == 0, trigger && int(op.Tries)+1 >= p.Settings.TriggerTries:
		return record.Hold_HOLD_ALWAYS
	case !trigger && !Modifies(op) && int(op.Tries)+1 >= p.Settings.Tries:
		return record.Hold_HOLD_WITHOUT_REPORTS
	}
	return record.Hold_HOLD_UNSPECIFIED
}

// RenewHold makes an ordinary try of one that was made for an absent device, if that is back before it is sent.
func RenewHold(p *peer.Peer, op *record.Operation, m *record.Message) {
	if outbox.IsHeld(m) && !p.Absent() && !holds(p, op) {
		m.Hold = record.Hold_HOLD_UNSPECIFIED
	}
}

// nextHeld returns when an operation's next SMS may go to an absent device.
func nextHeld(p *peer.Peer, op *record.Operation) int64 {
	deadline := store.Nanos(op.Api.DeadlineTime)
	next := p.NextHeld(deadline)
	if p.Record().Absence.GetHeld() > 0 && deadline-next < int64(leastHold) {
		return deadline
	}
	return next
}

// WaitsForReturn makes an operation that has just begun to run wait, if its device
// is absent and has been sent an SMS to hold too recently. One that a caller has
// only just submitted gets its SMS all the same.
func WaitsForReturn(p *peer.Peer, op *record.Operation) bool {
	fresh := !op.Api.Automatic && !p.Tx.Passed(store.Nanos(op.Api.CreateTime)+int64(time.Minute))
	if fresh || !p.Absent() || holdOf(p, op) != record.Hold_HOLD_ALWAYS || p.Tx.Passed(nextHeld(p, op)) {
		return false
	}
	op.GoesAgain = true
	Note(p.Tx, op, pb.StepKind_STEP_KIND_WAITING, awaitNextSMS(p, op))
	return true
}

// awaitNextSMS sets the timer for an operation's next SMS, and says so.
func awaitNextSMS(p *peer.Peer, op *record.Operation) string {
	next := nextHeld(p, op)
	if p.Tx.Passed(next) {
		op.Returns++
		if op.Returns > promptRepeats {
			next = p.Tx.After(settings.Doubled(p.ResponseTimeout(), op.Returns-promptRepeats))
		}
	}
	SetTimer(op, record.Timer_TIMER_ABSENT, next)
	switch {
	case !p.Absent() && p.Tx.Passed(next):
		return "it goes again"
	case !p.Absent():
		return "the device is on, but its SMS are not delivered; the next is sent at " + p.Tx.FormatTime(next)
	case p.Tx.Passed(next):
		return absentWords
	case next >= store.Nanos(op.Api.DeadlineTime):
		return absentWords + "; no further SMS goes unless it is heard from"
	}
	return absentWords + "; the next SMS goes when it is heard from, or at " + p.Tx.FormatTime(next)
}

// uncount keeps a try from counting against the operation's tries.
func (t try) uncount() {
	if m := t.message; !m.Uncounted && t.op.Tries > 0 {
		m.Uncounted = true
		t.peer.Tx.Messages.Put(m)
		t.op.Tries--
	}
}

func (t try) goAgain() {
	tx, op := t.peer.Tx, t.op
	t.uncount()
	cause := "no delivery report and no response"
	if t.message.Api.Delivery == pb.Delivery_DELIVERY_FAILED {
		cause = t.message.Api.Detail
	}
	// The blocks of a response carry nothing out, so they need no turn in the queue.
	if op.Queue != "" || op.Request.GetBlock2() != nil {
		op.GoesAgain = true
		t.Note(pb.StepKind_STEP_KIND_SETBACK, cause+"; "+awaitNextSMS(t.peer, op))
		return
	}
	// It has let its queue go on, and must take its turn again.
	if err := Superseded(tx, op); err != nil {
		t.Fail(pb.Reason_REASON_NOT_DELIVERED, cause+"; "+err.Error())
		return
	}
	op.Message, op.Overtaken = 0, true
	op.Request.SecurityState = nil
	// It is back in its place before a command that waited for the same report can start.
	op.Api.Endpoint = t.peer.Device.GetEndpoint()
	op.Queue = store.RequestQueue(op.Api.Endpoint, op.Api.Number)
	Requeue(tx, op, cause+"; it goes again")
	SetTimer(op, record.Timer_TIMER_QUEUE, tx.After(0))
}

func (t try) timeout() time.Duration {
	return settings.Doubled(t.peer.ResponseTimeoutOn(t.message.Api.Bearer), t.op.Tries)
}

// awaitDevice sets the timer that repeats a trigger.
func (t try) awaitDevice(reportDue bool) {
	wait := settings.Doubled(t.peer.Settings.TriggerBackoff, t.op.Tries)
	if reportDue {
		wait *= unreportedTrigger
	}
	if slow := t.peer.SlowRoundTrip(); slow > 0 && reportDue {
		wait = max(wait, slow+t.peer.ReportWait(t.message.Api.Bearer))
	}
	end := t.peer.Tx.After(wait)
	if cycle := peer.CycleValidity(t.peer); cycle > 0 && t.op.Api.Delivery != pb.Delivery_DELIVERY_DELIVERED {
		// It may arrive at the end of its validity.
		end = max(end, t.message.AcceptTime+int64(cycle+wait))
	}
	SetTimer(t.op, record.Timer_TIMER_TRIGGER, end)
}

// restartWait waits for the answer as if the message had just reached the device.
func (t try) restartWait() {
	switch op, end := t.op, t.peer.Tx.After(t.timeout()); {
	case op.Goal == record.Goal_GOAL_HEARD:
		t.awaitDevice(false)
	case TimerOf(op) == record.Timer_TIMER_LATE_ANSWER:
		SetTimer(op, record.Timer_TIMER_LATE_ANSWER, max(op.TimerEnd, end))
	default:
		SetTimer(op, record.Timer_TIMER_RESPONSE, end)
	}
}

func (t try) awaitAnswer() {
	op := t.op
	op.GoesAgain, op.WaitsForWake = false, false
	t.restartWait()
	if op.Goal == record.Goal_GOAL_HEARD {
		t.Note(pb.StepKind_STEP_KIND_DELIVERED, "delivered; waiting to hear from the device")
	} else {
		t.Note(pb.StepKind_STEP_KIND_DELIVERED, "delivered; waiting for the response until "+t.peer.Tx.FormatTime(op.TimerEnd))
	}
}

func (t try) awaitReport() {
	SetTimer(t.op, record.Timer_TIMER_REPORT, t.peer.Tx.After(t.peer.ReportWait(t.message.Api.Bearer)))
	t.Note(pb.StepKind_STEP_KIND_WAITING, "no response and no report yet; waiting for the report until "+t.peer.Tx.FormatTime(t.op.TimerEnd))
}

// heldUntil returns when the report on a message, or the answer to it, is overdue if it arrives at the last moment.
func (t try) heldUntil(m *record.Message) int64 {
	end := m.ValidUntil + int64(t.peer.ReportWait(m.Api.Bearer))
	if outbox.IsHeld(m) {
		end += int64(t.timeout())
	}
	return end
}

// awaitHeld sets the timer of a try that the SMSC holds, and says so.
func (t try) awaitHeld() string {
	op, end := t.op, t.heldUntil(t.message)
	detail := "the network holds the SMS until " + t.peer.Tx.FormatTime(t.message.ValidUntil)
	if t.peer.Absent() {
		detail = absentWords + "; " + detail
		if op.Repeatable && !Modifies(op) && !holds(t.peer, op) {
			end = min(end, t.peer.Tx.After(max(probeInterval, peer.CycleValidity(t.peer))))
		}
	} else {
		detail = "if the device is off, " + detail
	}
	t.peer.Edit().Awaited = true
	SetTimer(op, record.Timer_TIMER_HELD, end)
	return detail
}

func (t try) leaveWithSMSC() { t.Note(pb.StepKind_STEP_KIND_WAITING, t.awaitHeld()) }

// openUntil returns until when an operation without a try left waits for its answer:
// while the SMSC holds a copy, and if it is not safe to repeat, for as long as a safe one's tries would last.
func (t try) openUntil() (until int64) {
	tx, op := t.peer.Tx, t.op
	for _, id := range copies(op) {
		if m := tx.Messages.Get(id); outbox.IsHeld(m) && outbox.MayArrive(tx, m) {
			until = max(until, t.heldUntil(m))
		}
	}
	if Harmless(op) || !op.MayHaveRun {
		return until
	}
	var rest time.Duration
	for next := op.Tries + 1; int(next) <= t.peer.Settings.Tries && rest < settings.MaxDuration; next++ {
		rest += settings.Doubled(t.peer.ResponseTimeoutOn(t.message.Api.Bearer), next)
	}
	return max(until, tx.After(rest))
}

func (t try) stayOpen() {
	tx, op := t.peer.Tx, t.op
	t.lifecycle.Withdraw(tx, op)
	t.lifecycle.LeftOpen(t.peer, op)
	SetTimer(op, record.Timer_TIMER_LATE_ANSWER, t.openUntil())
	t.Note(pb.StepKind_STEP_KIND_WAITING, "no response, and it is not sent again; waiting for a late response or report until "+t.peer.Tx.FormatTime(op.TimerEnd))
	if op.Queue != "" {
		op.Queue = ""
		tx.Operations.Put(op)
		t.lifecycle.queues.Unblocked(tx, op.Api.Number)
	}
}

func (t try) deviceIsBack() {
	op := t.op
	switch TimerOf(op) {
	case record.Timer_TIMER_HELD:
		t.restartWait()
		t.Note(pb.StepKind_STEP_KIND_WAITING, "the device is on; waiting for it until "+t.peer.Tx.FormatTime(op.TimerEnd))
	case record.Timer_TIMER_ABSENT:
		t.Note(pb.StepKind_STEP_KIND_WAITING, awaitNextSMS(t.peer, op))
	}
}

// RepeatSoon acts on a running trigger when an operator asks for one too. One that is not
// known to have arrived is repeated now if it is older than a back-off, and else when an unreported one would be.
func (l *Lifecycle) RepeatSoon(tx *store.Tx, op *record.Operation) {
	t := l.tryOf(l.env.Peer(tx, op.Api.Number), op)
	outbox.Hurry(tx, t.message)
	if peer.Cycle(t.peer) > 0 && !op.WaitsForHost {
		return // another would arrive no sooner
	}
	if t.message != nil && t.message.Stage != record.Stage_STAGE_DONE || op.Api.Delivery == pb.Delivery_DELIVERY_DELIVERED && !op.WaitsForHost {
		return
	}
	sent, backoff, end := t.message.GetAcceptTime(), int64(t.peer.Settings.TriggerBackoff), tx.After(0)
	if recent := sent+backoff > end; recent && outbox.MayArrive(tx, t.message) {
		if TimerOf(op) == record.Timer_TIMER_TRIGGER {
			return
		}
		end = sent + unreportedTrigger*backoff
	}
	op.GoesAgain, op.WaitsForHost = true, false
	SetTimer(op, record.Timer_TIMER_TRIGGER, end)
	tx.Operations.Put(op)
}

// AwaitUnreported sets the timer of a trigger that has had no report, if it has been sent.
func (l *Lifecycle) AwaitUnreported(tx *store.Tx, op *record.Operation) {
	if t := l.tryOf(l.env.Peer(tx, op.Api.Number), op); t.message.GetStage() == record.Stage_STAGE_DONE {
		t.awaitDevice(true)
		tx.Operations.Put(op)
	}
}
