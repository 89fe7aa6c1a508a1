package operation

import (
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// An operation keeps its first and its latest steps.
const firstSteps, maxSteps = 8, 32

// Queues is the layer that decides when an operation runs. Each method runs
// within the transaction of its cause.
type Queues interface {
	// Ended follows the end of an operation that was in a queue.
	Ended(tx *store.Tx, op *record.Operation, queue string)
	// Unblocked says that outbox.BlockedUntil may have become earlier for a number.
	Unblocked(tx *store.Tx, number string)
}

// Jobs is the layer that owns the operations which have a JobResult.
type Jobs interface {
	// Ended follows the end of such an operation.
	Ended(tx *store.Tx, op *record.Operation)
	// Cancelled reports whether an operation's job has been cancelled.
	Cancelled(tx *store.Tx, op *record.Operation) bool
}

// Lifecycle moves operations from state to state.
type Lifecycle struct {
	env    *peer.Env
	outbox *outbox.Outbox
	queues Queues
	// Jobs is set before any operation has a JobResult.
	Jobs Jobs
	// LeftOpen is told of a last try without an answer, before the operation's queue goes on.
	LeftOpen func(*peer.Peer, *record.Operation)
}

// New returns a Lifecycle, and the outbox that reports to it.
func New(env *peer.Env, queues Queues) (*Lifecycle, *outbox.Outbox) {
	l := &Lifecycle{env: env, queues: queues}
	l.outbox = outbox.New(env, owners{l})
	return l, l.outbox
}

// Peer returns a number as a transaction sees it.
func (l *Lifecycle) Peer(tx *store.Tx, number string) *peer.Peer { return l.env.Peer(tx, number) }

// Accept gives a new operation its id and its deadline.
func Accept(tx *store.Tx, op *record.Operation, timeout time.Duration) {
	meta := tx.EditMeta()
	meta.LastOperation++
	meta.OpenOperations++
	op.Api.Id = meta.LastOperation
	op.Api.CreateTime, op.Api.DeadlineTime = tx.Timestamp(), timestamppb.New(tx.Now().Add(timeout))
	if !op.Api.Automatic {
		op.Api.TokenName = tx.TokenName
	}
	enter(op, queued)
	Note(tx, op, pb.StepKind_STEP_KIND_QUEUED, "queued")
}

// Run marks an operation as under way by SMS.
func Run(tx *store.Tx, op *record.Operation) {
	enter(op, running)
	BeginRequest(op)
	op.Api.Detail = "waiting for a bearer"
	op.Api.Version++
	tx.Operations.Put(op)
}

// Lease marks an operation as held by a host, which may carry it out from now on.
func Lease(tx *store.Tx, op *record.Operation, duration time.Duration) {
	enter(op, leased)
	SetTimer(op, record.Timer_TIMER_LEASE, tx.After(duration))
	op.MayHaveRunEarlier = op.MayHaveRun
	op.MayHaveRun = true
	op.Tries++
	Note(tx, op, pb.StepKind_STEP_KIND_LEASED, "handed to the host")
}

// Requeue lets an operation wait for its turn again.
func Requeue(tx *store.Tx, op *record.Operation, detail string) {
	enter(op, queued)
	Note(tx, op, pb.StepKind_STEP_KIND_SETBACK, detail)
}

// Note adds a step to an operation's timeline, and saves the operation.
func Note(tx *store.Tx, op *record.Operation, kind pb.StepKind, detail string) {
	api := op.Api
	api.Version++
	api.Detail = store.Text(detail)
	if len(api.Steps) >= maxSteps {
		api.Steps = slices.Delete(api.Steps, firstSteps, firstSteps+1)
	}
	api.Steps = append(api.Steps, &pb.Step{Time: tx.Timestamp(), Kind: kind, Detail: api.Detail, Version: api.Version})
	tx.Operations.Put(op)
}

// FailOn fails an operation if there is an error. Only the security modes return errors that name no reason.
func (l *Lifecycle) FailOn(tx *store.Tx, op *record.Operation, err error) {
	if err != nil {
		l.Fail(tx, op, refusal.ReasonOf(err, pb.Reason_REASON_SECURITY_FAILED), err.Error())
	}
}

// Fail ends an operation that got no answer: as unknown if it may have taken
// effect and is not safe to repeat, and else as expired or failed.
func (l *Lifecycle) Fail(tx *store.Tx, op *record.Operation, reason pb.Reason, detail string) {
	l.Withdraw(tx, op)
	state := failed
	switch {
	case op.MayHaveRun && !op.Repeatable:
		state = unknown
	case reason == pb.Reason_REASON_DEADLINE:
		state = expired
	}
	l.Finish(tx, op, state, reason, detail)
}

// Finish gives an operation its final state, unless it has one. Every
// operation ends here, and so ends once.
func (l *Lifecycle) Finish(tx *store.Tx, op *record.Operation, state pb.OperationState, reason pb.Reason, detail string) {
	if op.Api.Done {
		return
	}
	l.Withdraw(tx, op)
	tx.EditMeta().OpenOperations--
	enter(op, state)
	recall(tx, op)
	op.Api.Reason = reason
	op.Api.MayHaveTakenEffect = op.MayHaveRun && state != answered && state != sent
	queue := op.Queue
	op.Queue, op.Wakes = "", false
	if r := op.Request; r != nil {
		r.Datagram, r.Response = nil, nil
	}
	Note(tx, op, pb.StepKind_STEP_KIND_ENDED, detail)
	NoteOutcome(tx, op)
	// The operation is kept for as long as this event.
	tx.Emit(&pb.Event{Endpoint: op.Api.Endpoint, Number: op.Api.Number, Kind: &pb.Event_Operation{Operation: op.Api}})
	l.env.TellOnCommit(tx, tap.Ended, "", op.Api)
	if op.JobResult != 0 {
		l.Jobs.Ended(tx, op)
	}
	if queue != "" {
		l.queues.Ended(tx, op, queue)
	}
}

// Cancel ends an operation at a caller's wish, unless it has ended.
func (l *Lifecycle) Cancel(tx *store.Tx, op *record.Operation) {
	l.Finish(tx, op, cancelled, pb.Reason_REASON_CANCELLED, "cancelled")
}

// CancelWithJob cancels an operation whose job has been cancelled, and reports whether it
// did. A large job takes several transactions to end them all, and nothing may leave meanwhile.
func (l *Lifecycle) CancelWithJob(tx *store.Tx, op *record.Operation) bool {
	if op.GetJobResult() == 0 || !l.Jobs.Cancelled(tx, op) {
		return false
	}
	l.Cancel(tx, op)
	return true
}
