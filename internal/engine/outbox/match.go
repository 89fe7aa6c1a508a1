package outbox

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file finds the message that a status report is about: by the bearer's id,
// the recipient, and the submit time where the report has one.

const (
	// reportLife is how long after a message's validity its report may still come.
	reportLife = 24 * time.Hour
	// earlyReportTime is how long a report waits for the receipt that it overtook,
	// or for longer while a message that it could be about is being sent.
	earlyReportTime = time.Minute
	// maxEarlyReports is the most parts of one message that could share an id.
	maxEarlyReports = 255
	// shortestNumber is the fewest digits by which two spellings of a number are taken for one.
	shortestNumber = 7
	// clockTolerance is how far a report's submit time may be from ours.
	clockTolerance = 10 * time.Minute
	// unmatchedNoticeTime is the least time between two notices of reports that match nothing.
	unmatchedNoticeTime = time.Hour
)

func receiptKey(bearer, id string) string { return bearer + " " + store.ShortKey(store.Text(id)) }

func receipt(tx *store.Tx, key string) *record.Receipt {
	if entry := tx.Receipts.Get(key); entry != nil {
		return entry
	}
	return &record.Receipt{Key: key}
}

func saveReceipt(tx *store.Tx, entry *record.Receipt) {
	var ends []int64
	for _, a := range entry.Awaited {
		ends = append(ends, a.ExpireTime)
	}
	for _, e := range entry.Early {
		ends = append(ends, e.ExpireTime)
	}
	if ends == nil {
		tx.Receipts.Delete(entry)
		return
	}
	entry.Due = slices.Min(ends)
	tx.Receipts.Put(entry)
}

// await expects the report on one part, or applies it if it has already come.
func (r Recipient) await(m *record.Message, accepted modem.Receipt, earlyPart bool) {
	entry := receipt(r.Tx, receiptKey(m.Api.Bearer, accepted.ID))
	part := &record.Awaited{Message: m.Api.Id, AcceptTime: r.Tx.After(0), ExpireTime: m.ValidUntil + int64(reportLife), EarlyPart: earlyPart}
	at := slices.IndexFunc(entry.Early, func(e *record.EarlyReport) bool {
		return e.Time >= m.SendTime && goesTo(e, m) && timeFits(r.Tx, m, part, e)
	})
	if at < 0 {
		entry.Awaited = append(entry.Awaited, part)
		saveReceipt(r.Tx, entry)
		return
	}
	early := entry.Early[at]
	entry.Early = slices.Delete(entry.Early, at, at+1)
	saveReceipt(r.Tx, entry)
	if early.OtherKey != "" {
		other := receipt(r.Tx, early.OtherKey)
		other.Early = slices.DeleteFunc(other.Early, func(e *record.EarlyReport) bool { return e.OtherKey == entry.Key && e.Time == early.Time })
		saveReceipt(r.Tx, other)
	}
	r.reported(m, part, early)
}

// goesTo reports whether a report could be on a message to m's number. An SMSC may give
// the number in a national form, or with a prefix of its own, whatever type of number it states.
func goesTo(report *record.EarlyReport, m *record.Message) bool {
	theirs, ours := strings.TrimLeft(report.To, "+0"), strings.TrimLeft(m.Api.Number, "+0")
	alike := strings.HasSuffix(ours, theirs) || strings.HasSuffix(theirs, ours)
	return theirs == "" || theirs == ours || alike && min(len(theirs), len(ours)) >= shortestNumber
}

// timeFits reports whether a report's submit time is that of a part. The SMSC's
// clock may be off by any amount, which the first report shows. A change shows in the reports on two messages.
func timeFits(tx *store.Tx, m *record.Message, part *record.Awaited, report *record.EarlyReport) bool {
	h := peer.History(tx, m.Api.Bearer)
	if report.SubmitTime == 0 || h == nil || h.ClockOffset == nil {
		return true
	}
	// The parts of a long message are accepted one by one, and stored together.
	tolerance := clockTolerance + time.Duration(part.AcceptTime-cmp.Or(m.SendTime, part.AcceptTime))
	near := func(offset int64) bool {
		return time.Duration(report.SubmitTime-part.AcceptTime-offset).Abs() <= tolerance
	}
	ownClock := tx.Wall(part.AcceptTime).UnixNano() - part.AcceptTime
	return near(ownClock) || near(*h.ClockOffset) || h.OtherClockMessage != 0 && h.OtherClockMessage != m.Api.Id && near(h.OtherClockOffset)
}

func reportKeys(bearer string, r modem.Report) []string {
	keys := []string{receiptKey(bearer, r.ID)}
	if r.OtherID != "" && r.OtherID != r.ID {
		keys = append(keys, receiptKey(bearer, r.OtherID))
	}
	return keys
}

// LookUpReport foresees the look-ups of Report; see store.Tx.Prefetch.
func LookUpReport(tx *store.Tx, bearer string, r modem.Report) {
	for _, key := range reportKeys(bearer, r) {
		for _, part := range tx.Receipts.Get(key).GetAwaited() {
			tx.LookUpMessage(tx.Messages.Get(part.Message))
		}
	}
}

// Report applies a status report to the part that awaits it.
func (o *Outbox) Report(tx *store.Tx, bearer string, r modem.Report) {
	report := &record.EarlyReport{
		State: uint32(r.State), Detail: store.Text(r.Detail), Uncertain: r.Uncertain, To: recipientNamed(r),
		Time: tx.After(0), ExpireTime: tx.After(earlyReportTime),
	}
	if !r.Submitted.IsZero() {
		report.SubmitTime = r.Submitted.UnixNano()
	}
	keys := reportKeys(bearer, r)
	for _, key := range keys {
		if m, part := match(tx, receipt(tx, key), report); m != nil {
			o.recipientOf(tx, m).reported(m, part, report)
			return
		}
	}
	if r.State == modem.Pending {
		return
	}
	for i, key := range keys {
		entry, kept := receipt(tx, key), proto.CloneOf(report)
		if len(keys) > 1 {
			kept.OtherKey, kept.Copy = keys[1-i], i > 0
		}
		if len(entry.Early) < maxEarlyReports {
			entry.Early = append(entry.Early, kept)
			saveReceipt(tx, entry)
		} else {
			o.unmatched(tx, bearer, kept)
		}
	}
}

// recipientNamed returns a report's recipient, or "" if that is no number.
func recipientNamed(r modem.Report) string {
	if strings.Trim(r.To, "+0123456789") != "" {
		return ""
	}
	return r.To
}

// match returns the part that a report is about, which is then no longer awaited unless the report
// is only Pending. Of several that fit it is the one accepted nearest to the report's time, else the first.
func match(tx *store.Tx, entry *record.Receipt, report *record.EarlyReport) (*record.Message, *record.Awaited) {
	var fit []*record.Awaited
	for _, part := range entry.Awaited {
		switch m := tx.Messages.Get(part.Message); {
		case m == nil || !goesTo(report, m):
		case timeFits(tx, m, part, report):
			fit = append(fit, part)
		case len(entry.Awaited) == 1:
			// Either the report is on an older message, or the SMSC's clock has been set.
			h := peer.EditHistory(tx, m.Api.Bearer)
			h.OtherClockOffset, h.OtherClockMessage = report.SubmitTime-part.AcceptTime, m.Api.Id
		}
	}
	if fit == nil {
		return nil, nil
	}
	best := fit[0]
	if report.SubmitTime != 0 {
		offset := peer.History(tx, tx.Messages.Get(best.Message).Api.Bearer).GetClockOffset()
		distance := func(a *record.Awaited) time.Duration {
			return time.Duration(report.SubmitTime - offset - a.AcceptTime).Abs()
		}
		for _, part := range fit {
			if distance(part) < distance(best)-time.Second {
				best = part
			}
		}
	}
	if modem.Delivery(report.State) != modem.Pending {
		if slices.ContainsFunc(fit, func(a *record.Awaited) bool { return a.Message != best.Message }) {
			for _, part := range fit {
				part.Ambiguous = true
			}
		}
		entry.Awaited = slices.DeleteFunc(entry.Awaited, func(a *record.Awaited) bool { return a == best })
		saveReceipt(tx, entry)
	}
	return tx.Messages.Get(best.Message), best
}

// receiptDue forgets the parts whose report has not come, and counts the reports that have found no part.
func (o *Outbox) receiptDue(tx *store.Tx, entry *record.Receipt) {
	bearer, _, _ := strings.Cut(entry.Key, " ")
	entry.Awaited = slices.DeleteFunc(entry.Awaited, func(a *record.Awaited) bool { return tx.Passed(a.ExpireTime) })
	var kept []*record.EarlyReport
	for _, early := range entry.Early {
		overtaken := func(m *record.Message) bool { return m.Api.Bearer == bearer && m.SendTime <= early.Time }
		if tx.Passed(early.ExpireTime) {
			if !slices.ContainsFunc(tx.Messages.Sending(), overtaken) {
				o.unmatched(tx, bearer, early)
				continue
			}
			early.ExpireTime = tx.After(earlyReportTime)
		}
		kept = append(kept, early)
	}
	entry.Early = kept
	saveReceipt(tx, entry)
}

func (o *Outbox) unmatched(tx *store.Tx, name string, report *record.EarlyReport) {
	if report.Copy {
		return
	}
	tx.EditMeta().Dropped.UnmatchedReports++
	bearer := o.env.Routes.Named(name)
	if bearer != nil && bearer.Capabilities().Carrier {
		return // it reports on messages that asked for no report
	}
	h := peer.EditHistory(tx, name)
	if h.UnmatchedTime != 0 && !tx.Passed(h.UnmatchedTime+int64(unmatchedNoticeTime)) {
		return
	}
	h.UnmatchedTime = tx.After(0)
	detail := "a status report matched no message; it may be a repeat, or about an SMS that another program sent"
	if bearer != nil && bearer.Capabilities().ReportAdvice != "" {
		detail += "; " + bearer.Capabilities().ReportAdvice
	}
	tx.Emit(&pb.Event{Kind: &pb.Event_Notice{Notice: &pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_UNMATCHED_REPORT, Bearer: name, Detail: detail}}})
}
