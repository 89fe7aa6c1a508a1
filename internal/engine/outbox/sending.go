package outbox

import (
	"cmp"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// sendAllowance is the longest that a bearer takes over one part. A modem waits
// 5 minutes for the network's verdict, and up to one more for its prompt.
const sendAllowance = 6 * time.Minute

// submission is a message as a bearer sends it, outside any transaction.
type submission struct {
	id int64
	// owner is the instance that claimed it.
	owner string
	// parts are those that the SMSC has not accepted yet.
	parts []modem.Outbound
	// recall, in place of parts, names those that are to be taken back.
	recall []modem.Receipt
	to     string
}

// outcome is what became of a submission.
type outcome struct {
	// receipts has one entry for each part that was accepted, or recalled.
	receipts []modem.Receipt
	err      error
	// blame is BlameBearer also where the link is down or throttled.
	blame modem.Blame
}

// waiting returns the first messages of each lane that a bearer takes from, the next to go first.
func (o *Outbox) waiting(tx *store.Tx, bearer *route.Bearer, first func(lane string) []*record.Message) (all []*record.Message) {
	for _, lane := range tx.Messages.Lanes() {
		if o.env.Routes.Takes(bearer.Name, lane) {
			all = append(all, first(lane)...)
		}
	}
	slices.SortFunc(all, func(a, b *record.Message) int {
		return cmp.Or(cmp.Compare(a.Priority(), b.Priority()), cmp.Compare(a.Api.Id, b.Api.Id))
	})
	return all
}

// probes returns the messages that could test a bearer which refuses all: those
// to the number whose turn it is. Until the pause is over only a second number is tried.
func (o *Outbox) probes(tx *store.Tx, bearer *route.Bearer, probe *route.Probe) []*record.Message {
	for avoid := probe.Refused; ; avoid = avoid[1:] {
		found := o.waiting(tx, bearer, func(lane string) []*record.Message {
			if m := tx.Messages.ReadyExcept(lane, avoid); m != nil {
				return []*record.Message{m}
			}
			return nil
		})
		if len(found) > 0 || len(avoid) == 0 || probe.Wait > 0 {
			return found
		}
	}
}

// claim hands up to limit messages to a bearer. They are marked as sending
// before the first byte goes out, so that a crash cannot repeat one unnoticed.
func (o *Outbox) claim(tx *store.Tx, bearer *route.Bearer, limit int) (submissions []submission, more bool) {
	var waiting []*record.Message
	if probe := bearer.Probe(); probe != nil {
		waiting, limit = o.probes(tx, bearer, probe), 1
	} else {
		waiting = o.waiting(tx, bearer, func(lane string) []*record.Message { return tx.Messages.Ready(lane, limit) })
	}
	waiting = waiting[:min(limit, len(waiting))]
	left := 0
	store.PrefetchEach(tx, waiting, tx.LookUpMessage)
	for _, m := range waiting {
		if tx.Meta().InJobs > 0 && !m.Recall {
			o.owners.Reconsider(tx, m)
		}
		r := o.recipientOf(tx, m)
		switch pause := r.backoffUntil(); {
		case m.Recall:
			submissions = append(submissions, r.packRecall(m))
		case m.Stage == done:
			more = true
		case tx.Passed(m.Deadline):
			r.Abandon(m, "not sent in time: no bearer was ready")
		case m.ChargedDay != peer.Today(tx) && m.Accepted == 0:
			r.resume(m) // it has waited past midnight, and is the new day's to pay
			more = true
		case pause > tx.After(0):
			r.wait(m, retrying, pause, "the SMSC takes no more for this number just now")
		case m.Failures > 0 && m.Api.Bearer == bearer.Name && o.env.Routes.HasPartner(bearer.Name, m.Lane):
			left++ // this bearer has just failed with it, so it is the others' turn
		default:
			// An earlier message may have since fixed the sender that the number keeps.
			moved := m.Lane != bearer.Name && r.changeLane(m)
			if moved {
				more = true
			} else {
				submissions = append(submissions, r.pack(m, bearer, o.env.Store.Instance()))
			}
		}
	}
	return submissions, more || len(waiting) == limit && left < limit
}

func (r Recipient) pack(m *record.Message, bearer *route.Bearer, instance string) submission {
	parts := []sms.Part{record.Part(m.Api.Content)}
	if m.Api.Segments > 1 && bearer.Bearer.Capabilities().HeaderOn(parts[0].Alphabet()) {
		// Count has shown that it splits.
		parts, _ = sms.Split(parts[0], uint16(m.Reference), m.WideReference)
	}
	if m.KeepsSender {
		r.chooseSender(bearer.Identity())
	}
	m.Owner = instance
	m.Api.Bearer, m.BearerParts = bearer.Name, uint32(len(parts))
	m.Price = peer.PriceOf(bearer)
	r.setValidity(m, bearer)
	enter(r.Tx, m, sending, 0)
	r.markInFlight(m, time.Duration(len(parts))*sendAllowance)
	p := submission{id: m.Api.Id, owner: m.Owner, to: r.Number}
	for _, part := range parts[m.Accepted:] {
		p.parts = append(p.parts, modem.Outbound{To: r.Number, Part: part, Validity: time.Duration(m.Validity), WantReport: m.WantReport})
	}
	return p
}
