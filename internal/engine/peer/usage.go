package peer

import (
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// Usage is counted in the records that each SMS writes anyway: its number's and its hour's.
// It moves to the table `usage` when the number begins another month, or the hour is removed.

// MonthOf returns the UTC month of a time, as in 202612.
func MonthOf(t time.Time) int64 {
	year, month, _ := t.UTC().Date()
	return int64(year)*100 + int64(month)
}

// Month returns the wall clock's month.
func Month(tx *store.Tx) int64 { return MonthOf(tx.Wall(tx.After(0))) }

// addUsage adds counts to a sum, or takes negative ones from it. The later device's name stays.
func addUsage(sum, u *record.Usage) {
	sum.Sent = max(sum.Sent+u.Sent, 0)
	sum.Uncertain += u.Uncertain
	sum.Received += u.Received
	sum.Cost = max(sum.Cost+u.Cost, 0)
	sum.Endpoint = cmp.Or(u.Endpoint, sum.Endpoint)
}

// AddByCurrency adds counts to the entry of their currency in one month's list.
func AddByCurrency(list []*record.Usage, u *record.Usage) []*record.Usage {
	i := slices.IndexFunc(list, func(sum *record.Usage) bool { return sum.Currency == u.Currency })
	if i < 0 {
		i = len(list)
		list = append(list, &record.Usage{Month: u.Month, Currency: u.Currency})
	}
	addUsage(list[i], u)
	return list
}

func countForBearer(p *Peer, bearer string, u *record.Usage) {
	t := p.Traffic(bearer)
	t.Usage = AddByCurrency(t.Usage, u)
}

func countForNumber(p *Peer, u *record.Usage) {
	own, month := p.Edit(), Month(p.Tx)
	own.KeepsCounts = own.KeepsCounts || p.Device != nil
	var past []*record.Usage
	if len(own.Usage) > 0 && own.Usage[0].Month != month {
		past, own.Usage = own.Usage, nil
	}
	if u.Month == month {
		own.Usage = AddByCurrency(own.Usage, u)
		for _, sum := range own.Usage {
			sum.Endpoint = cmp.Or(p.Device.GetEndpoint(), sum.Endpoint)
		}
	} else {
		past = append(past, u)
	}
	if !own.KeepsCounts {
		return
	}
	for _, old := range past {
		old.Number = p.Number
		archive(p.Tx, old)
	}
}

func archive(tx *store.Tx, u *record.Usage) {
	sum := tx.Usage.Get(store.UsageKey(u))
	if sum == nil {
		sum = &record.Usage{Month: u.Month, Currency: u.Currency, Number: u.Number, Bearer: u.Bearer}
	}
	addUsage(sum, u)
	tx.Usage.Put(sum)
}

// usageOf returns an hour's usage. Store format 1 counted SMS, but no cost.
func usageOf(t *record.Traffic) []*record.Usage {
	if t.CountsUsage {
		return t.Usage
	}
	return []*record.Usage{{Month: MonthOf(time.Unix(0, t.Hour)), Sent: t.Sent, Received: t.Received}}
}

// namedUsageOf returns a copy of an hour's usage that names the bearer.
func namedUsageOf(t *record.Traffic) (list []*record.Usage) {
	for _, u := range usageOf(t) {
		u = proto.CloneOf(u)
		u.Bearer = t.Bearer
		list = append(list, u)
	}
	return list
}

// BearerUsage returns the usage of all bearers in all months, in pieces that are still to be added up.
func BearerUsage(tx *store.Tx) []*record.Usage {
	list := tx.Usage.OfBearers()
	for _, t := range tx.Traffic.All() {
		list = append(list, namedUsageOf(t)...)
	}
	return list
}

// NumberUsage is BearerUsage for one month of some numbers, which follow one another in their table.
func NumberUsage(tx *store.Tx, month int64, numbers []*record.Peer) []*record.Usage {
	if len(numbers) == 0 {
		return nil
	}
	list := tx.Usage.OfNumbers(month, numbers[0].Number, numbers[len(numbers)-1].Number)
	for _, own := range numbers {
		for _, u := range own.Usage {
			if own.KeepsCounts && u.Month == month {
				u = proto.CloneOf(u)
				u.Number = own.Number
				list = append(list, u)
			}
		}
	}
	return list
}

// LifetimeUsed returns what the SIM of a number has used.
func LifetimeUsed(tx *store.Tx, number string) int64 {
	return lifetimeSpending(tx.Peers.Get(number), tx.Devices.ByNumber(number).GetApi().GetIccid()).GetUsed()
}

// MonthUsed returns what has been spent of budget_month_total.
func MonthUsed(tx *store.Tx) int64 { return monthly.used(tx, tx.Meta().MonthSpending) }

// onlyCounts returns what stays of a silent number's record. It has no timer.
func onlyCounts(r *record.Peer) *record.Peer {
	return &record.Peer{
		Number: r.Number, MessageId: r.MessageId, Reference: r.Reference, Spending: &record.Spending{},
		MonthSpending: r.MonthSpending, LifetimeSpending: r.LifetimeSpending, Iccid: r.Iccid, Usage: r.Usage, KeepsCounts: true,
	}
}
