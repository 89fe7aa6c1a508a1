package operation

import (
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// SettleRestored deals with the open work in a restored backup, any of which may
// have been done since. No SMS of the backup is sent: an operation that is safe
// to repeat makes a new one, and any other ends as unknown. It counts those.
func (l *Lifecycle) SettleRestored(tx *store.Tx) (ended int) {
	// All are marked before any ends, since an end lets the next of its queue begin.
	store.EachRecord(tx.Operations.Table, func(op *record.Operation) {
		switch {
		case op.Api.Done:
		case op.Repeatable:
			l.beginAgain(tx, op)
		default:
			MayHaveHadEffect(op)
			tx.Operations.Put(op)
			ended++
		}
	})
	store.EachRecord(tx.Messages.Table, func(m *record.Message) { l.outbox.Withdraw(tx, m) })
	store.EachRecord(tx.Operations.Table, func(op *record.Operation) {
		if op.Api.Done || op.Repeatable {
			return
		}
		if op.Api.State == queued {
			enter(op, running) // as it may have, in the time that is lost
		}
		l.Fail(tx, op, pb.Reason_REASON_STORE_RESTORED, "the store was restored from a backup; this may have run after the backup was made")
	})
	return ended
}

// beginAgain gives a running operation a new first try, if its SMS has not left or its response may have come and gone.
func (l *Lifecycle) beginAgain(tx *store.Tx, op *record.Operation) {
	// What the backup has not seen leave may have left all the same.
	MayHaveHadEffect(op)
	tx.Operations.Put(op)
	m := tx.Messages.Get(op.Message)
	awaitsResponse := op.Goal == record.Goal_GOAL_RESPONSE && op.Queue != ""
	if op.Api.State != running || m == nil || m.Stage == record.Stage_STAGE_DONE && !awaitsResponse {
		return
	}
	l.Withdraw(tx, op)
	op.Message, op.GoesAgain = 0, true
	SetTimer(op, record.Timer_TIMER_ABSENT, tx.After(0))
	Note(tx, op, pb.StepKind_STEP_KIND_SETBACK, "the store was restored from a backup; the operation is sent again")
}
