package lwm2m

import (
	"cmp"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Jobs returns the runner of an Engine's jobs.
func Jobs(e *Engine) *job.Runner { return e.jobs }

// jobOperations is the Engine as jobs see it.
type jobOperations struct{ engine *Engine }

// Start is Submit, but an operation that Submit would refuse is accepted and
// fails, so that its device has an event. A spent budget only delays it.
func (j jobOperations) Start(tx *store.Tx, of *record.Job, result int64, spec *pb.OperationSpec) (*record.Operation, error) {
	e := j.engine
	if of.ContinuesBatch && spec.GetWake() != nil {
		// One that has a JobResult has had its turn, and this is a retry.
		if op := tx.Operations.ByIdempotencyKey(batchKey(of.Api.Name, spec.GetEndpoint())); op != nil && op.JobResult == 0 {
			op.JobResult = result
			tx.Operations.Put(op)
			return op, nil
		}
	}
	op, d, err := j.draft(tx, spec)
	if err != nil {
		return nil, err
	}
	op.Api.Batch = of.Api.Name
	op.JobResult = result
	op.Bulk = true
	operation.Accept(tx, op, cmp.Or(spec.Timeout.AsDuration(), e.settings.Load().Deadline))
	op.Api.TokenName = of.Api.TokenName
	_, err = j.ownCost(tx, op, d)
	if err == nil {
		err = makeRoom(tx, e, op)
	}
	if err != nil {
		e.ops.FailOn(tx, op, err)
	} else {
		e.enqueue(tx, op)
	}
	return op, nil
}

func (j jobOperations) draft(tx *store.Tx, spec *pb.OperationSpec) (*record.Operation, *record.Device, error) {
	draft, err := j.engine.NewDraft(spec)
	if err != nil {
		return nil, nil, err
	}
	return newOperation(tx, draft)
}

func (j jobOperations) Cancel(tx *store.Tx, op *record.Operation) { j.engine.Cancel(tx, op) }

func (jobOperations) Repeatable(spec *pb.OperationSpec) bool { return repeatable(spec) }

func (j jobOperations) Cost(tx *store.Tx, spec *pb.OperationSpec) (int, error) {
	op, d, err := j.draft(tx, spec)
	if err != nil {
		return 0, err
	}
	byHost := transportOf(op, d) == pb.Transport_TRANSPORT_HOST
	if byHost && asleepFor(d, pb.Transport_TRANSPORT_HOST) && !spec.NoWake {
		// If no trigger can be sent, the request waits for the device and costs nothing.
		cost, _ := j.Cost(tx, &pb.OperationSpec{Target: spec.Target, Action: &pb.OperationSpec_Wake{Wake: &pb.Wake{}}})
		return cost, nil
	}
	cost, err := j.ownCost(tx, op, d)
	if cost == 0 || err != nil {
		return 0, err
	}
	renewal, err := j.engine.ops.Peer(tx, op.Api.Number).Budgets().AffordAlone(cost)
	deadline := tx.After(cmp.Or(spec.Timeout.AsDuration(), j.engine.settings.Load().Deadline))
	if err != nil && (renewal == 0 || renewal >= deadline) {
		return 0, err
	}
	return cost, nil
}

func (j jobOperations) ownCost(tx *store.Tx, op *record.Operation, d *record.Device) (int, error) {
	bySMS, err := goesBySMS(op, d)
	if !bySMS {
		return 0, err
	}
	return j.engine.sms.Cost(tx, op)
}

// Away looks at the SMS on which an operation depends: its own, that of the
// operation ahead of it, or a trigger. While that SMS waits for a bearer or a
// shared budget, the device is not to blame, and a job must not pile up more.
func (j jobOperations) Away(tx *store.Tx, op *record.Operation) bool {
	if op.Api.State == pb.OperationState_OPERATION_STATE_QUEUED {
		op = cmp.Or(underWay(tx, tx.Operations.Head(op.Queue)), runningTrigger(tx, op.Api.Endpoint))
		if op == nil {
			return true
		}
	}
	if op.HostDue || leased(op) {
		return false
	}
	p, m := j.engine.ops.Peer(tx, op.Api.Number), tx.Messages.Get(op.Message)
	overdue := func(since int64) bool { return tx.Passed(since + int64(p.ResponseTimeout())) }
	switch {
	case m == nil, op.Tries > 1:
		return true
	case m.Stage == record.Stage_STAGE_UNSEALED:
		return overdue(store.Nanos(op.Api.CreateTime))
	case m.Stage == record.Stage_STAGE_DONE:
		return p.Absent() || overdue(m.AcceptTime)
	case m.Stage == record.Stage_STAGE_HELD:
		if _, err := p.Budgets().AffordAlone(int(m.Api.Segments)); err != nil {
			return true
		}
	}
	return p.Absent() && op.Api.SmsSent > 0
}

// hurry lets the jobs' operations in a queue go like single ones, since a single one waits behind them.
func hurry(tx *store.Tx, queue string) {
	for _, op := range tx.Operations.OfBatches(queue) {
		op.Bulk = false
		tx.Operations.Put(op)
		outbox.Hurry(tx, tx.Messages.Get(op.Message))
	}
}
