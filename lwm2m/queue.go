package lwm2m

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Requests wait in their device's queue, and triggers that wait to hear from it
// in another. Anything else runs at once.

func deviceQueue(d *record.Device) string { return store.RequestQueue(d.Api.Endpoint, "") }

func deviceOf(tx *store.Tx, op *record.Operation) *record.Device {
	if op.Api.Endpoint == "" {
		return nil
	}
	return tx.Devices.Get(op.Api.Endpoint)
}

func keyMismatch(first *record.Operation) error {
	return refusal.New(pb.Reason_REASON_IDEMPOTENCY_MISMATCH,
		"the idempotency key %q belongs to operation %d, which is a different one", first.Api.Spec.IdempotencyKey, first.Api.Id)
}

// Submit accepts an operation, or returns the one that has its idempotency key.
func (e *Engine) Submit(tx *store.Tx, draft *Draft) (*record.Operation, error) {
	spec := draft.spec
	if spec.IdempotencyKey != "" {
		if first := tx.Operations.ByIdempotencyKey(spec.IdempotencyKey); first != nil {
			if !first.Damaged && !bytes.Equal(first.Digest, draft.digest) {
				return nil, keyMismatch(first)
			}
			return first, nil
		}
	}
	op, d, err := newOperation(tx, draft)
	if err != nil {
		return nil, err
	}
	bySMS, err := goesBySMS(op, d)
	if bySMS {
		err = e.sms.Check(tx, op)
	}
	if err == nil && spec.ReplaceKey == "" {
		// A refusal that comes before any change lets the rest of its commit go on.
		err = checkRoom(tx, e, op)
	}
	if err != nil {
		return nil, err
	}
	operation.Accept(tx, op, cmp.Or(spec.Timeout.AsDuration(), e.settings.Load().Deadline))
	if spec.ReplaceKey != "" {
		if err := makeRoom(tx, e, op); err != nil {
			return nil, err
		}
	}
	if op.Goal == record.Goal_GOAL_RESPONSE && tx.Meta().InJobs > 0 && tx.Operations.QueueLength(queueOf(op)) > 0 {
		hurry(tx, queueOf(op))
	}
	e.enqueue(tx, op)
	return op, nil
}

// newOperation returns an operation that has not been accepted yet, and its device if it is a known one.
func newOperation(tx *store.Tx, draft *Draft) (op *record.Operation, d *record.Device, err error) {
	spec := draft.spec
	if draft.number != "" {
		d = tx.Devices.ByNumber(draft.number)
	} else {
		d = tx.Devices.Get(spec.GetEndpoint())
		if d == nil {
			return nil, nil, noDevice(spec.GetEndpoint())
		}
	}
	return &record.Operation{
		Api:    &pb.Operation{Spec: spec, Endpoint: d.GetApi().GetEndpoint(), Number: cmp.Or(draft.number, d.GetApi().GetNumber())},
		Digest: draft.digest, Port: draft.port, Goal: goalOf(spec, d), Repeatable: repeatable(spec),
	}, d, nil
}

// goesBySMS reports which transport a new operation takes, or why it can take none.
func goesBySMS(op *record.Operation, d *record.Device) (bool, error) {
	switch {
	case d == nil && op.Api.Spec.Transport == pb.Transport_TRANSPORT_HOST:
		return false, refusal.Invalid("%s is not the number of a known device, so the host cannot be asked to reach it", op.Api.Number)
	case transportOf(op, d) == pb.Transport_TRANSPORT_HOST:
		return false, nil
	case op.Api.Number == "":
		return false, noNumber(op)
	}
	return true, nil
}

// makeRoom cancels what an accepted operation replaces, and refuses it if its queue is still full.
func makeRoom(tx *store.Tx, e *Engine, op *record.Operation) error {
	if queue := queueOf(op); queue != "" && op.Api.Spec.ReplaceKey != "" {
		e.replace(tx, queue, op)
	}
	return checkRoom(tx, e, op)
}

// checkRoom refuses an operation whose queue is full.
func checkRoom(tx *store.Tx, e *Engine, op *record.Operation) error {
	queue, limit := queueOf(op), e.settings.Load().MaxQueue
	if queue == "" || tx.Operations.QueueLength(queue) < limit {
		return nil
	}
	return refusal.New(pb.Reason_REASON_QUEUE_FULL, "the queue of %s is full; the setting max_queue is %d",
		cmp.Or(op.Api.Endpoint, op.Api.Number), limit)
}

func noNumber(op *record.Operation) error {
	return refusal.New(pb.Reason_REASON_NO_NUMBER, "device %q has no phone number", op.Api.Endpoint)
}

func queueOf(op *record.Operation) string {
	switch op.Goal {
	case record.Goal_GOAL_RESPONSE:
		return store.RequestQueue(op.Api.Endpoint, op.Api.Number)
	case record.Goal_GOAL_HEARD:
		return store.WakeQueue(op.Api.Spec.GetWake().GetBootstrap(), op.Api.Endpoint, op.Api.Number)
	}
	return ""
}

// enqueue puts an accepted operation at the end of its queue, or starts it if it has none.
func (e *Engine) enqueue(tx *store.Tx, op *record.Operation) {
	operation.StopTimer(op)
	op.Queue = queueOf(op)
	op.Wakes = op.Goal == record.Goal_GOAL_RESPONSE && !op.Api.Spec.NoWake && op.Api.Endpoint != "" &&
		(op.Api.Spec.Transport == pb.Transport_TRANSPORT_HOST || op.Api.Spec.Transport != pb.Transport_TRANSPORT_SMS && op.Api.Spec.GetAddress() == "")
	tx.Operations.Put(op)
	switch op.Goal {
	case record.Goal_GOAL_RESPONSE:
		e.advance(tx, op.Queue)
	case record.Goal_GOAL_HEARD:
		e.shareTrigger(tx, op)
	default:
		e.start(tx, op)
	}
}

// replace cancels the operations with the same replace key as op that are unsent, or whose SMS can be recalled.
func (e *Engine) replace(tx *store.Tx, queue string, op *record.Operation) {
	for _, old := range tx.Operations.Replaceable(queue, op.Api.Spec.ReplaceKey) {
		held := operation.TimerOf(old) == record.Timer_TIMER_HELD && outbox.Recallable(tx, tx.Messages.Get(old.Message))
		if old.Api.State == pb.OperationState_OPERATION_STATE_QUEUED || operation.Unsent(tx, old) || held {
			e.ops.Finish(tx, old, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_REPLACED,
				fmt.Sprintf("replaced by operation %d", op.Api.Id))
		}
	}
}

// advance lets the first operation of a request queue run, unless something holds it.
func (e *Engine) advance(tx *store.Tx, queue string) {
	op := e.next(tx, queue)
	if op == nil || leased(op) || tx.Passed(store.Nanos(op.Api.DeadlineTime)) {
		return
	}
	d := deviceOf(tx, op)
	if op.Api.State == pb.OperationState_OPERATION_STATE_RUNNING {
		if op.WaitsForWake && !asleepFor(d, pb.Transport_TRANSPORT_SMS) {
			e.sms.Timeout(tx, op)
		}
		return
	}
	if err := operation.Superseded(tx, op); err != nil {
		e.ops.FailOn(tx, op, err)
		return
	}
	transport := transportOf(op, d)
	var blocked int64
	if operation.Modifies(op) {
		blocked = outbox.BlockedUntil(tx, op.Api.Number)
	}
	switch {
	case asleepFor(d, transport):
		e.trigger(tx, d, op)
		keepWaiting(tx, op, 0, cycleOf(tx, e.ops, d).wakeWords(op))
	case d.GetLease() != "" && !tx.Passed(d.LeaseUntil):
		keepWaiting(tx, op, d.LeaseUntil, "waiting until the host has finished an earlier operation")
	case blocked != 0:
		keepWaiting(tx, op, blocked, blockedWords)
	case transport == pb.Transport_TRANSPORT_HOST:
		offer(tx, op, d)
	default:
		e.start(tx, op)
	}
}

const blockedWords = "waiting until an earlier command can no longer reach the device"

// longBlock is the wait for an earlier command from which Reads no longer wait with the later one.
const longBlock = time.Hour

// underWay returns the operation of a queue that has begun, or nil. That is its first, unless that was overtaken.
func underWay(tx *store.Tx, head *record.Operation) *record.Operation {
	begun := func(op *record.Operation) bool {
		return op.Api.State != pb.OperationState_OPERATION_STATE_QUEUED || op.HostDue
	}
	if head == nil || begun(head) {
		return head
	}
	if head.Overtaken {
		all := tx.Operations.InQueue(head.Queue)
		if at := slices.IndexFunc(all, begun); at >= 0 {
			return all[at]
		}
	}
	return nil
}

// next returns the operation of a queue whose turn it is, or nil. Reads may pass a command
// that waits only because the network may hold an earlier one for hours, while the device is on.
func (e *Engine) next(tx *store.Tx, queue string) *record.Operation {
	head := tx.Operations.Head(queue)
	if op := underWay(tx, head); op != nil || head == nil {
		return op
	}
	if !operation.Modifies(head) {
		return head
	}
	blocked := outbox.BlockedUntil(tx, head.Api.Number)
	if blocked < tx.After(longBlock) || e.ops.Peer(tx, head.Api.Number).Absent() {
		return head
	}
	all := tx.Operations.InQueue(queue)
	at := slices.IndexFunc(all, func(op *record.Operation) bool { return op.Api.Spec.GetRequest() != nil && !operation.Modifies(op) })
	if at < 0 {
		return head
	}
	// Any of those that it passes may be the first when it is next looked for.
	for _, op := range all[:at] {
		if !op.Overtaken {
			op.Overtaken = true
			tx.Operations.Put(op)
		}
	}
	keepWaiting(tx, head, blocked, blockedWords)
	return all[at]
}

// keepWaiting leaves an operation waiting, until a time if that is not 0, and notes why if that is new.
func keepWaiting(tx *store.Tx, op *record.Operation, until int64, why string) {
	if op.TimerEnd != until || op.HostDue {
		operation.SetTimer(op, record.Timer_TIMER_QUEUE, until)
		op.HostDue = false
		tx.Operations.Put(op)
	}
	if op.Api.Detail != why {
		operation.Note(tx, op, pb.StepKind_STEP_KIND_WAITING, why)
	}
}

// start hands an operation to the binding.
func (e *Engine) start(tx *store.Tx, op *record.Operation) {
	if op.Api.Number == "" {
		e.ops.Fail(tx, op, pb.Reason_REASON_NO_NUMBER, noNumber(op).Error())
	} else if waits := putOffStart(tx, e.ops, op); !waits {
		e.sms.Start(tx, op)
	}
}

func (e *Engine) operationDue(tx *store.Tx, op *record.Operation) {
	if op.Damaged {
		e.ops.Fail(tx, op, pb.Reason_REASON_RECORD_DAMAGED, "its record in the store, or that of its SMS, was damaged")
		return
	}
	if tx.Passed(store.Nanos(op.Api.DeadlineTime)) {
		e.ops.Fail(tx, op, pb.Reason_REASON_DEADLINE, "the deadline passed; the last step was: "+op.Api.Detail)
		return
	}
	switch operation.TimerOf(op) {
	case record.Timer_TIMER_LEASE:
		e.unanswered(tx, op, pb.Reason_REASON_LEASE_LOST, "the host's lease ran out")
	case record.Timer_TIMER_TURN:
		turnDue(tx, e, op)
	case record.Timer_TIMER_OWN_HOST:
		e.ownHostOverdue(tx, op)
	case record.Timer_TIMER_QUEUE:
		e.enqueue(tx, op)
	default:
		if goOn := e.ops.Overdue(tx, op); goOn && op.Goal == record.Goal_GOAL_HEARD {
			e.wakeDue(tx, op)
		} else if goOn {
			e.responseOverdue(tx, op)
		}
	}
}

// responseOverdue makes another try or fails the operation. A try for a sleeping device waits until that wakes.
func (e *Engine) responseOverdue(tx *store.Tx, op *record.Operation) {
	d := deviceOf(tx, op)
	if d.GetApi().GetAbsentTime() != nil && modeOf(d.Api) == (mode{pb.Transport_TRANSPORT_SMS, true}) {
		// It would be asleep when an SMS that the network held for it arrived.
		e.fallAsleep(tx, d)
	}
	if asleepFor(d, pb.Transport_TRANSPORT_SMS) && op.Queue != "" && (op.GoesAgain || operation.Harmless(op) && e.sms.MayRetry(tx, op)) {
		operation.StopTimer(op)
		op.WaitsForWake = true
		operation.Note(tx, op, pb.StepKind_STEP_KIND_WAITING, "no response; the next try waits for the device to wake")
	} else {
		e.sms.Timeout(tx, op)
	}
}

// Cancel ends an operation, unless it has ended.
func (e *Engine) Cancel(tx *store.Tx, op *record.Operation) { e.ops.Cancel(tx, op) }

// cancelAll empties a device's queue from its end, so that none starts on the way.
// It also ends the requests that were left open, since they could come back to the queue.
func (e *Engine) cancelAll(tx *store.Tx, d *record.Device, reason pb.Reason, detail string) {
	for _, op := range slices.Backward(tx.Operations.InQueue(deviceQueue(d))) {
		e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, reason, detail)
	}
	for _, op := range tx.Operations.List(d.Api.Endpoint, "", false, 0, math.MaxInt32) {
		if op.Goal == record.Goal_GOAL_RESPONSE && op.Api.State == pb.OperationState_OPERATION_STATE_RUNNING {
			e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, reason, detail)
		}
	}
}

// WaitingFor says what holds up the work for a device or a number, or returns "" if it has none.
func (*Engine) WaitingFor(tx *store.Tx, endpoint, number string) string {
	var lines []string
	for _, queue := range store.Queues(endpoint, number) {
		op := tx.Operations.Head(queue)
		op = cmp.Or(underWay(tx, op), op)
		switch n := tx.Operations.QueueLength(queue); {
		case op == nil:
		case op.Goal == record.Goal_GOAL_HEARD:
			lines = append(lines, fmt.Sprintf("trigger %d: %s", op.Api.Id, op.Api.Detail))
		default:
			lines = append(lines, fmt.Sprintf("operation %d, the first of %d: %s", op.Api.Id, n, op.Api.Detail))
		}
	}
	for _, j := range job.Waiting(tx, endpoint) {
		lines = append(lines, fmt.Sprintf("job %s: %s", j.Api.Name, cmp.Or(j.Api.Detail, "waiting for its turn")))
	}
	return strings.Join(lines, "; ")
}
