package outbox

import (
	"cmp"
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// otherPartsTime is how long the reports on a message's other parts are waited
// for after its last, from an SMSC that has never reported on any but a last part.
const otherPartsTime = 15 * time.Second

// reported acts on the report on one part.
func (r Recipient) reported(m *record.Message, part *record.Awaited, report *record.EarlyReport) {
	state := modem.Delivery(report.State)
	if state == modem.Pending {
		r.pending(m, report)
		return
	}
	r.learn(m, part, report)
	if m.Api.Delivery == pb.Delivery_DELIVERY_FAILED {
		return
	}
	r.Tx.Messages.Put(m)
	if state != modem.Delivered {
		r.undelivered(m, part, report)
		return
	}
	m.Delivered++
	m.DeliveryInDoubt = m.DeliveryInDoubt || part.Ambiguous
	switch {
	case m.Delivered >= m.BearerParts:
		r.delivered(m)
	case !part.EarlyPart && m.Stage == done && !peer.History(r.Tx, m.Api.Bearer).ReportsEachPart:
		m.LastPartDelivered, m.Due = true, r.Tx.After(otherPartsTime)
	}
	r.owners.Present(r.Peer)
}

// learn takes from a report what it shows of its bearer's network.
func (r Recipient) learn(m *record.Message, part *record.Awaited, report *record.EarlyReport) {
	h := peer.EditHistory(r.Tx, m.Api.Bearer)
	h.Reports = true
	h.ReportsEachPart = h.ReportsEachPart || part.EarlyPart
	if report.SubmitTime != 0 && !part.Ambiguous {
		h.ClockOffset, h.OtherClockMessage = new(report.SubmitTime-part.AcceptTime), 0
	}
	// A report that waited for the link to come back says nothing of the SMSC.
	late, bearer := time.Duration(report.Time-m.ValidUntil), r.Routes.Named(m.Api.Bearer)
	if r.Tx.Passed(m.ValidUntil) && bearer != nil && bearer.ListenedFor(late) {
		peer.MeasureReportDelay(r.Tx, m.Api.Bearer, late)
	}
}

// pending tells the owner that the SMSC has tried, and holds the message.
func (r Recipient) pending(m *record.Message, report *record.EarlyReport) {
	detail := store.Text(fmt.Sprintf("not delivered yet (%s); the network holds the SMS until %s", report.Detail, r.Tx.FormatTime(m.ValidUntil)))
	if owner := r.owners.OwnerOf(r.Peer, m); owner != nil && MayArrive(r.Tx, m) && m.Api.Detail != detail {
		m.Api.Detail = detail
		r.Tx.Messages.Put(m)
		owner.Note(pb.StepKind_STEP_KIND_WAITING, detail)
	}
}

func (r Recipient) delivered(m *record.Message) {
	m.Api.Delivery, m.Api.Detail = pb.Delivery_DELIVERY_DELIVERED, ""
	r.lastWord(m)
	if owner := r.owners.OwnerOf(r.Peer, m); owner != nil {
		owner.Delivered()
	}
	if m.UncertainSends == 0 && !m.DeliveryInDoubt {
		r.clearInFlight(m)
	}
}

// lastWord stops what waits for the network's last word on a message.
func (r Recipient) lastWord(m *record.Message) {
	if m.Recall || m.LastPartDelivered {
		m.LastPartDelivered = false
		r.endRecall(m)
	}
	m.Receipts = nil
	r.Tx.Messages.Put(m)
}

// otherPartsOverdue takes the report on a last part for one on the whole message, if the SMSC gives no others.
func (r Recipient) otherPartsOverdue(m *record.Message) {
	lastOnly := m.LastPartDelivered && !peer.History(r.Tx, m.Api.Bearer).GetReportsEachPart()
	m.LastPartDelivered = false
	r.Tx.Messages.Put(m)
	if lastOnly {
		m.DeliveryInDoubt = true
		r.delivered(m)
	}
}

func (r Recipient) undelivered(m *record.Message, part *record.Awaited, report *record.EarlyReport) {
	m.Api.Delivery, m.Api.Detail = pb.Delivery_DELIVERY_FAILED, store.Text("not delivered: "+report.Detail)
	r.lastWord(m)
	r.Traffic(m.Api.Bearer).Failed++
	// The other parts of a repeat may still complete the message that it repeats.
	settled := m.UncertainSends == 0 && !part.Ambiguous && !m.SharesReference
	failure := Failure{
		Reason: pb.Reason_REASON_NOT_DELIVERED, Permanent: modem.Delivery(report.State) == modem.Undeliverable,
		Uncertain: report.Uncertain, Proven: settled && !report.Uncertain,
	}
	if !failure.Permanent && !failure.Uncertain && !DeadlineWithinCycle(r.Peer, m) {
		missed(r.Peer, m, report)
	}
	if owner := r.owners.OwnerOf(r.Peer, m); owner != nil {
		owner.Undelivered(failure)
	} else {
		r.owners.EarlierTryFailed(r.Peer, m, failure)
	}
	if settled {
		r.clearInFlight(m)
	}
}

// missed makes a device absent that a message has not reached, unless its sleep explains that.
func missed(p *peer.Peer, m *record.Message, report *record.EarlyReport) {
	if absent := peer.Missed(p, Waited(m, report.Time)); absent {
		p.MarkAbsent(min(report.Time, cmp.Or(m.ValidUntil, report.Time)))
	}
}
