package lwm2m

import (
	"fmt"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// A trigger may take a whole sleep cycle to reach a device that has one. So the device gets
// at most one in a cycle, and none if it is due to call in within a cycle anyway.

// sleepCycle decides when a device may be sent a trigger.
type sleepCycle struct {
	tx     *store.Tx
	peer   *peer.Peer
	device *record.Device
}

// cycleOf returns nil for a device that always listens, or for no device.
func cycleOf(tx *store.Tx, ops *operation.Lifecycle, d *record.Device) *sleepCycle {
	if d.GetApi().GetReachableEvery().AsDuration() == 0 || d.Api.Number == "" {
		return nil
	}
	return &sleepCycle{tx, ops.Peer(tx, d.Api.Number), d}
}

// delay returns until when a trigger is not to be sent and why, or 0 if it may go now.
func (c *sleepCycle) delay(op *record.Operation) (until int64, why string) {
	if c == nil || forced(op) {
		return 0, ""
	}
	if due := c.updateDue(op); due != 0 {
		return due, fmt.Sprintf("%s, and its Update is due sooner, by %s", operation.CycleWords(c.peer), c.tx.FormatTime(due))
	}
	if end := c.lastTriggerEnd(op); end != 0 {
		return end, fmt.Sprintf("%s, and has had a trigger in the cycle that ends at %s", operation.CycleWords(c.peer), c.tx.FormatTime(end))
	}
	return 0, ""
}

// forced reports whether a caller has asked for the SMS itself, rather than for the device to wake.
func forced(op *record.Operation) bool {
	until := op.Api.Spec.GetWake().GetUntil()
	return op.Api.Batch == "" && (until == pb.Until_UNTIL_SENT || until == pb.Until_UNTIL_DELIVERED)
}

// updateDue returns the latest time of the device's next Update, if that makes a trigger needless, or 0.
// A client chooses how early it renews its registration, so only the lifetime's end is certain.
func (c *sleepCycle) updateDue(op *record.Operation) int64 {
	end := store.RegistrationEnd(c.device)
	if op.Api.Spec.GetWake().GetBootstrap() || end <= c.tx.After(0) || end > c.tx.After(peer.Cycle(c.peer)) {
		return 0
	}
	waiting := slices.Concat([]*record.Operation{op},
		c.tx.Operations.InQueue(store.WakeQueue(false, op.Api.Endpoint, "")), c.tx.Operations.InQueue(deviceQueue(c.device)))
	for _, other := range waiting {
		needsDevice := other.Wakes || other.Api.Spec.GetWake() != nil && !other.Api.Automatic
		if needsDevice && store.Nanos(other.Api.DeadlineTime) <= end {
			return 0
		}
	}
	return end
}

// lastTriggerEnd returns when a cycle has passed since the last trigger that the device has not
// answered by waking, or 0 if one has. op is the trigger that is to be sent.
func (c *sleepCycle) lastTriggerEnd(op *record.Operation) int64 {
	sent := c.tx.Messages.Get(op.Message).GetAcceptTime()
	p := c.tx.Peers.Get(c.peer.Number)
	id := p.GetLastTrigger()
	if id > c.device.WokenThrough && id != op.Api.Id && !op.Api.Spec.GetWake().GetBootstrap() {
		if last := c.tx.Operations.Get(id); !cameToNothing(last) {
			sent = max(sent, p.LastTriggerTime, c.tx.Messages.Get(last.GetMessage()).GetAcceptTime())
		}
	}
	end := sent + int64(peer.Cycle(c.peer))
	if sent == 0 || c.tx.Passed(end) {
		return 0
	}
	return end
}

// cameToNothing reports whether a trigger has ended unsent, or has been recalled.
func cameToNothing(op *record.Operation) bool {
	recalled := op.GetApi().GetState() == pb.OperationState_OPERATION_STATE_CANCELLED && !op.MayHaveRun
	return recalled || op.GetApi().GetDone() && op.Api.SmsSent == 0
}

// putOffStart keeps a new trigger from being sent if it is not to go now, and reports whether it did.
// One that does not wait to hear from the device has nothing to wait for, and ends.
func putOffStart(tx *store.Tx, ops *operation.Lifecycle, op *record.Operation) bool {
	if op.Api.Spec.GetWake() == nil {
		return false
	}
	until, why := cycleOf(tx, ops, deviceOf(tx, op)).delay(op)
	switch {
	case until == 0:
		return false
	case op.Goal == record.Goal_GOAL_HEARD:
		operation.Run(tx, op)
		putOff(tx, op, until, why)
	default:
		ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_NOT_NEEDED, "not sent: "+why)
	}
	return true
}

func putOff(tx *store.Tx, op *record.Operation, until int64, why string) {
	operation.SetTimer(op, record.Timer_TIMER_CYCLE, until)
	tx.Operations.Put(op)
	if detail := "no trigger goes yet: " + why; op.Api.Detail != detail {
		operation.Note(tx, op, pb.StepKind_STEP_KIND_WAITING, detail)
	}
}

// putOffTrigger returns the device's trigger if that is put off, or nil.
func (c *sleepCycle) putOffTrigger() *record.Operation {
	if c == nil {
		return nil
	}
	op := runningTrigger(c.tx, c.device.Api.Endpoint)
	if op == nil || operation.TimerOf(op) != record.Timer_TIMER_CYCLE {
		return nil
	}
	return op
}

// reconsider ends the wait of a trigger that is put off if the reason has changed,
// as when the registration has ended or an operation has come that cannot wait so long.
func (c *sleepCycle) reconsider() {
	op := c.putOffTrigger()
	if op == nil {
		return
	}
	if until, _ := c.delay(op); until != op.TimerEnd {
		operation.SetTimer(op, record.Timer_TIMER_CYCLE, c.tx.After(0))
		c.tx.Operations.Put(op)
	}
}

// wakeWords says why a request waits for a sleeping device.
func (c *sleepCycle) wakeWords(op *record.Operation) string {
	const words = "waiting for the device to wake"
	if c == nil {
		return words
	}
	if trigger := c.putOffTrigger(); trigger != nil {
		return words + "; " + trigger.Api.Detail
	}
	if op.Api.DeadlineTime.AsTime().Sub(op.Api.CreateTime.AsTime()) < peer.Cycle(c.peer) {
		return words + "; " + operation.CycleWords(c.peer) + ", and the deadline is less than a cycle away"
	}
	return words
}
