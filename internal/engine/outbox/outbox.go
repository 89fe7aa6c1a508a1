package outbox

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// answerValidity is the least time for which an answer is worth delivering.
const answerValidity = time.Hour

// Outbox is the gateway's outbox.
type Outbox struct {
	env    *peer.Env
	owners Owners
}

// New returns an Outbox.
func New(env *peer.Env, owners Owners) *Outbox { return &Outbox{env, owners} }

// Recipient is the outbox as it concerns one number in one transaction.
type Recipient struct {
	*peer.Peer
	owners Owners
}

// To returns the outbox of a number.
func (o *Outbox) To(p *peer.Peer) Recipient { return Recipient{p, o.owners} }

func (o *Outbox) recipientOf(tx *store.Tx, m *record.Message) Recipient {
	return o.To(o.env.Peer(tx, m.Api.Number))
}

// NewAnswer returns a message that belongs to no operation, and goes back the way that a frame names.
func (r Recipient) NewAnswer(frame *record.Frame) *record.Message {
	return &record.Message{
		Api: &pb.SmsRecord{}, Urgent: true, Repeatable: true, KeepsSender: true, Sender: frame.Sender,
		Deadline: r.Tx.After(max(answerValidity, r.ResponseTimeout())), WideReference: r.Device.GetWideReference(),
	}
}

// AwaitSession keeps a datagram in the outbox until there is a secure session to seal it in.
func (r Recipient) AwaitSession(m *record.Message, datagram []byte, frame *record.Frame) {
	r.register(m)
	m.Datagram, m.Frame = datagram, frame
	r.wait(m, unsealed, 0, "waiting for a secure session")
}

// LogInbound adds a message that has arrived to the log of all SMS.
func LogInbound(p *peer.Peer, m *record.Message, detail string) {
	r := Recipient{Peer: p}
	r.register(m)
	r.Retire(m, detail)
}

// Enqueue puts a message into the outbox. If it repeats the content of the
// previous one, it takes the same concatenation reference, so that the parts of
// the two complete each other.
func (r Recipient) Enqueue(m *record.Message, whole sms.Part, previous int64) error {
	if err := r.CheckDestination(); err != nil {
		return err
	}
	segments := sms.Count(whole, m.WideReference)
	lane, identity, err := r.Lane(m, whole, segments)
	if err != nil {
		return err
	}
	r.register(m)
	m.Api.Content, m.Api.Segments = record.SmsPart(whole), uint32(segments)
	m.Lane = lane
	if m.KeepsSender {
		r.chooseSender(identity)
	}
	if segments > 1 {
		if last := r.Tx.Messages.Get(previous); proto.Equal(last.GetApi().GetContent(), m.Api.Content) {
			m.Reference, m.SharesReference = last.Reference, true
		} else {
			own := r.Edit()
			own.Reference = (own.Reference + 1) % (1 << 16)
			m.Reference = own.Reference
		}
	}
	r.pay(m)
	return nil
}

// register gives a new message its place in the log.
func (r Recipient) register(m *record.Message) {
	if m.Api.Id == 0 {
		meta := r.Tx.EditMeta()
		meta.LastMessage++
		m.Api.Id = meta.LastMessage
		m.Api.Time, m.Api.Number = r.Tx.Timestamp(), r.Number
	}
}

// pay makes a message ready if the budgets pay for it, and else holds it until the one that is short begins anew.
func (r Recipient) pay(m *record.Message) {
	if m.ChargedDay != peer.Today(r.Tx) && m.Accepted == 0 {
		if renewal, err := r.Budgets().Charge(m); err != nil {
			r.wait(m, held, renewal, "held: "+err.Error())
			return
		}
	}
	r.wait(m, ready, 0, "")
}

// wait leaves a message in a stage, until a time if that is not 0.
func (r Recipient) wait(m *record.Message, stage record.Stage, until int64, detail string) {
	m.Api.Detail = store.Text(detail)
	// An operation watches the deadline of its own messages.
	if m.Api.OperationId == 0 && (until == 0 || m.Deadline < until) {
		until = m.Deadline
	}
	enter(r.Tx, m, stage, until)
}

// Retire takes a message out of the outbox, and refunds the parts that were not sent.
func (r Recipient) Retire(m *record.Message, detail string) {
	r.Budgets().Refund(m)
	m.Api.Detail, m.Lane = store.Text(detail), ""
	m.Datagram, m.Frame = nil, nil
	enter(r.Tx, m, done, r.Tx.After(r.Settings.Retention))
}

// Withdraw keeps a message from being sent, if it still can. It returns the
// parts that a bearer has in hand, and that may therefore go out all the same.
func (o *Outbox) Withdraw(tx *store.Tx, m *record.Message) (underWay uint32) {
	if m.Stage == done || m.Withdrawn {
		return 0
	}
	m.Withdrawn = true
	if m.Stage == sending {
		tx.Messages.Put(m)
		return m.Api.Segments - m.Accepted
	}
	o.recipientOf(tx, m).Retire(m, "not sent: no longer needed")
	return 0
}

// Hurry lets a message go ahead of the bulk work, if it still waits.
func Hurry(tx *store.Tx, m *record.Message) {
	if m != nil && m.Stage != done && !m.Urgent {
		m.Urgent = true
		tx.Messages.Put(m)
	}
}

// Tick acts on up to limit messages and awaited reports whose time has come.
func (o *Outbox) Tick(tx *store.Tx, limit int) {
	tx.Messages.EachDue(limit, func(m *record.Message) { o.messageDue(tx, m) })
	tx.Receipts.EachDue(limit, func(entry *record.Receipt) { o.receiptDue(tx, entry) })
}

func (o *Outbox) messageDue(tx *store.Tx, m *record.Message) {
	if m.Stage == done && !m.Recall && !m.LastPartDelivered {
		tx.Messages.Delete(m)
		return
	}
	switch r := o.recipientOf(tx, m); {
	case m.Stage == done:
		r.endRecall(m)
		r.otherPartsOverdue(m)
	case tx.Passed(m.Deadline):
		r.Abandon(m, "not sent in time: "+cmp.Or(m.Api.Detail, "no bearer was ready"))
	default:
		r.resume(m)
	}
}

// resume is pay for a message that has waited, while the bearers may have changed.
func (r Recipient) resume(m *record.Message) {
	wasHeld, holder := m.Stage == held, m.HeldBy
	r.changeLane(m)
	r.pay(m)
	if owner := r.owners.OwnerOf(r.Peer, m); owner != nil && (wasHeld != (m.Stage == held) || holder != m.HeldBy) {
		owner.Note(pb.StepKind_STEP_KIND_WAITING, cmp.Or(m.Api.Detail, "waiting for a bearer"))
	}
}

// Abandon retires a message whose deadline has passed.
func (r Recipient) Abandon(m *record.Message, detail string) {
	r.Retire(m, detail)
	if m.Api.OperationId == 0 {
		r.ThrottledNotice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_ANSWER_FAILED, Detail: detail})
	}
}

// ReleaseHeld offers the held messages to the budgets again, after those have changed.
func (o *Outbox) ReleaseHeld(tx *store.Tx) {
	for _, m := range append(tx.Messages.HeldLong(), tx.Messages.DueAt(peer.Tomorrow(tx))...) {
		if m.Stage == held {
			o.recipientOf(tx, m).resume(m)
		}
	}
}
