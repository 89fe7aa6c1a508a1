package outbox

import (
	"cmp"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// minValidity is the shortest validity period that TP-VP can hold.
	minValidity = 5 * time.Minute
	// holdMargin is how long before its deadline the report on a held message is due.
	holdMargin = time.Minute
	// looseValidity is how long a message is taken to live where its validity does not bind the SMSC.
	looseValidity = 72 * time.Hour
)

// setValidity fixes the validity period of a message that a bearer takes now.
func (r Recipient) setValidity(m *record.Message, bearer *route.Bearer) {
	if m.Try != 0 {
		m.ValidFor = int64(settings.Doubled(r.ResponseTimeoutOn(bearer.Name), m.Try))
	}
	if m.Hold == record.Hold_HOLD_WITHOUT_REPORTS && (!bearer.Capabilities().Reports || !peer.History(r.Tx, bearer.Name).GetReports()) {
		m.Hold = record.Hold_HOLD_ALWAYS
	}
	left := time.Duration(m.Deadline - r.Tx.After(0))
	wanted := cmp.Or(time.Duration(m.ValidFor), left)
	if cycle := peer.CycleValidity(r.Peer); m.ValidFor != 0 && m.WantReport {
		wanted = max(wanted, min(cycle, cmp.Or(r.Settings.MaxHold, cycle)))
	}
	if IsHeld(m) {
		// The report of its expiry is to come before the deadline.
		long := (left - r.ReportWait(bearer.Name) - holdMargin).Truncate(time.Minute)
		wanted = max(wanted, min(long, cmp.Or(r.Settings.MaxHold, long)))
	}
	m.SendTime, m.Validity = r.Tx.After(0), int64(max(min(wanted, left), minValidity))
}

// DeadlineWithinCycle reports whether a message's deadline left it less than its device's sleep cycle.
func DeadlineWithinCycle(p *peer.Peer, m *record.Message) bool {
	return peer.Cycle(p) > 0 && leastValidity(time.Duration(m.Deadline-m.SendTime)) < peer.Cycle(p)
}

// ValidWithinCycle reports whether a message may expire before its device has been reachable once.
func ValidWithinCycle(p *peer.Peer, m *record.Message) bool {
	return leastValidity(time.Duration(m.Validity)) < peer.Cycle(p)
}

// leastValidity returns what is left of a validity period on a bearer that rounds it down.
func leastValidity(d time.Duration) time.Duration { return sms.ValidityOf(sms.RelativeValidity(d)) }

// Waited returns for how long the SMSC has had a message that failed at a time.
func Waited(m *record.Message, failed int64) time.Duration {
	return time.Duration(max(min(failed, m.ValidUntil)-m.AcceptTime, 0))
}

// IsHeld reports whether the SMSC is to hold a message until its deadline, rather than for one try.
func IsHeld(m *record.Message) bool { return m.GetHold() == record.Hold_HOLD_ALWAYS }

// lifetime returns for how long a message that the SMSC takes now may arrive.
func (r Recipient) lifetime(m *record.Message) time.Duration {
	if bearer := r.Routes.Named(m.Api.Bearer); bearer != nil && bearer.Capabilities().LooseValidity {
		return max(looseValidity, time.Duration(m.Validity))
	}
	// Store format 1 did not record the validity.
	return max(time.Duration(cmp.Or(m.Validity, m.ValidFor, m.Deadline-r.Tx.After(0))), minValidity)
}

// MayArrive reports whether the SMSC may still hold a message.
func MayArrive(tx *store.Tx, m *record.Message) bool {
	return m.GetApi().GetDelivery() == pb.Delivery_DELIVERY_ACCEPTED && m.ValidUntil > tx.After(0)
}

// ReportDue reports whether the SMSC has a message, and its last word on it is still to come.
func (r Recipient) ReportDue(m *record.Message) bool {
	return m.GetApi().GetDelivery() == pb.Delivery_DELIVERY_ACCEPTED && r.reports(m)
}

func (r Recipient) reports(m *record.Message) bool {
	bearer := r.Routes.Named(m.Api.Bearer)
	return m.WantReport && bearer != nil && bearer.Capabilities().Reports
}
