package operation

import (
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// NewTry returns an outbound message that is to be an operation's next try.
func NewTry(p *peer.Peer, op *record.Operation) *record.Message {
	return &record.Message{
		Api:        &pb.SmsRecord{OperationId: op.Api.Id},
		Deadline:   store.Nanos(op.Api.DeadlineTime),
		Repeatable: op.Repeatable, CarriesEffect: true, KeepsSender: true,
		WideReference: p.Device.GetWideReference(),
		WantReport:    op.Goal != record.Goal_GOAL_ACCEPTED,
		NeedReport:    op.Goal == record.Goal_GOAL_DELIVERED,
		Hold:          holdOf(p, op),
	}
}

// BeginTry makes a message that is in the outbox the operation's current try.
func (l *Lifecycle) BeginTry(tx *store.Tx, op *record.Operation, m *record.Message) {
	l.Withdraw(tx, op)
	StopTimer(op)
	op.Copies = append(copies(op), m.Api.Id)
	op.Message, op.GoesAgain = m.Api.Id, false
	op.Tries++
	tx.Operations.Put(op)
	if m.Stage != record.Stage_STAGE_READY {
		Note(tx, op, pb.StepKind_STEP_KIND_WAITING, m.Api.Detail)
	}
}

// Withdraw keeps an operation's current try from being sent, if it still can.
func (l *Lifecycle) Withdraw(tx *store.Tx, op *record.Operation) {
	if op.Message == 0 {
		return
	}
	m := tx.Messages.Get(op.Message)
	if m == nil {
		return
	}
	tx.Operations.Put(op)
	// The answer can overtake the bearer's word that the message went out.
	if underWay := l.outbox.Withdraw(tx, m); underWay > 0 {
		maybeSent(op, m, underWay)
	} else if m.Stage == record.Stage_STAGE_DONE && m.Accepted+m.UncertainSends == 0 {
		dropCopy(op, m.Api.Id)
	}
}

func maybeSent(op *record.Operation, m *record.Message, parts uint32) {
	op.Api.SmsSent += parts
	op.MayHaveRun = op.MayHaveRun || m.CarriesEffect
}

// Of returns the running operation whose current try a message is, or nil.
func Of(tx *store.Tx, m *record.Message) *record.Operation {
	if m.Api.OperationId == 0 || m.Withdrawn {
		return nil
	}
	if op := tx.Operations.Get(m.Api.OperationId); op != nil && !op.Api.Done && op.Message == m.Api.Id {
		return op
	}
	return nil
}

// owners is the Lifecycle as the outbox sees it.
type owners struct{ lifecycle *Lifecycle }

func (o owners) OwnerOf(p *peer.Peer, m *record.Message) outbox.Owner {
	if op := Of(p.Tx, m); op != nil {
		return try{o.lifecycle, p, op, m}
	}
	return nil
}

func (o owners) Reconsider(tx *store.Tx, m *record.Message) { o.lifecycle.CancelWithJob(tx, Of(tx, m)) }

func (o owners) Unblocked(tx *store.Tx, number string) { o.lifecycle.queues.Unblocked(tx, number) }

// try is an operation with its current message. It acts on the outbox's news of that.
type try struct {
	lifecycle *Lifecycle
	peer      *peer.Peer
	op        *record.Operation
	message   *record.Message
}

func (l *Lifecycle) tryOf(p *peer.Peer, op *record.Operation) try {
	return try{l, p, op, p.Tx.Messages.Get(op.Message)}
}

func (t try) outbox() outbox.Recipient { return t.lifecycle.outbox.To(t.peer) }

func (t try) PartsSent(n uint32) {
	t.op.Api.SmsSent += n
	t.peer.Tx.Operations.Put(t.op)
}

func (t try) MaybeSent(n uint32) { maybeSent(t.op, t.message, n) }

func (t try) Note(kind pb.StepKind, detail string) { Note(t.peer.Tx, t.op, kind, detail) }

func (t try) Fail(reason pb.Reason, detail string) { t.lifecycle.Fail(t.peer.Tx, t.op, reason, detail) }
