package outbox

import (
	"cmp"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// latestMessages is how far back a number's waiting messages are looked for.
const latestMessages = 32

// Lane returns the lane of the bearers that may take a message, and their identity if they have but one.
func (r Recipient) Lane(m *record.Message, whole sms.Part, segments int) (lane, identity string, err error) {
	d := route.Demand{
		Number: r.Number, Whole: whole, Segments: segments, Report: m.NeedReport,
		Names: r.Device.GetBearers(), Identity: m.Sender, NotServedBy: m.NotServedBy,
	}
	switch {
	case m.Api.Bearer != "" && (m.Accepted > 0 || m.UncertainSends > 0 && segments > 1 && r.Routes.Named(m.Api.Bearer) != nil):
		d.Names, d.Identity = []string{m.Api.Bearer}, "" // all parts take one bearer
	case len(d.Names) > 0:
		d.Identity = ""
	case m.KeepsSender:
		d.Identity = cmp.Or(m.Sender, r.Record().Sender)
	}
	return r.Routes.Lane(d)
}

// changeLane moves a waiting message to the lane that it would get now, and reports
// whether that is another. With no bearer for it, it waits where it is.
func (r Recipient) changeLane(m *record.Message) bool {
	lane, _, err := r.Lane(m, record.Part(m.Api.Content), int(m.Api.Segments))
	if err != nil || lane == m.Lane {
		return false
	}
	m.Lane = lane
	r.Tx.Messages.Put(m)
	return true
}

// passOn gives a message whose bearer does not serve its number to the other
// bearers. It reports whether any of them may take it.
func (r Recipient) passOn(m *record.Message, detail string) bool {
	m.NotServedBy = append(m.NotServedBy, m.Api.Bearer)
	if bearer := r.Routes.Named(m.Api.Bearer); bearer != nil && bearer.Identity() == r.Record().Sender {
		r.freeSender()
	}
	if !r.changeLane(m) {
		return false
	}
	r.wait(m, ready, 0, detail)
	return true
}

// chooseSender makes an identity the sender that the number keeps, unless it has one that still exists.
func (r Recipient) chooseSender(identity string) {
	if identity != "" && !r.Routes.HasIdentity(r.Record().Sender) {
		own := r.Edit()
		own.Sender, own.SenderUnseen = identity, true
	}
}

// KeepSender notes that the number has dealt with a sender identity, which it then keeps unless it has another.
func (r Recipient) KeepSender(identity string) {
	r.chooseSender(identity)
	if own := r.Record(); own.SenderUnseen && own.Sender == identity {
		r.Edit().SenderUnseen = false
	}
}

// freeSender lets other bearers serve a number that has never seen the sender chosen for it.
func (r Recipient) freeSender() {
	if !r.Record().SenderUnseen {
		return
	}
	own := r.Edit()
	own.Sender, own.SenderUnseen = "", false
	for _, m := range r.Tx.Messages.Latest(r.Number, latestMessages) {
		if m.Stage == ready {
			r.changeLane(m)
		}
	}
}
