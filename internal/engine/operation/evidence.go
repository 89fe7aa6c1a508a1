package operation

import (
	"fmt"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// SMS is store-and-forward: the SMSC holds a message for an absent device,
// delivers it on its return, and reports what happened. So an operation goes by
// those reports, and by timers only where there is none.

// evidence is what is known of a try.
type evidence uint8

const (
	// silence: none of the below. The try has failed, and counts.
	silence evidence = iota
	reportedUndelivered
	undeliveredWhileAsleep
	reportedDelivered
	reportMayBeOnItsWay
	unreportedWhileAbsent
	noAnswerAndNoTryLeft
	couldNotListen
	heardFrom
)

// follow is the table of what follows from each kind of evidence; see docs/explanation/delivery.md.
func (t try) follow(known evidence) {
	switch known {
	case reportedUndelivered: // The device is absent. The try does not count, and the next is held for it.
		t.goAgain()
	case undeliveredWhileAsleep: // It did not last a sleep cycle. The try does not count, and the next goes a cycle later.
		t.goAgainNextCycle()
	case reportedDelivered: // The device has it. The wait for the answer starts anew.
		t.awaitAnswer()
	case reportMayBeOnItsWay: // Wait a little longer before acting.
		t.awaitReport()
	case unreportedWhileAbsent: // The SMSC probably holds it. Send no copy, but for a rare probe.
		t.leaveWithSMSC()
	case noAnswerAndNoTryLeft: // It may have run, or may yet. Keep it open, and let the queue go on.
		t.stayOpen()
	case couldNotListen: // The answer may be waiting in the SMSC. No timer fires until it can have come.
		SetTimer(t.op, TimerOf(t.op), t.peer.Tx.After(t.deafFor()))
	case heardFrom: // The device is present. What waited for its return goes at once.
		t.deviceIsBack()
	}
	t.peer.Tx.Operations.Put(t.op)
}

// Overdue acts on the timer of a running operation. It reports whether the caller
// is to go on, with another try or with the operation's failure.
func (l *Lifecycle) Overdue(tx *store.Tx, op *record.Operation) bool {
	t := l.tryOf(l.env.Peer(tx, op.Api.Number), op)
	if timer := TimerOf(op); timer == record.Timer_TIMER_ABSENT || timer == record.Timer_TIMER_CYCLE {
		return true
	}
	known := t.whenOverdue()
	t.follow(known)
	return known == silence
}

// whenOverdue returns what is known of a try whose timer has run out.
func (t try) whenOverdue() evidence {
	op, m, timer := t.op, t.message, TimerOf(t.op)
	absent := t.peer.Absent() && Harmless(op)
	switch {
	case m == nil:
		return silence
	case t.deafFor() > 0:
		return couldNotListen
	case timer == record.Timer_TIMER_LATE_ANSWER, !m.WantReport: // pfod keeps to its own resends
		return silence
	case timer == record.Timer_TIMER_RESPONSE && t.outbox().ReportDue(m) && !op.Request.GetAcknowledged() && !outbox.IsHeld(m):
		return reportMayBeOnItsWay
	case absent && timer != record.Timer_TIMER_HELD && outbox.MayArrive(t.peer.Tx, m) && !t.wanted():
		return unreportedWhileAbsent
	case absent && !t.wanted():
		return reportedUndelivered // as an earlier try was
	case op.Goal == record.Goal_GOAL_RESPONSE && !MayRetry(t.peer, op) && t.openUntil() > t.peer.Tx.After(0):
		return noAnswerAndNoTryLeft
	}
	return silence
}

// whenUndelivered returns what is known of a try that is reported undelivered.
func (t try) whenUndelivered() evidence {
	short := outbox.Waited(t.message, t.peer.Tx.After(0)) < peer.Cycle(t.peer)
	if short && !t.peer.Absent() && t.op.Queue != "" {
		return undeliveredWhileAsleep
	}
	return reportedUndelivered
}

// wanted reports whether an operator has asked for a trigger now, whatever is known of the device.
func (t try) wanted() bool { return t.op.GoesAgain }

func (t try) deafFor() time.Duration {
	var identity string
	if bearer := t.peer.Routes.Named(t.message.Api.Bearer); bearer != nil {
		identity = bearer.Identity()
	}
	return t.peer.DeafFor(identity, t.message.AcceptTime, t.op.TimerEnd)
}

func (t try) Accepted(reportDue bool) {
	tx, op, m := t.peer.Tx, t.op, t.message
	op.Api.Delivery = pb.Delivery_DELIVERY_ACCEPTED
	op.MayHaveRun = op.MayHaveRun || m.CarriesEffect
	detail := fmt.Sprintf("sent %d SMS (bearer: %s)", m.Api.Segments, m.Api.Bearer)
	switch {
	case op.Goal == record.Goal_GOAL_ACCEPTED:
		t.lifecycle.Finish(tx, op, sent, pb.Reason_REASON_ACCEPTED, detail+t.cycleWords())
		return
	case op.Goal == record.Goal_GOAL_DELIVERED:
		detail += "; waiting for the delivery report"
	case outbox.IsHeld(m) && (op.Goal == record.Goal_GOAL_RESPONSE || reportDue || holds(t.peer, op)):
		detail += "; " + t.awaitHeld()
	case op.Goal == record.Goal_GOAL_HEARD:
		t.awaitDevice(reportDue)
		detail += "; waiting to hear from the device"
	default:
		SetTimer(op, record.Timer_TIMER_RESPONSE, tx.After(t.firstWait()))
		detail += "; waiting for the response until " + t.peer.Tx.FormatTime(op.TimerEnd)
	}
	t.Note(pb.StepKind_STEP_KIND_SENT, detail+t.cycleWords())
}

// Delivered moves an operation on whose current try has reached the device, as a proof of receipt shows.
func (l *Lifecycle) Delivered(p *peer.Peer, op *record.Operation) { l.tryOf(p, op).Delivered() }

func (t try) Delivered() {
	t.op.Api.Delivery = pb.Delivery_DELIVERY_DELIVERED
	if t.op.Goal == record.Goal_GOAL_DELIVERED {
		t.lifecycle.Finish(t.peer.Tx, t.op, sent, pb.Reason_REASON_DELIVERED, "delivered")
	} else {
		t.follow(reportedDelivered)
	}
}

func (t try) Undelivered(f outbox.Failure) {
	op, m := t.op, t.message
	if op.Request.GetAcknowledged() {
		t.Note(pb.StepKind_STEP_KIND_WAITING, m.Api.Detail+"; the device has acknowledged it all the same")
		return
	}
	op.Api.Delivery = pb.Delivery_DELIVERY_FAILED
	t.lifecycle.Withdraw(t.peer.Tx, op) // its other parts
	if f.Proven {
		dropCopy(op, m.Api.Id)
	}
	awaitsDevice := op.Goal == record.Goal_GOAL_RESPONSE || op.Goal == record.Goal_GOAL_HEARD
	switch {
	case !awaitsDevice, f.Permanent && !f.Uncertain:
		t.Fail(f.Reason, m.Api.Detail)
	case !f.Uncertain && (Harmless(op) || len(copies(op)) == 0):
		t.follow(t.whenUndelivered())
	default:
		// It may have arrived after all, so only an answer or its absence can tell.
		if timer := TimerOf(op); timer == record.Timer_TIMER_HELD || timer == record.Timer_TIMER_UNSPECIFIED {
			t.restartWait()
		}
		t.Note(pb.StepKind_STEP_KIND_SETBACK, m.Api.Detail+"; it may have arrived all the same")
	}
}

func (o owners) EarlierTryFailed(p *peer.Peer, m *record.Message, f outbox.Failure) {
	if m.Api.OperationId == 0 {
		return
	}
	op := p.Tx.Operations.Get(m.Api.OperationId)
	if op.GetApi().GetState() != running || !slices.Contains(op.Copies, m.Api.Id) || op.Request.GetAcknowledged() {
		return
	}
	t := try{o.lifecycle, p, op, m}
	if !f.Permanent && !f.Uncertain && (f.Proven || Harmless(op)) {
		t.uncount()
	}
	if f.Proven {
		dropCopy(op, m.Api.Id)
	}
	p.Tx.Operations.Put(op)
	if len(op.Copies) == 0 && !op.GoesAgain {
		t.follow(reportedUndelivered)
	}
}

func (o owners) Present(p *peer.Peer) {
	wasAbsent := p.Absent()
	o.lifecycle.Present(p)
	if wasAbsent {
		o.Unblocked(p.Tx, p.Number)
	}
}

// Present acts on a sign that a device is on: it has spoken, or has taken an SMS.
func (l *Lifecycle) Present(p *peer.Peer) {
	if waited := p.MarkPresent(); !waited {
		return
	}
	for _, op := range p.Tx.Operations.RunningFor(p.Device.GetEndpoint(), p.Number) {
		l.tryOf(p, op).follow(heardFrom)
	}
}
