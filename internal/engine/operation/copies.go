package operation

import (
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// An operation may have taken effect for as long as one copy of it is not proven
// to have had none. It lists the copies of its current request or block.

// BeginRequest starts the count of tries anew, for a new request or block.
func BeginRequest(op *record.Operation) {
	op.Tries, op.Copies = 0, nil
	op.TracksCopies, op.MayHaveRunEarlier = true, op.MayHaveRun
}

// copies returns the ids of an operation's copies. The caller saves the operation.
func copies(op *record.Operation) []int64 {
	if !op.TracksCopies {
		// Store format 1 knew only the last one. An id of 0 stands for the others.
		op.TracksCopies, op.Copies = true, []int64{op.Message}
		if op.Tries > 1 {
			op.Copies = append(op.Copies, 0)
		}
		op.MayHaveRunEarlier = op.MayHaveRun && op.Request.GetBlock2() != nil
	}
	return op.Copies
}

// dropCopy notes that a message has had no effect, and will have none.
func dropCopy(op *record.Operation, id int64) {
	op.Copies = slices.DeleteFunc(copies(op), func(other int64) bool { return other == id })
	if len(op.Copies) == 0 {
		op.MayHaveRun = op.MayHaveRunEarlier
	}
}

// HadNoEffect records that nothing of an operation has been carried out.
func HadNoEffect(op *record.Operation) { op.MayHaveRun, op.MayHaveRunEarlier = false, false }

// MayHaveHadEffect records that a message may have been carried out, although it was not meant to be.
func MayHaveHadEffect(op *record.Operation) { op.MayHaveRun, op.MayHaveRunEarlier = true, true }

// TryHadNoEffect records that the device has turned a copy away. Of several, another may have been carried out.
func TryHadNoEffect(op *record.Operation) {
	if len(copies(op)) == 1 {
		dropCopy(op, op.Message)
	}
}

// LeaseHadNoEffect records that a host has not sent an operation. One that held it earlier may have.
func LeaseHadNoEffect(op *record.Operation) { op.MayHaveRun = op.MayHaveRunEarlier }

// Acknowledged records that the device has an operation's current message, whatever the network reports of it.
func Acknowledged(tx *store.Tx, op *record.Operation) {
	op.Request.Acknowledged = true
	op.GoesAgain, op.WaitsForWake = false, false
	op.MayHaveRun = op.MayHaveRun || tx.Messages.Get(op.Message).GetCarriesEffect()
}

// TryAnswered notes that the device has answered an operation. Of several copies the
// answer may be to any, so then it measures no round trip, and all may still be in flight.
func (l *Lifecycle) TryAnswered(p *peer.Peer, op *record.Operation) {
	ids := copies(op)
	op.Returns = 0
	p.Tx.Operations.Put(op)
	if len(ids) == 0 {
		return
	}
	first := p.Tx.Messages.Get(ids[0])
	if first == nil {
		return
	}
	elapsed, bearer := time.Duration(p.Tx.After(0)-first.AcceptTime), p.Routes.Named(first.Api.Bearer)
	switch {
	case first.AcceptTime == 0 || bearer == nil || !bearer.ListenedFor(elapsed):
	case peer.Cycle(p) > 0: // the time is the device's sleep, not the bearer's
	case len(ids) == 1 && !outbox.IsHeld(first):
		peer.MeasureRoundTrip(p.Tx, bearer.Name, elapsed)
	default:
		peer.BackOffTimeout(p.Tx, bearer.Name, elapsed)
	}
	if len(ids) == 1 {
		l.outbox.To(p).Answered(first)
	}
}

// recall takes back what the SMSC may still hold of an operation that has ended.
func recall(tx *store.Tx, op *record.Operation) {
	answeredRequest := op.Api.State == answered && op.Goal == record.Goal_GOAL_RESPONSE
	if op.Api.State != cancelled && op.Api.State != answered || answeredRequest && len(op.Copies) < 2 {
		return
	}
	for _, id := range op.Copies {
		// An ordinary copy of a request that has been answered is about to expire anyway.
		if m := tx.Messages.Get(id); m != nil && (!answeredRequest || outbox.IsHeld(m)) {
			outbox.Recall(tx, m)
		}
	}
}

func (owners) Recalled(p *peer.Peer, m *record.Message) {
	op := p.Tx.Operations.Get(m.Api.OperationId)
	if op == nil {
		return
	}
	dropCopy(op, m.Api.Id)
	p.Tx.Operations.Put(op)
	if op.Api.MayHaveTakenEffect && !op.MayHaveRun {
		op.Api.MayHaveTakenEffect = false
		Note(p.Tx, op, pb.StepKind_STEP_KIND_ENDED, op.Api.Detail+"; its SMS was recalled, and had no effect")
	}
}

// BeginCommand notes that a Write, an Execute or a Delete is going to its device.
func BeginCommand(p *peer.Peer, op *record.Operation) {
	if Modifies(op) && p.Number != "" {
		p.Edit().LastCommand = op.Api.Id
	}
}

// Superseded refuses to send a command again that would then reach its device after a later one.
func Superseded(tx *store.Tx, op *record.Operation) error {
	if later := tx.Peers.Get(op.Api.Number).GetLastCommand(); Modifies(op) && op.Api.SmsSent > 0 && later > op.Api.Id {
		return refusal.New(pb.Reason_REASON_NOT_DELIVERED, "it was not carried out, and is not sent again because operation %d has gone since", later)
	}
	return nil
}
