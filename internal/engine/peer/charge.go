package peer

import (
	"math"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// This file follows a message through the budgets and the usage. A number's counts take a message when
// it is charged, as its record is written then anyway. They are corrected only if it turns out otherwise.

// PriceOf returns what a bearer's part costs, or nil if it has no price or the bearer is nil.
func PriceOf(bearer *route.Bearer) *record.Price {
	if bearer == nil || bearer.Price == 0 && bearer.Currency == "" {
		return nil
	}
	return &record.Price{Amount: bearer.Price, Currency: bearer.Currency}
}

func sentAt(price *record.Price, month, parts int64) *record.Usage {
	return &record.Usage{Month: month, Currency: price.GetCurrency(), Sent: parts, Cost: parts * price.GetAmount()}
}

// Charge pays for a message. If a budget cannot, it returns when that begins anew, which is 0 for never.
func (b Budgets) Charge(m *record.Message) (renewal int64, err error) {
	p, parts := b.peer, int64(m.Api.Segments)
	b.cancelCharge(m) // that of an earlier day
	budgets := b.all(true)
	a, err := b.require(budgets, int(parts))
	m.HeldBy = a.holder
	if err != nil {
		return a.period.end(p.Tx), err
	}
	b.spend(parts, budgets...)
	m.ChargedDay = Today(p.Tx)
	m.Charge = &record.Charge{Month: Month(p.Tx), Parts: parts, Price: PriceOf(p.Routes.First(m.Lane))}
	if m.Api.OperationId != 0 {
		p.Edit().KeepsCounts = true
	}
	countForNumber(p, sentAt(m.Charge.Price, m.Charge.Month, parts))
	return 0, nil
}

// Refund gives back what was paid for the parts of a message that will not be sent.
func (b Budgets) Refund(m *record.Message) {
	if unsent := int64(m.Api.Segments) - int64(m.Accepted); unsent > 0 && m.ChargedDay == Today(b.peer.Tx) {
		b.spend(-unsent, b.ofDay(true)...)
	}
	freed := m.Charge.GetParts()
	b.cancelCharge(m)
	if freed == 0 {
		return
	}
	for _, a := range append(b.ofMonth(false), b.ofLifetime(false)) {
		if a.spending.GetNoticed() {
			offer(b.peer.Tx, a.holder, int(freed))
		}
	}
}

// cancelCharge takes a message's unsent parts out of the longer budgets and the usage.
func (b Budgets) cancelCharge(m *record.Message) {
	c := m.Charge
	m.Charge = nil
	if c.GetParts() == 0 {
		return
	}
	b.spend(-c.Parts, b.ofLifetime(true))
	for _, a := range b.ofMonth(true) {
		if a.spending.Day == c.Month {
			b.spend(-c.Parts, a)
		}
	}
	countForNumber(b.peer, sentAt(c.Price, c.Month, -c.Parts))
}

// Sent counts the parts of a message that an SMSC has accepted.
func (b Budgets) Sent(m *record.Message, parts int64) {
	if parts == 0 {
		return
	}
	p, c := b.peer, m.Charge
	actual := sentAt(m.Price, Month(p.Tx), parts)
	countForBearer(p, m.Api.Bearer, actual)
	if c == nil { // store format 1 charged it, and only to the day
		b.spend(parts, append(b.ofMonth(true), b.ofLifetime(true))...)
		countForNumber(p, actual)
		return
	}
	c.Parts -= parts
	if c.Month != actual.Month || c.Price.GetAmount() != m.Price.GetAmount() || c.Price.GetCurrency() != actual.Currency {
		countForNumber(p, sentAt(c.Price, c.Month, -parts))
		countForNumber(p, actual)
	}
}

// MaybeSent counts parts of which it is open whether they went out. They are paid for beside the message, which may go again.
func (b Budgets) MaybeSent(m *record.Message, parts int64) {
	b.spend(parts, b.all(true)...)
	u := sentAt(m.Price, Month(b.peer.Tx), parts)
	u.Sent, u.Uncertain = 0, parts
	countForBearer(b.peer, m.Api.Bearer, u)
	countForNumber(b.peer, u)
}

func receivedBy(tx *store.Tx, bearer *route.Bearer, parts int) *record.Usage {
	return &record.Usage{Month: Month(tx), Currency: bearer.Currency, Received: int64(parts), Cost: int64(parts) * bearer.InboundPrice}
}

// Received counts parts from the number. A carrier takes them from the SIM's allowance too.
func (b Budgets) Received(bearer *route.Bearer, parts int) {
	u := receivedBy(b.peer.Tx, bearer, parts)
	b.spend(u.Received, b.ofLifetime(true))
	countForBearer(b.peer, bearer.Name, u)
	countForNumber(b.peer, u)
}

// ReceivedFromStranger counts parts for their bearer alone.
func (b Budgets) ReceivedFromStranger(bearer *route.Bearer, parts int) {
	countForBearer(b.peer, bearer.Name, receivedBy(b.peer.Tx, bearer, parts))
}

// OfferHeld has the budgets look again at the messages that a number's monthly or lifetime budget holds.
func OfferHeld(tx *store.Tx, number string) { offer(tx, number, math.MaxInt32) }

func offer(tx *store.Tx, holder string, limit int) {
	for _, m := range tx.Messages.HeldBy(holder, limit) {
		m.Due = tx.After(0)
		tx.Messages.Put(m)
	}
}
