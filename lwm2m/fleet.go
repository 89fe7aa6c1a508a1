package lwm2m

import (
	"cmp"
	"maps"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Store format 1 had no jobs. It stored every trigger of a batch at once, each
// with a timer for its turn. This file lets such triggers finish.

func batchKey(batch, endpoint string) string { return "batch " + batch + " " + endpoint }

// WakeOne accepts a batch's trigger for one device, to be sent after a delay. A
// device that cannot be sent one gets a failed operation, and stops no other.
//
// Deprecated: A job makes each trigger when its turn comes; see Jobs.
func (e *Engine) WakeOne(tx *store.Tx, batch, endpoint string, wake *pb.Wake, timeout *durationpb.Duration, delay time.Duration) error {
	key := batchKey(batch, endpoint)
	if tx.Operations.ByIdempotencyKey(key) != nil {
		return nil
	}
	op, _, err := jobOperations{e}.draft(tx, &pb.OperationSpec{
		Target: &pb.OperationSpec_Endpoint{Endpoint: endpoint}, Action: &pb.OperationSpec_Wake{Wake: wake},
		Timeout: timeout, IdempotencyKey: key,
	})
	if err != nil {
		return err
	}
	op.Api.Batch = batch
	op.Turn = tx.After(delay)
	operation.Accept(tx, op, delay+cmp.Or(timeout.AsDuration(), e.settings.Load().Deadline))
	operation.SetTimer(op, record.Timer_TIMER_TURN, op.Turn)
	return nil
}

// turnDue starts a batch's trigger, unless the job that continues the batch was cancelled before it took the trigger over.
func turnDue(tx *store.Tx, e *Engine, op *record.Operation) {
	if tx.Jobs.ByName(op.Api.Batch).GetApi().GetState() == pb.JobState_JOB_STATE_CANCELLED {
		op.Api.Spec.IdempotencyKey = "" // so that a retry makes a new trigger
		e.Cancel(tx, op)
		return
	}
	keepPace(tx, op)
	if op.Turn == 0 {
		e.enqueue(tx, op)
	}
}

// paceSlack is how late a batch's trigger may be before the rest are put off too.
const paceSlack = 10 * time.Second

// keepPace keeps a batch's pace after the gateway has stood still: the first
// trigger that is late delays all later ones by as much. It clears the operation's
// Turn once that has come.
func keepPace(tx *store.Tx, op *record.Operation) {
	now, delay := tx.After(0), tx.Meta().BatchDelays[op.Api.Batch].GetBy()
	if now-op.Turn-delay > int64(paceSlack) {
		meta := tx.EditMeta()
		maps.DeleteFunc(meta.BatchDelays, func(_ string, d *record.Delay) bool { return tx.Passed(d.ForgetTime) })
		delay = now - op.Turn
		if meta.BatchDelays == nil {
			meta.BatchDelays = map[string]*record.Delay{}
		}
		meta.BatchDelays[op.Api.Batch] = &record.Delay{By: delay, ForgetTime: tx.After(30 * 24 * time.Hour)}
	}
	turn := op.Turn + delay
	op.Api.DeadlineTime = timestamppb.New(op.Api.DeadlineTime.AsTime().Add(time.Duration(max(turn-op.TimerEnd, 0))))
	operation.SetTimer(op, record.Timer_TIMER_TURN, turn)
	if tx.Passed(turn) {
		op.Turn = 0
	}
	tx.Operations.Put(op)
}
