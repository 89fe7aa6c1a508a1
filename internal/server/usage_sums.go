package server

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/format/money"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// usageGroup is a bearer, a label's value or a number in one month.
type usageGroup struct {
	month int64
	name  string
}

func (g usageGroup) compare(other usageGroup) int {
	return cmp.Or(cmp.Compare(g.month, other.month), cmp.Compare(g.name, other.name))
}

func formatMonth(month int64) string { return fmt.Sprintf("%04d-%02d", month/100, month%100) }

// usageSums adds usage up by group and currency. It keeps only the first groups after
// a given one, so that a page takes little memory however many groups there are.
type usageSums struct {
	by    pb.UsageGroup
	after usageGroup
	// limit is the number of groups that are wanted, or 0 for all.
	limit  int
	groups map[usageGroup][]*record.Usage
	// last is set once groups have been dropped. It is the last that can still be among those wanted.
	last *usageGroup
}

func newUsageSums(by pb.UsageGroup, after usageGroup, limit int) *usageSums {
	return &usageSums{by: by, after: after, limit: limit, groups: map[usageGroup][]*record.Usage{}}
}

func (s *usageSums) add(name string, u *record.Usage) {
	g := usageGroup{u.Month, name}
	if u.Sent+u.Uncertain+u.Received == 0 || g.compare(s.after) <= 0 || s.last != nil && g.compare(*s.last) > 0 {
		return
	}
	s.groups[g] = peer.AddByCurrency(s.groups[g], u)
	if s.limit > 0 && len(s.groups) > 2*s.limit {
		order := s.order()
		for _, dropped := range order[s.limit:] {
			delete(s.groups, dropped)
		}
		s.last = &order[s.limit-1]
	}
}

// addBearers adds the bearers' usage from the first month to the last.
func (s *usageSums) addBearers(usage []*record.Usage, first, last int64) {
	for _, u := range usage {
		switch {
		case u.Month < first || u.Month > last:
		case s.by == pb.UsageGroup_USAGE_GROUP_BEARER:
			s.add(u.Bearer, u)
		default:
			s.add("", u)
		}
	}
}

func (s *usageSums) full() bool { return len(s.groups) >= s.limit }

func (s *usageSums) order() []usageGroup {
	return slices.SortedFunc(maps.Keys(s.groups), usageGroup.compare)
}

// rows returns the sums of some groups as the API has them.
func (s *usageSums) rows(groups ...usageGroup) (rows []*pb.Usage) {
	for _, g := range groups {
		sums := s.groups[g]
		slices.SortFunc(sums, func(a, b *record.Usage) int { return cmp.Compare(a.Currency, b.Currency) })
		for _, u := range sums {
			row := &pb.Usage{
				Month: formatMonth(g.month), Sent: u.Sent, Uncertain: u.Uncertain, Received: u.Received, Cost: money.Format(u.Cost), Currency: u.Currency,
			}
			switch s.by {
			case pb.UsageGroup_USAGE_GROUP_BEARER:
				row.Bearer = g.name
			case pb.UsageGroup_USAGE_GROUP_LABEL:
				row.LabelValue = g.name
			case pb.UsageGroup_USAGE_GROUP_DEVICE:
				row.Number, row.Endpoint = g.name, u.Endpoint
			}
			rows = append(rows, row)
		}
	}
	return rows
}
