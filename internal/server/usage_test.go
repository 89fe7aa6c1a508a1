package server_test

import (
	"database/sql"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	byBearer = pb.UsageGroup_USAGE_GROUP_BEARER
	byLabel  = pb.UsageGroup_USAGE_GROUP_LABEL
	byDevice = pb.UsageGroup_USAGE_GROUP_DEVICE
)

// inStore runs a transaction on the store while the gateway is stopped.
func inStore(t *testing.T, r *rig.Rig, fn func(*store.Tx)) {
	r.Stop()
	s, err := store.Open(t.Context(), r.Config.Store, nil)
	r.Must(err)
	r.Must(errors.Join(s.Update(func(tx *store.Tx) error {
		fn(tx)
		return nil
	}), s.Close()))
	r.Start()
}

func eachUsage(t *testing.T, r *rig.Rig, req *pb.ListUsageRequest, visit func(*pb.Usage)) {
	for more := true; more; more = req.PageToken != "" {
		page, err := r.ListUsage(t.Context(), req)
		r.Must(err)
		for _, u := range page.Usage {
			visit(u)
		}
		req.PageToken = page.NextPageToken
	}
}

// hasUsage checks the rows of a list, each as "month group sent/uncertain/received cost", on pages of one group.
func hasUsage(t *testing.T, r *rig.Rig, req *pb.ListUsageRequest, want ...string) {
	t.Helper()
	rig.Pass(0)
	var got []string
	req.PageSize = 1
	eachUsage(t, r, req, func(u *pb.Usage) {
		row := fmt.Sprintf("%s %s %d/%d/%d %s%s", u.Month, u.Bearer+u.LabelValue+u.Endpoint, u.Sent, u.Uncertain, u.Received, u.Cost, u.Currency)
		got = append(got, strings.Join(strings.Fields(row), " "))
	})
	same(t, "usage", strings.Join(got, "; "), strings.Join(want, "; "))
}

func priced(t *testing.T) rig.Config {
	return rig.Config{
		Store:   filepath.Join(t.TempDir(), "s.db"),
		Bearers: []route.Bearer{{Name: "a", Sender: rig.Number, Price: 100_000, InboundPrice: 7_500, Currency: "EUR"}},
	}
}

func TestUsageOutlastsRetentionAndKeepsItsPrices(t *testing.T) {
	rig.Test(t, priced(t), func(t *testing.T, r *rig.Rig) {
		r.Provision(
			&pb.Device{Endpoint: "m1", Number: nth(1), Labels: map[string]string{"site": "north"}},
			&pb.Device{Endpoint: "m2", Number: nth(2), Labels: map[string]string{"site": "north"}},
			&pb.Device{Endpoint: "m3", Number: nth(3)})
		r.Do(textOf(nth(1), 3))
		r.Do(textOf(nth(2), 1))
		r.Peer(nth(3)).SendSMS(rig.TextPart(strings.Repeat("x", 200)))
		r.Peer(nth(4)).SendSMS(rig.TextPart("a stranger"))
		rig.Pass(31 * day)
		r.Config.Bearers[0].Price = 250_000
		r.Restart()
		r.Do(textOf(nth(1), 1))
		rig.Pass(time.Minute)
		r.Config.Bearers[0].Currency = "USD"
		r.Restart()
		r.Do(textOf(nth(1), 2))
		for range 2 {
			hasUsage(t, r, &pb.ListUsageRequest{}, "2000-01 4/0/3 0.4225EUR", "2000-02 1/0/0 0.25EUR", "2000-02 2/0/0 0.50USD")
			hasUsage(t, r, &pb.ListUsageRequest{Group: byBearer, LastMonth: "2000-01"}, "2000-01 a 4/0/3 0.4225EUR")
			hasUsage(t, r, &pb.ListUsageRequest{Group: byDevice}, "2000-02 m1 1/0/0 0.25EUR", "2000-02 m1 2/0/0 0.50USD")
			hasUsage(t, r, &pb.ListUsageRequest{Group: byDevice, FirstMonth: "1999-12"}, "2000-01 m1 3/0/0 0.30EUR", "2000-01 m2 1/0/0 0.10EUR",
				"2000-01 m3 0/0/2 0.015EUR", "2000-02 m1 1/0/0 0.25EUR", "2000-02 m1 2/0/0 0.50USD")
			hasUsage(t, r, &pb.ListUsageRequest{Group: byLabel, Label: "site", LastMonth: "2000-01"}, "2000-01 0/0/2 0.015EUR", "2000-01 north 4/0/0 0.40EUR")
			hasUsage(t, r, &pb.ListUsageRequest{Device: "m2"}, "2000-01 m2 1/0/0 0.10EUR")
			rig.Pass(12 * day)
		}
	})
}

func TestUsageFollowsWhatBecameOfEachSend(t *testing.T) {
	c := priced(t)
	c.Bearers = append(c.Bearers, route.Bearer{Name: "b", Sender: rig.Number + "0", Priority: 1, Price: 1_000_000, Currency: "EUR"})
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "m", Number: number})
		r.Peer(number)
		for _, outcome := range []modem.Outcome{modem.Rejected, modem.Unknown} {
			r.Bearers["a"].FailSends(&modem.SendError{Outcome: outcome, Err: errors.New("no")})
			r.Do(textOf(number, 3))
			rig.Pass(time.Minute)
		}
		hasUsage(t, r, &pb.ListUsageRequest{Device: "m"}, "2000-01 m 0/1/0 0.10EUR")

		// This one waits into the next month, and then takes the dearer bearer.
		r.Bearers["a"].SetDown("cut")
		r.Bearers["b"].SetDown("cut")
		r.Provision(&pb.Device{Endpoint: "n", Number: nth(1)})
		r.Do(lasting(textOf(nth(1), 2)))
		hasUsage(t, r, &pb.ListUsageRequest{}, "2000-01 0/1/0 0.10EUR")
		rig.Pass(31 * day)
		r.Bearers["b"].SetDown("")
		hasUsage(t, r, &pb.ListUsageRequest{Group: byDevice, FirstMonth: "2000-01"}, "2000-01 m 0/1/0 0.10EUR", "2000-02 n 2/0/0 2.00EUR")
		hasUsage(t, r, &pb.ListUsageRequest{Group: byBearer}, "2000-01 a 0/1/0 0.10EUR", "2000-02 b 2/0/0 2.00EUR")
		same(t, "lifetime", lifetime(t, r, "m"), 1)
		same(t, "lifetime", lifetime(t, r, "n"), 2)
	})
}

func TestSendersWhoAreOnlyAllowedLeaveNoCounts(t *testing.T) {
	c := priced(t)
	c.Settings = func(s *settings.Settings) { s.Allow = []string{"*"} }
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		for i := range 20 {
			r.Peer(nth(i)).SendSMS(rig.TextPart("hello"))
		}
		r.Do(textOf(nth(7), 1))
		rig.Pass(12 * day)
		hasUsage(t, r, &pb.ListUsageRequest{}, "2000-01 1/0/20 0.25EUR")
		hasUsage(t, r, &pb.ListUsageRequest{Group: byDevice}, "2000-01 1/0/1 0.1075EUR")
		inStore(t, r, func(tx *store.Tx) {
			same(t, "records of numbers", len(tx.Peers.All()), 1)
			same(t, "rows of usage", len(tx.Usage.All()), 1)
		})
	})
}

func TestCountingCostsNoRowWrite(t *testing.T) {
	c := priced(t)
	c.Settings = func(s *settings.Settings) { s.BudgetLifetime, s.BudgetMonthTotal = 250, 250 }
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		r.Peer(number)
		r.Do(textOf(number, 1))
		rig.Pass(time.Minute)
		query := func(text string) (n int) {
			r.Stop()
			defer r.Start()
			db, err := sql.Open("sqlite", r.Config.Store)
			r.Must(err)
			r.Must(errors.Join(db.QueryRowContext(t.Context(), text).Scan(&n), db.Close()))
			return n
		}
		script := "CREATE TABLE writes (n);"
		for i, event := range []string{"INSERT ON peers", "UPDATE ON peers", "INSERT ON usage", "UPDATE ON usage"} {
			script += fmt.Sprintf("CREATE TRIGGER t%d AFTER %s BEGIN INSERT INTO writes VALUES (1); END;", i, event)
		}
		query(script + "SELECT 0")
		for range 10 {
			r.Do(textOf(number, 1))
			rig.Pass(time.Minute)
		}
		r.Cost(11)
		same(t, "writes, which the daily budget alone would take", query("SELECT COUNT(*) FROM writes"), 10)
	})
}

func TestUsageTakesOverTheTrafficOfFormat1(t *testing.T) {
	rig.Test(t, priced(t), func(t *testing.T, r *rig.Rig) {
		inStore(t, r, func(tx *store.Tx) {
			for _, hour := range []time.Time{time.Now().Add(-time.Hour), time.Now()} {
				tx.Traffic.Put(&record.Traffic{Key: fmt.Sprint(hour.Unix(), " a"), Hour: hour.UnixNano(), Bearer: "a", Sent: 5, Received: 2, Due: tx.After(day)})
			}
		})
		r.Do(textOf(number, 1))
		for range 2 {
			hasUsage(t, r, &pb.ListUsageRequest{}, "1999-12 5/0/2 0.00", "2000-01 5/0/2 0.00", "2000-01 1/0/0 0.10EUR")
			rig.Pass(2 * day)
		}
	})
}

func TestUsageOfALargeFleetAddsUp(t *testing.T) {
	size, sites := testenv.Scale(2100, 1_000_000), 700
	r := rig.New(t, priced(t))
	var month int64
	for from := 0; from < size; from += 20_000 {
		inStore(t, r, func(tx *store.Tx) {
			month = peer.Month(tx)
			for i := from; i < min(from+20_000, size); i++ {
				d := &pb.Device{Endpoint: fmt.Sprintf("m%07d", i), Number: nth(i), Labels: map[string]string{"site": fmt.Sprint(i % sites)}}
				tx.Devices.Put(&record.Device{Api: d})
				tx.Peers.Put(&record.Peer{
					Number: d.Number, Spending: &record.Spending{}, KeepsCounts: true, Usage: []*record.Usage{{Month: month, Sent: 3, Endpoint: d.Endpoint}},
				})
			}
		})
	}
	name := fmt.Sprintf("%d-%02d", month/100, month%100)
	for want, req := range map[int]*pb.ListUsageRequest{
		size:  {Group: byDevice, FirstMonth: name, PageSize: int32(testenv.Scale(900, 10_000))},
		sites: {Group: byLabel, Label: "site", FirstMonth: name, PageSize: int32(testenv.Scale(200, 10_000))},
	} {
		seen, sent, start := map[string]bool{}, 0, time.Now()
		eachUsage(t, r, req, func(u *pb.Usage) {
			seen[u.Number+u.LabelValue] = true
			sent += int(u.Sent)
		})
		t.Logf("%v took %v", req.Group, time.Since(start))
		same(t, "rows", len(seen), want)
		same(t, "sent", sent, 3*size)
	}
}

func TestFaultyUsageRequestsAreRefused(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "udp-only"})
		for text, req := range map[string]*pb.ListUsageRequest{
			`"2026-13" is not a month`: {FirstMonth: "2026-13"},
			"is after the last":        {FirstMonth: "2026-02", LastMonth: "2026-01"},
			"go together":              {Group: byLabel},
			"no group 9":               {Group: 9},
			"cannot be divided":        {Group: byBearer, Device: number},
			"page_token":               {PageToken: "1:\x00"},
			"has no number":            {Device: "udp-only"},
		} {
			_, err := r.ListUsage(t.Context(), req)
			names(t, fmt.Sprint(err), text)
		}
		_, err := r.SetLifetimeUsage(t.Context(), &pb.SetLifetimeUsageRequest{Device: number})
		names(t, fmt.Sprint(err), "used must be given")
	})
}
