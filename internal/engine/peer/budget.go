package peer

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// lowPercent is the use of a monthly or lifetime budget that raises a notice.
const lowPercent = 80

// Budgets are the budgets that an SMS to one number draws on.
type Budgets struct{ peer *Peer }

// Budgets returns the number's budgets.
func (p *Peer) Budgets() Budgets { return Budgets{p} }

// Today returns the number of the budgets' day.
func Today(tx *store.Tx) int64 {
	number, _ := tx.Day()
	return number
}

// Tomorrow returns when the daily budgets begin anew.
func Tomorrow(tx *store.Tx) int64 {
	_, end := tx.Day()
	return end
}

// A period is the time that a budget covers.
type period int

const (
	daily period = iota
	monthly
	lifelong
)

// allowance is one budget: a limit on a period's SMS, with its use.
type allowance struct {
	// setting and scope name it in an error.
	setting, scope string
	period         period
	limit          int
	spending       *record.Spending
	// holder is the held_by of a message that it holds.
	holder string
}

// toNumber is the scope of a day's or a month's budget for one number.
const toNumber = "to that number"

// heldByTotal is the holder for budget_month_total.
const heldByTotal = "all"

// String names the budget, as in "today's 200 to that number".
func (a allowance) String() string {
	return fmt.Sprintf("%s %d %s", [...]string{"today's", "this month's", "the lifetime's"}[a.period], a.limit, a.scope)
}

// current returns the number of the period that it is now.
func (p period) current(tx *store.Tx) int64 {
	switch p {
	case daily:
		return Today(tx)
	case monthly:
		return Month(tx)
	}
	return 0
}

// end returns when the current period ends, or 0 if it never does.
func (p period) end(tx *store.Tx) int64 {
	switch p {
	case daily:
		return Tomorrow(tx)
	case monthly:
		now := tx.Wall(tx.After(0)).UTC()
		return tx.After(time.Date(now.Year(), now.Month()+1, 1, 0, 0, 0, 0, time.UTC).Sub(now))
	}
	return 0
}

// over reports whether a spending is of an earlier period. A clock that is set back starts no new month.
func (p period) over(tx *store.Tx, s *record.Spending) bool {
	if p == daily {
		return s.GetDay() != Today(tx)
	}
	return s.GetDay() < p.current(tx)
}

func (p period) used(tx *store.Tx, s *record.Spending) int64 {
	if p.over(tx, s) {
		return 0
	}
	return s.GetUsed()
}

// roll brings a budget's record up to date. A longer budget raises its notices anew for another limit.
func (a allowance) roll(tx *store.Tx) {
	s := a.spending
	if a.period.over(tx, s) {
		s.Reset()
	}
	s.Day = a.period.current(tx)
	if s.NoticedLimit != 0 && s.NoticedLimit != int64(a.limit) {
		s.Noticed, s.NoticedLow = false, false
		s.NoticedLimit = 0
	}
}

// ofDay returns the daily budgets. Only with edit may their spending be changed.
func (b Budgets) ofDay(edit bool) []allowance {
	meta, own := b.records(edit)
	set := b.peer.Settings
	budgets := []allowance{
		{"budget_total", "in all", daily, set.BudgetTotal, meta.Spending, ""},
		{"budget_per_number", toNumber, daily, set.BudgetPerNumber, own.Spending, ""},
	}
	for prefix, limit := range set.BudgetPerPrefix {
		if !settings.HasPrefix(b.peer.Number, prefix) {
			continue
		}
		if edit && meta.PrefixSpending == nil {
			meta.PrefixSpending = map[string]*record.Spending{}
		}
		if edit && meta.PrefixSpending[prefix] == nil {
			meta.PrefixSpending[prefix] = &record.Spending{}
		}
		budgets = append(budgets, allowance{"budget_per_prefix", "to " + prefix, daily, limit, meta.PrefixSpending[prefix], ""})
	}
	return budgets
}

// ofMonth is ofDay for the monthly budgets.
func (b Budgets) ofMonth(edit bool) []allowance {
	meta, own := b.records(edit)
	if edit && meta.MonthSpending == nil {
		meta.MonthSpending = &record.Spending{}
	}
	if edit && own.MonthSpending == nil {
		own.MonthSpending = &record.Spending{}
	}
	set := b.peer.Settings
	return []allowance{
		{"budget_month_per_number", toNumber, monthly, set.BudgetMonthPerNumber, own.MonthSpending, b.peer.Number},
		{"budget_month_total", "in all", monthly, set.BudgetMonthTotal, meta.MonthSpending, heldByTotal},
	}
}

// ofLifetime is ofDay for the SIM's budget.
func (b Budgets) ofLifetime(edit bool) allowance {
	own, iccid := b.peer.Record(), b.peer.Device.GetIccid()
	spending := lifetimeSpending(own, iccid)
	if edit {
		if spending == nil {
			spending = &record.Spending{}
		}
		own = b.peer.Edit()
		own.LifetimeSpending, own.Iccid = spending, cmp.Or(iccid, own.Iccid)
	}
	return allowance{"budget_lifetime", "for that SIM", lifelong, b.peer.Settings.BudgetLifetime, spending, b.peer.Number}
}

// lifetimeSpending returns that of the SIM with an ICCID. It is nil if the number has had another SIM so far.
func lifetimeSpending(own *record.Peer, iccid string) *record.Spending {
	if iccid != "" && own.GetIccid() != "" && !inventory.SameSIM(iccid, own.Iccid) {
		return nil
	}
	return own.GetLifetimeSpending()
}

func (b Budgets) records(edit bool) (*record.Meta, *record.Peer) {
	if edit {
		return b.peer.Tx.EditMeta(), b.peer.Edit()
	}
	return b.peer.Tx.Meta(), b.peer.Record()
}

// all returns every budget. The longest come first, since a message must wait for those.
func (b Budgets) all(edit bool) []allowance {
	return slices.Concat([]allowance{b.ofLifetime(edit)}, b.ofMonth(edit), b.ofDay(edit))
}

// short returns the first of some budgets that cannot pay for n SMS.
func (b Budgets) short(budgets []allowance, n int) (allowance, error) {
	for _, a := range budgets {
		if a.limit == 0 {
			continue
		}
		if left := int64(a.limit) - a.period.used(b.peer.Tx, a.spending); left < int64(n) {
			return a, refusal.New(pb.Reason_REASON_BUDGET_SPENT, "this takes %d SMS to %s, and %d of %v are left (%s)",
				n, b.peer.Number, max(left, 0), a, a.setting)
		}
	}
	return allowance{}, nil
}

// shortfall is the refusal of work that a budget cannot cover. It undoes its
// transaction, so the caller passes it to NoticeShortfall in another.
type shortfall struct {
	error
	number string
	cost   int
}

func (s shortfall) Unwrap() error { return s.error }

// Afford refuses work of n SMS that the budgets cannot cover. It changes nothing.
func (b Budgets) Afford(n int) error {
	if _, err := b.short(b.all(false), n); err != nil {
		return shortfall{err, b.peer.Number, n}
	}
	return nil
}

// AffordAlone is Afford for the budgets that no other number shares. If one
// is short, it also returns when that begins anew, which is 0 for never.
func (b Budgets) AffordAlone(n int) (renewal int64, err error) {
	own := slices.DeleteFunc(b.all(false), func(a allowance) bool { return a.period != lifelong && a.scope != toNumber })
	a, err := b.short(own, n)
	if err != nil {
		return a.period.end(b.peer.Tx), err
	}
	return 0, nil
}

// NoticeShortfall raises the one notice for the budget that caused a
// refusal, if one did.
func (e *Env) NoticeShortfall(refused error) {
	if s, ok := errors.AsType[shortfall](refused); ok {
		// The caller has its refusal whether or not this is stored.
		_ = e.Store.Update(func(tx *store.Tx) error {
			_ = e.Peer(tx, s.number).Budgets().Require(s.cost)
			return nil
		})
	}
}

// Require is Afford with the one notice for the budget that is short.
func (b Budgets) Require(n int) error {
	_, err := b.require(b.all(true), n)
	return err
}

func (b Budgets) require(budgets []allowance, n int) (allowance, error) {
	a, err := b.short(budgets, n)
	if err != nil {
		a.roll(b.peer.Tx)
		b.noticeOnce(a, &a.spending.Noticed, pb.NoticeKind_NOTICE_KIND_BUDGET_SPENT, err.Error())
	}
	return a, err
}

func (b Budgets) noticeOnce(a allowance, noticed *bool, kind pb.NoticeKind, detail string) {
	if *noticed {
		return
	}
	*noticed = true
	if a.period != daily {
		a.spending.NoticedLimit = int64(a.limit)
	}
	b.peer.Notice(&pb.Notice{Kind: kind, Detail: detail})
}

// spend counts n SMS, or refunds them if n is negative.
func (b Budgets) spend(n int64, budgets ...allowance) {
	for _, a := range budgets {
		a.roll(b.peer.Tx)
		s, limit := a.spending, int64(a.limit)
		// A SIM that was topped up may have credit, but a refund makes none.
		if s.Used < 0 {
			s.Used += n
		} else {
			s.Used = max(s.Used+n, 0)
		}
		if n <= 0 || a.period == daily || limit == 0 || s.Noticed || s.Used*100 < limit*lowPercent {
			continue
		}
		detail := fmt.Sprintf("%d SMS of %v are spent (%s)", s.Used, a, a.setting)
		if s.Used >= limit {
			b.noticeOnce(a, &s.Noticed, pb.NoticeKind_NOTICE_KIND_BUDGET_SPENT, detail)
		} else {
			b.noticeOnce(a, &s.NoticedLow, pb.NoticeKind_NOTICE_KIND_BUDGET_LOW, detail)
		}
	}
}

// Lifetime returns what the number's SIM has used.
func (b Budgets) Lifetime() *pb.LifetimeUsage {
	a := b.ofLifetime(false)
	return &pb.LifetimeUsage{Number: b.peer.Number, Endpoint: b.peer.Device.GetEndpoint(), Used: a.spending.GetUsed(), Limit: int64(a.limit)}
}

// SetLifetime sets that count, and lets its notices be raised anew.
func (b Budgets) SetLifetime(used int64) {
	a := b.ofLifetime(true)
	a.spending.Reset()
	a.spending.Used = min(used, 0)
	b.spend(max(used, 0), a)
	b.peer.Edit().KeepsCounts = true
	OfferHeld(b.peer.Tx, b.peer.Number)
}

// BudgetStatus returns today's use of the overall budget and of those of the prefixes.
func (e *Env) BudgetStatus(tx *store.Tx) []*pb.BudgetStatus {
	set, meta := e.Settings.Load(), tx.Meta()
	list := []*pb.BudgetStatus{{Used: daily.used(tx, meta.Spending), Limit: int64(set.BudgetTotal)}}
	for _, prefix := range slices.Sorted(maps.Keys(set.BudgetPerPrefix)) {
		list = append(list, &pb.BudgetStatus{Prefix: prefix, Used: daily.used(tx, meta.PrefixSpending[prefix]), Limit: int64(set.BudgetPerPrefix[prefix])})
	}
	return list
}
