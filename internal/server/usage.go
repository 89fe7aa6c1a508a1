package server

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// A page by label reads every number, so pages of usage are larger than others.
	defaultUsagePage, maxUsagePage = 1000, 10_000
	// numbersPerView keeps each snapshot short, and its records few.
	numbersPerView = 1000
	// maxLifetimeCount is the bound of the budgets' settings.
	maxLifetimeCount = 1 << 30
)

// usageQuery is a ListUsageRequest that has been checked.
type usageQuery struct {
	label, device string
	first, last   int64
	// thisMonth takes the place of first and last.
	thisMonth bool
	size      int
	sums      *usageSums
}

func newUsageQuery(req *pb.ListUsageRequest) (*usageQuery, error) {
	by := req.Group
	if req.Device != "" {
		by = cmp.Or(by, pb.UsageGroup_USAGE_GROUP_DEVICE)
	}
	first, firstErr := parseMonth(req.FirstMonth, 0)
	last, lastErr := parseMonth(req.LastMonth, math.MaxInt64)
	after, tokenErr := parseUsageToken(req.PageToken)
	switch err := cmp.Or(firstErr, lastErr, tokenErr); {
	case err != nil:
		return nil, err
	case pb.UsageGroup_name[int32(by)] == "":
		return nil, refusal.Invalid("there is no group %d", by)
	case (by == pb.UsageGroup_USAGE_GROUP_LABEL) != (req.Label != ""):
		return nil, refusal.Invalid("label and USAGE_GROUP_LABEL go together")
	case req.Device != "" && by != pb.UsageGroup_USAGE_GROUP_DEVICE:
		return nil, refusal.Invalid("one device's usage cannot be divided by bearer or label")
	case first > last:
		return nil, refusal.Invalid("the first month, %s, is after the last, %s", req.FirstMonth, req.LastMonth)
	}
	q := &usageQuery{label: req.Label, device: req.Device, first: first, last: last}
	q.size = min(cmp.Or(max(int(req.PageSize), 0), defaultUsagePage), maxUsagePage)
	q.sums = newUsageSums(by, after, q.size+1)
	q.thisMonth = q.byNumber() && req.Device+req.FirstMonth+req.LastMonth == ""
	return q, nil
}

func (q *usageQuery) byNumber() bool {
	return q.sums.by == pb.UsageGroup_USAGE_GROUP_LABEL || q.sums.by == pb.UsageGroup_USAGE_GROUP_DEVICE
}

func parseMonth(text string, unset int64) (int64, error) {
	if text == "" {
		return unset, nil
	}
	t, err := time.Parse("2006-01", text)
	if err != nil {
		return 0, refusal.Invalid("%q is not a month such as 2026-03", text)
	}
	return peer.MonthOf(t), nil
}

func parseUsageToken(token string) (usageGroup, error) {
	if token == "" {
		return usageGroup{}, nil
	}
	digits, name, found := strings.Cut(token, ":")
	month, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || !found || name != store.Text(name) {
		return usageGroup{}, refusal.Invalid("page_token %q is not one that this list gave", token)
	}
	return usageGroup{month, name}, nil
}

// ListUsage implements the API. It reads in many short snapshots, and never through the writer.
func (s *Server) ListUsage(ctx context.Context, req *pb.ListUsageRequest) (*pb.ListUsageResponse, error) {
	q, err := newUsageQuery(req)
	if err != nil {
		return nil, err
	}
	var months []int64
	err = s.store.View(ctx, func(tx *store.Tx) error {
		switch {
		case !q.byNumber():
			q.sums.addBearers(peer.BearerUsage(tx), q.first, q.last)
		case q.device != "":
			return s.addDeviceUsage(tx, q)
		default:
			months = q.months(tx)
		}
		return nil
	})
	for _, month := range months {
		if err == nil && !q.sums.full() {
			err = s.addNumbersUsage(ctx, q, month)
		}
	}
	if err != nil {
		return nil, err
	}
	r := q.page()
	if q.sums.by == pb.UsageGroup_USAGE_GROUP_DEVICE {
		err = s.addLifetimes(ctx, r.Usage)
	}
	return r, err
}

// months returns those of the query's months that can have usage, from that of the page token on.
func (q *usageQuery) months(tx *store.Tx) []int64 {
	if q.thisMonth {
		return []int64{cmp.Or(q.sums.after.month, peer.Month(tx))}
	}
	used := map[int64]bool{peer.Month(tx): true}
	for _, u := range peer.BearerUsage(tx) {
		used[u.Month] = true
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(used)), func(month int64) bool {
		return month < max(q.first, q.sums.after.month) || month > q.last
	})
}

func (s *Server) addDeviceUsage(tx *store.Tx, q *usageQuery) error {
	p, err := s.peerOf(tx, q.device)
	if err != nil {
		return err
	}
	for _, month := range q.months(tx) {
		for _, u := range peer.NumberUsage(tx, month, []*record.Peer{p.Record()}) {
			q.sums.add(u.Number, u)
		}
	}
	return nil
}

// addNumbersUsage adds a month of all numbers, or by device of as many as fill the page.
func (s *Server) addNumbersUsage(ctx context.Context, q *usageQuery, month int64) (err error) {
	byDevice := q.sums.by == pb.UsageGroup_USAGE_GROUP_DEVICE
	var after string
	if byDevice && month == q.sums.after.month {
		after = q.sums.after.name
	}
	for more := true; more && err == nil; {
		err = s.store.View(ctx, func(tx *store.Tx) error {
			numbers := tx.Peers.After(after, numbersPerView)
			q.addNumbers(tx, peer.NumberUsage(tx, month, numbers))
			more = len(numbers) == numbersPerView && (!byDevice || !q.sums.full())
			if more {
				after = numbers[len(numbers)-1].Number
			}
			return ctx.Err()
		})
	}
	return err
}

func (q *usageQuery) addNumbers(tx *store.Tx, usage []*record.Usage) {
	if q.label == "" {
		for _, u := range usage {
			q.sums.add(u.Number, u)
		}
		return
	}
	labelOf := func(u *record.Usage) string { return tx.Devices.Get(u.Endpoint).GetApi().GetLabels()[q.label] }
	store.PrefetchEach(tx, usage, func(u *record.Usage) { labelOf(u) })
	for _, u := range usage {
		q.sums.add(labelOf(u), u)
	}
}

func (q *usageQuery) page() *pb.ListUsageResponse {
	r, bytes := &pb.ListUsageResponse{}, 0
	order := q.sums.order()
	for i, g := range order {
		if i == q.size || bytes > maxPageBytes {
			r.NextPageToken = fmt.Sprintf("%d:%s", order[i-1].month, order[i-1].name)
			break
		}
		for _, row := range q.sums.rows(g) {
			r.Usage = append(r.Usage, row)
			bytes += proto.Size(row)
		}
	}
	return r
}

func (s *Server) addLifetimes(ctx context.Context, rows []*pb.Usage) error {
	return s.store.View(ctx, func(tx *store.Tx) error {
		store.PrefetchEach(tx, rows, func(row *pb.Usage) { peer.LifetimeUsed(tx, row.Number) })
		for _, row := range rows {
			row.LifetimeUsed = new(peer.LifetimeUsed(tx, row.Number))
		}
		return nil
	})
}

func (s *Server) monthStatus(tx *store.Tx) *pb.MonthStatus {
	month, usage := peer.Month(tx), peer.BearerUsage(tx)
	sum := func(by pb.UsageGroup) []*pb.Usage {
		sums := newUsageSums(by, usageGroup{}, 0)
		sums.addBearers(usage, month, month)
		return sums.rows(sums.order()...)
	}
	return &pb.MonthStatus{
		Month: formatMonth(month), Used: peer.MonthUsed(tx), Limit: int64(s.settings.Load().BudgetMonthTotal),
		Bearers: sum(pb.UsageGroup_USAGE_GROUP_BEARER), Totals: sum(pb.UsageGroup_USAGE_GROUP_UNSPECIFIED),
	}
}

// peerOf returns the number that an endpoint name or a number stands for.
func (s *Server) peerOf(tx *store.Tx, device string) (*peer.Peer, error) {
	d, number, err := s.engine.Find(tx, device)
	if err != nil {
		return nil, err
	}
	if number == "" {
		return nil, refusal.Invalid("device %q has no number, and SMS are counted by number", device)
	}
	return &peer.Peer{Tx: tx, Routes: s.routes, Settings: s.settings.Load(), Number: number, Device: d.GetApi()}, nil
}

// GetLifetimeUsage implements the API.
func (s *Server) GetLifetimeUsage(ctx context.Context, req *pb.GetLifetimeUsageRequest) (*pb.GetLifetimeUsageResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetLifetimeUsageResponse, error) {
		p, err := s.peerOf(tx, req.Device)
		if err != nil {
			return nil, err
		}
		return &pb.GetLifetimeUsageResponse{Usage: p.Budgets().Lifetime()}, nil
	})
}

// SetLifetimeUsage implements the API.
func (s *Server) SetLifetimeUsage(_ context.Context, req *pb.SetLifetimeUsageRequest) (*pb.SetLifetimeUsageResponse, error) {
	if req.Used == nil || *req.Used < -maxLifetimeCount || *req.Used > maxLifetimeCount {
		return nil, refusal.Invalid("used must be given, and be from %d to %d", -maxLifetimeCount, maxLifetimeCount)
	}
	return update(s, func(tx *store.Tx) (*pb.SetLifetimeUsageResponse, error) {
		p, err := s.peerOf(tx, req.Device)
		if err != nil {
			return nil, err
		}
		p.Budgets().SetLifetime(*req.Used)
		return &pb.SetLifetimeUsageResponse{Usage: p.Budgets().Lifetime()}, nil
	})
}
