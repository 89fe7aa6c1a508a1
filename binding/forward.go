package binding

import (
	"context"

	"github.com/lwm2msms/lwm2m-sms/codec/securedpacket"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These methods pass a call on to the part of the engine that owns it.

// Note adds a step to an operation's history, and saves the operation.
func (*Binding) Note(tx *store.Tx, op *record.Operation, kind pb.StepKind, detail string) {
	operation.Note(tx, op, kind, detail)
}

// Fail ends an operation that got no answer: as unknown if it may have taken
// effect and is not safe to repeat, and else as expired or failed.
func (b *Binding) Fail(tx *store.Tx, op *record.Operation, reason pb.Reason, detail string) {
	b.ops.Fail(tx, op, reason, detail)
}

// Finish gives an operation its final state, unless it has one.
func (b *Binding) Finish(tx *store.Tx, op *record.Operation, state pb.OperationState, reason pb.Reason, detail string) {
	b.ops.Finish(tx, op, state, reason, detail)
}

// Unsent reports whether nothing of an operation has reached a bearer or a host.
func (*Binding) Unsent(tx *store.Tx, op *record.Operation) bool { return operation.Unsent(tx, op) }

// Modifies reports whether an operation is a Write, an Execute or a Delete.
func (*Binding) Modifies(op *record.Operation) bool { return operation.Modifies(op) }

// Harmless reports whether an operation's current message may be repeated at any time.
func (*Binding) Harmless(op *record.Operation) bool { return operation.Harmless(op) }

// MayRetry reports whether a running request has another try.
func (b *Binding) MayRetry(tx *store.Tx, op *record.Operation) bool {
	return operation.MayRetry(b.env.Peer(tx, op.Api.Number), op)
}

// BlockedUntil returns the time until which an earlier Write, Execute or Delete
// may still reach a number, or 0 if none can.
func (*Binding) BlockedUntil(tx *store.Tx, number string) (until int64) {
	return outbox.BlockedUntil(tx, number)
}

// Recover deals with the messages that an instance was sending when it died.
func (b *Binding) Recover(tx *store.Tx, instance string) { b.outbox.Recover(tx, instance) }

// Reroute gives the waiting messages the lanes of today's bearers.
func (b *Binding) Reroute(ctx context.Context) { b.outbox.Reroute(ctx) }

// ReleaseHeld offers the held messages to the budgets again, after those have changed.
func (b *Binding) ReleaseHeld(tx *store.Tx) { b.outbox.ReleaseHeld(tx) }

// Budgets returns today's use of the overall budget and of those of the prefixes.
func (b *Binding) Budgets(tx *store.Tx) []*pb.BudgetStatus { return b.env.BudgetStatus(tx) }

// NoticeShortfall raises the one notice for the budget that caused a refusal, if one did.
func (b *Binding) NoticeShortfall(refused error) { b.env.NoticeShortfall(refused) }

// Notice raises a notice about a number, at most one of its kind a minute.
func (b *Binding) Notice(tx *store.Tx, number string, n *pb.Notice) {
	b.env.Peer(tx, number).ThrottledNotice(n)
}

// PacketProfile returns a device's settings ready for use, or their fault.
func PacketProfile(s *pb.SecuredPacket) (*securedpacket.Profile, error) {
	return protection.PacketProfile(s)
}
