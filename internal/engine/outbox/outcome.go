package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const firstBackoff, maxBackoff = 2 * time.Second, 5 * time.Minute

var errStopped = errors.New("the gateway stopped while it was being sent")

// Recover deals with the messages that an instance was sending when it died.
func (o *Outbox) Recover(tx *store.Tx, instance string) {
	for _, m := range tx.Messages.SendingBy(instance) {
		o.recipientOf(tx, m).recordSend(m, outcome{err: errStopped})
	}
}

// sent records the outcome of a submission, unless the message has been taken from this instance.
func (o *Outbox) sent(tx *store.Tx, p submission, out outcome) {
	switch m := tx.Messages.Get(p.id); {
	case m == nil:
	case p.recall != nil:
		o.recipientOf(tx, m).recordRecall(m, out)
	case m.Owner == p.owner:
		o.recipientOf(tx, m).recordSend(m, out)
	}
}

func (r Recipient) recordSend(m *record.Message, out outcome) {
	owner := r.owners.OwnerOf(r.Peer, m)
	count := uint32(len(out.receipts))
	if count > 0 && m.BearerParts == 1 {
		count = m.Api.Segments // the provider may have split it
	}
	first := m.Accepted
	m.Accepted += count
	r.Traffic(m.Api.Bearer).Sent += int64(count)
	r.Budgets().Sent(m, int64(count))
	if owner != nil {
		owner.PartsSent(count)
	}
	if count > 0 || modem.OutcomeOf(out.err) == modem.Unknown {
		r.mayHaveLeft(m, out.receipts)
	}
	if out.err != nil {
		r.sendFailed(m, owner, out)
	} else {
		r.accepted(m, owner)
	}
	if m.Stage == done && m.Recall {
		r.endRecall(m)
		Recall(r.Tx, m)
	}
	if r.reports(m) {
		for i, receipt := range out.receipts {
			r.await(m, receipt, first+uint32(i)+1 < m.BearerParts)
		}
	}
}

// mayHaveLeft notes that the SMSC has some of a message, or may have.
func (r Recipient) mayHaveLeft(m *record.Message, receipts []modem.Receipt) {
	m.AcceptTime, m.ValidUntil = r.Tx.After(0), r.Tx.After(r.lifetime(m))
	bearer := r.Routes.Named(m.Api.Bearer)
	if bearer == nil {
		return
	}
	if m.KeepsSender {
		r.KeepSender(bearer.Identity())
	}
	// Only an operation that outlasts the send can want its message back.
	if bearer.CanRecall() && (m.WantReport || m.Recall) {
		for _, receipt := range receipts {
			m.Receipts = append(m.Receipts, store.Text(cmp.Or(receipt.Handle, receipt.ID)))
		}
	}
}

func (r Recipient) accepted(m *record.Message, owner Owner) {
	if m.Failures > 0 && r.Record().Refusals > 0 {
		own := r.Edit()
		own.Refusals, own.BackoffUntil = 0, 0
	}
	// An earlier part may have been reported undelivered already.
	if m.Api.Delivery != pb.Delivery_DELIVERY_FAILED {
		m.Api.Delivery = pb.Delivery_DELIVERY_ACCEPTED
	}
	if IsHeld(m) {
		r.CountHeld()
	}
	r.Retire(m, "")
	r.markInFlight(m, 0)
	if owner != nil {
		owner.Accepted(r.ReportDue(m))
	}
}

func (r Recipient) sendFailed(m *record.Message, owner Owner, out outcome) {
	result := modem.OutcomeOf(out.err)
	detail := fmt.Sprintf("%s: %v", m.Api.Bearer, out.err)
	if result == modem.Unknown {
		detail = "the gateway cannot tell whether the SMS went out: " + detail
		m.UncertainSends++
		r.Budgets().MaybeSent(m, openParts(m, out))
		r.markInFlight(m, 0)
		if owner != nil {
			owner.MaybeSent(1)
		}
	} else if m.UncertainSends == 0 {
		r.clearInFlight(m)
	}
	var waits bool
	switch {
	case m.Withdrawn:
	case result == modem.Retry, result == modem.Unknown && m.Repeatable && int(m.UncertainSends) < r.Settings.Tries:
		r.sendAgain(m, out, detail)
		waits = true
	case result == modem.Rejected && errors.Is(out.err, modem.ErrNotServed):
		waits = r.passOn(m, detail)
	}
	if waits {
		if owner != nil {
			owner.Note(pb.StepKind_STEP_KIND_SETBACK, detail)
		}
		return
	}
	if result == modem.Rejected {
		m.Api.Delivery = pb.Delivery_DELIVERY_FAILED
		r.Traffic(m.Api.Bearer).Failed++
	}
	r.Abandon(m, detail)
	switch {
	case owner == nil:
	case result == modem.Rejected:
		owner.Undelivered(Failure{Reason: pb.Reason_REASON_REJECTED, Permanent: true, Proven: m.UncertainSends == 0})
	default:
		owner.Fail(pb.Reason_REASON_SEND_UNCERTAIN, detail)
	}
}

// openParts returns how many parts a send with an open outcome may have cost beyond those that were accepted.
func openParts(m *record.Message, out outcome) int64 {
	if m.BearerParts == 1 || errors.Is(out.err, errStopped) {
		return int64(m.Api.Segments - m.Accepted)
	}
	return 1
}

// sendAgain makes whoever is to blame for a failed send wait: the bearer, the number, or the message.
func (r Recipient) sendAgain(m *record.Message, out outcome, detail string) {
	pause := func(failures uint32) int64 {
		return r.Tx.After(min(settings.Doubled(firstBackoff, failures), maxBackoff))
	}
	switch refused := modem.OutcomeOf(out.err) == modem.Retry; {
	case refused && out.blame == modem.BlameBearer:
		r.wait(m, ready, 0, detail)
		r.freeSender()
	case refused && out.blame == modem.BlameRecipient:
		own := r.Edit()
		if own.BackoffUntil <= r.Tx.After(0) {
			own.Refusals++
			own.BackoffUntil = pause(own.Refusals)
			meta := r.Tx.EditMeta()
			meta.BackoffUntil = max(meta.BackoffUntil, own.BackoffUntil)
		}
		m.Failures++
		r.wait(m, retrying, own.BackoffUntil, detail)
	default:
		m.Failures++
		r.wait(m, retrying, pause(m.Failures), detail)
		if refused {
			r.freeSender()
		}
	}
	r.changeLane(m)
}

// backoffUntil returns when the number's pause ends. Reading its record would cost every message
// a query, so that is done only while some number is backing off.
func (r Recipient) backoffUntil() int64 {
	if r.Tx.Meta().BackoffUntil <= r.Tx.After(0) {
		return 0
	}
	return r.Record().BackoffUntil
}
