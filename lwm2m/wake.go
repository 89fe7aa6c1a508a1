package lwm2m

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// The triggers that wait to hear from one device share a queue. One of them
// sends; the others cost nothing, and end with it.

// minTriggerTime is the least time for which the SMSC holds a trigger.
const minTriggerTime = 5 * time.Minute

// trigger wakes a sleeping device for its waiting operations, unless a trigger
// is under way or they have had theirs. An SQ device gets none: a trigger is an
// SMS request too, which it would not take. first is the operation whose turn it is.
func (e *Engine) trigger(tx *store.Tx, d *record.Device, first *record.Operation) {
	if d.Api.Number == "" || modeOf(d.Api).transport != pb.Transport_TRANSPORT_HOST {
		return
	}
	if shared := tx.Operations.Head(store.WakeQueue(false, d.Api.Endpoint, "")); shared != nil {
		if (shared.Bulk || shared.Api.Batch != "") && !first.Bulk {
			shared.Bulk = false
			tx.Operations.Put(shared)
			outbox.Hurry(tx, tx.Messages.Get(shared.Message))
		}
		cycleOf(tx, e.ops, d).reconsider()
		return
	}
	waker := tx.Operations.Waker(deviceQueue(d), d.TriggeredThrough)
	if waker == nil || left(tx, waker) <= 0 {
		return
	}
	d.TriggeredThrough = tx.Meta().LastOperation
	d.Rounds++
	tx.Devices.Put(d)
	op := &record.Operation{Goal: record.Goal_GOAL_HEARD, Repeatable: true, Bulk: first.Bulk, JobResult: first.JobResult, Api: &pb.Operation{
		Endpoint: d.Api.Endpoint, Number: d.Api.Number, Automatic: true,
		Spec: &pb.OperationSpec{
			Target: &pb.OperationSpec_Endpoint{Endpoint: d.Api.Endpoint},
			Action: &pb.OperationSpec_Wake{Wake: &pb.Wake{Until: pb.Until_UNTIL_HEARD}},
			Hold:   waker.Api.Spec.Hold,
		},
	}}
	operation.Accept(tx, op, max(left(tx, waker), minTriggerTime))
	if d.Rounds > 1 && !hostAttached(tx) {
		op.Queue = queueOf(op)
		operation.Run(tx, op)
		awaitHost(tx, op)
	} else {
		e.enqueue(tx, op)
	}
}

// left returns the time to an operation's deadline.
func left(tx *store.Tx, op *record.Operation) time.Duration {
	return op.Api.DeadlineTime.AsTime().Sub(tx.Now())
}

// advanceWakes starts the trigger of a queue that can wait longest, unless one
// is running or that is less than a least time.
func (e *Engine) advanceWakes(tx *store.Tx, queue string, least time.Duration) {
	wakes := tx.Operations.InQueue(queue)
	at := slices.IndexFunc(wakes, func(op *record.Operation) bool { return op.Api.State == pb.OperationState_OPERATION_STATE_RUNNING })
	if at < 0 {
		if len(wakes) == 0 {
			return
		}
		if op := slices.MaxFunc(wakes, func(a, b *record.Operation) int { return cmp.Compare(left(tx, a), left(tx, b)) }); left(tx, op) > least {
			e.start(tx, op)
		}
		return
	}
	for i, op := range wakes {
		if i != at {
			keepWaiting(tx, op, 0, "waiting for the trigger of operation "+strconv.FormatInt(wakes[at].Api.Id, 10))
		}
	}
}

// shareTrigger lets a new trigger run, or wait for the one under way. An operator's is not stuck behind that.
func (e *Engine) shareTrigger(tx *store.Tx, op *record.Operation) {
	for _, running := range tx.Operations.RunningFor(op.Api.Endpoint, op.Api.Number) {
		if running.Queue == op.Queue && (op.Api.Batch == "" || running.WaitsForHost) {
			e.ops.RepeatSoon(tx, running)
		}
	}
	cycleOf(tx, e.ops, deviceOf(tx, op)).reconsider()
	e.advanceWakes(tx, op.Queue, 0)
}

// wakeDue repeats a trigger that has brought no word, unless nothing waits
// for it any more, no host could use it, or its device's sleep cycle puts it off.
func (e *Engine) wakeDue(tx *store.Tx, op *record.Operation) {
	d := deviceOf(tx, op)
	cycle := cycleOf(tx, e.ops, d)
	until, why := cycle.delay(op)
	hasTry := op.GoesAgain || int(op.Tries) < e.settings.Load().TriggerTries
	wasPutOff := operation.TimerOf(op) == record.Timer_TIMER_CYCLE
	switch {
	case needless(tx, op):
		e.dropTrigger(tx, op)
	case arrivedOnce(tx, op):
		endOnce(tx, e.ops, op)
	case automaticOnly(tx, op) && !hostAttached(tx) && hasTry:
		awaitHost(tx, op)
	case until != 0 && hasTry:
		putOff(tx, op, until, why)
	case wasPutOff && op.Message == 0:
		if waits := operation.WaitsForReturn(e.ops.Peer(tx, op.Api.Number), op); !waits {
			e.sms.Timeout(tx, op)
		}
	default:
		e.sms.Timeout(tx, op)
	}
	if cycle != nil {
		// The first request's timeline says whether its trigger is put off.
		e.advance(tx, deviceQueue(d))
	}
}

// automaticOnly reports whether a trigger is the gateway's own, and shared by no caller's.
func automaticOnly(tx *store.Tx, op *record.Operation) bool {
	return op.Api.Automatic && tx.Operations.QueueLength(op.Queue) == 1
}

func needless(tx *store.Tx, op *record.Operation) bool {
	return automaticOnly(tx, op) && tx.Operations.Waker(store.RequestQueue(op.Api.Endpoint, ""), 0) == nil
}

func (e *Engine) dropTrigger(tx *store.Tx, op *record.Operation) {
	e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_NOT_NEEDED, "nothing waits for the device any more")
}

// dropIdleTrigger ends a trigger for a device for which nothing waits any more, if it is a
// job's, or if the network holds it. That withdraws or recalls its SMS.
func (e *Engine) dropIdleTrigger(tx *store.Tx, endpoint string) {
	op := tx.Operations.Head(store.WakeQueue(false, endpoint, ""))
	if op != nil && (op.JobResult != 0 || operation.TimerOf(op) == record.Timer_TIMER_HELD) && needless(tx, op) {
		e.dropTrigger(tx, op)
	}
}

// wakeEnded ends the triggers that shared op's, and decides who may have another.
func (e *Engine) wakeEnded(tx *store.Tx, op *record.Operation, queue string) {
	set, state, d := e.settings.Load(), op.Api.State, deviceOf(tx, op)
	// After one that ran out unheard, another is no use to what is about to expire too.
	var least time.Duration
	if state == pb.OperationState_OPERATION_STATE_EXPIRED {
		least = set.TriggerBackoff
	}
	if d != nil && !op.Api.Spec.GetWake().GetBootstrap() {
		waker := tx.Operations.Waker(deviceQueue(d), d.TriggeredThrough)
		switch {
		case state == pb.OperationState_OPERATION_STATE_ANSWERED && int(d.Rounds) < set.TriggerTries:
			// What misses this awake time has another round, unless the device keeps waking in vain.
			d.TriggeredThrough = 0
		case state == pb.OperationState_OPERATION_STATE_ANSWERED, state == pb.OperationState_OPERATION_STATE_FAILED,
			waker != nil && left(tx, waker) <= least:
			d.TriggeredThrough, d.Rounds = tx.Meta().LastOperation, 0
		}
		tx.Devices.Put(d)
	}
	if state == pb.OperationState_OPERATION_STATE_ANSWERED || state == pb.OperationState_OPERATION_STATE_FAILED {
		if next := tx.Operations.Head(queue); next != nil {
			e.ops.Finish(tx, next, state, op.Api.Reason, op.Api.Detail)
		}
		return
	}
	e.advanceWakes(tx, queue, least)
	if d != nil && op.Api.Reason != pb.Reason_REASON_CANCELLED {
		e.advance(tx, deviceQueue(d))
	}
}

// endWakes ends the triggers of a device, or of a number, that has been heard from.
func (e *Engine) endWakes(tx *store.Tx, endpoint, number string) {
	queues := []string{store.WakeQueue(false, endpoint, number), store.WakeQueue(true, endpoint, number)}
	if endpoint != "" && number != "" {
		// The number may have been woken before it was known as this device's.
		queues = append(queues, store.WakeQueue(false, "", number), store.WakeQueue(true, "", number))
	}
	for _, queue := range queues {
		if op := tx.Operations.Head(queue); op != nil {
			e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_ANSWERED, pb.Reason_REASON_HEARD, "the device was heard from")
		}
	}
}
