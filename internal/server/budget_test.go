package server_test

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const spent = pb.Reason_REASON_BUDGET_SPENT

// budgetNotices returns the kinds and settings of the new notices about budgets.
func budgetNotices(r *rig.Rig) string {
	var found []string
	for _, n := range rig.Pick(r.Events(), (*pb.Event).GetNotice) {
		if kind, ok := strings.CutPrefix(n.Kind.String(), "NOTICE_KIND_BUDGET_"); ok {
			found = append(found, kind+" "+n.Detail[strings.LastIndex(n.Detail, "("):])
		}
	}
	return strings.Join(found, ", ")
}

func lifetime(t *testing.T, r *rig.Rig, device string) int64 {
	rig.Pass(0)
	got, err := r.GetLifetimeUsage(t.Context(), &pb.GetLifetimeUsageRequest{Device: device})
	r.Must(err)
	return got.Usage.Used
}

func setLifetime(t *testing.T, r *rig.Rig, used int64) {
	_, err := r.SetLifetimeUsage(t.Context(), &pb.SetLifetimeUsageRequest{Device: number, Used: &used})
	r.Must(err)
}

func lasting(spec *pb.OperationSpec) *pb.OperationSpec {
	spec.Timeout = durationpb.New(100 * day)
	return spec
}

func budgeted(t *testing.T, change func(*settings.Settings), test func(t *testing.T, r *rig.Rig, p *rig.Peer)) {
	rig.Test(t, rig.Config{Settings: change, Store: filepath.Join(t.TempDir(), "s.db")}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number, Iccid: "8988280666000000001"})
		test(t, r, r.Peer(number))
	})
}

func TestLongerBudgetsRaiseEachNoticeOnce(t *testing.T) {
	for setting, change := range map[string]func(*settings.Settings){
		"budget_month_per_number": func(s *settings.Settings) { s.BudgetMonthPerNumber = 10 },
		"budget_month_total":      func(s *settings.Settings) { s.BudgetMonthTotal = 10 },
		"budget_lifetime":         func(s *settings.Settings) { s.BudgetLifetime = 10 },
	} {
		t.Run(setting, func(t *testing.T) {
			budgeted(t, change, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
				for _, step := range []struct {
					parts  int
					notice string
				}{{7, ""}, {1, "LOW (" + setting + ")"}, {1, ""}, {1, "SPENT (" + setting + ")"}} {
					r.Do(textOf(number, step.parts))
					same(t, "notices", budgetNotices(r), step.notice)
					rig.Pass(day)
					r.Restart()
				}
				rig.Pass(27*day - time.Second)
				r.Refuses(textOf(number, 1), spent, setting)
				same(t, "notices", budgetNotices(r), "")
				rig.Pass(time.Second) // February
				if setting == "budget_lifetime" {
					r.Refuses(textOf(number, 1), spent, setting)
					setLifetime(t, r, 0)
				}
				r.Do(textOf(number, 8))
				same(t, "notices", budgetNotices(r), "LOW ("+setting+")")
				r.Cost(18)
			})
		})
	}
}

func TestLifetimeCountOutlastsRetentionRemovalAndTheClock(t *testing.T) {
	budgeted(t, func(s *settings.Settings) { s.BudgetLifetime = 5 }, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Do(textOf(number, 3))
		p.SendSMS(rig.TextPart("this counts too"))
		same(t, "used", lifetime(t, r, "meter"), 4)
		_, err := r.DeleteDevice(t.Context(), &pb.DeleteDeviceRequest{Device: "meter"})
		r.Must(err)
		rig.Pass(12 * day)
		r.StepClock(800 * day)
		r.Restart()
		r.StepClock(-900 * day)
		r.Provision(&pb.Device{Endpoint: "renamed", Number: number, Iccid: "8988280666000000001"})
		r.Refuses(textOf(number, 2), spent, "1 of the lifetime's 5 for that SIM are left (budget_lifetime)")

		setLifetime(t, r, -3)
		r.Refuses(textOf(number, 9), spent, "8 of the lifetime's 5")
		r.Do(textOf(number, 8))
		same(t, "used after a top-up", lifetime(t, r, number), 5)
	})
}

func TestLifetimeCountOutlastsTheCheckDigitOfItsICCID(t *testing.T) {
	budgeted(t, func(s *settings.Settings) { s.BudgetLifetime = 5 }, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		r.Do(textOf(number, 1))
		for _, step := range []struct {
			iccid string
			used  int64
		}{{"89882806660000000017", 2}, {"8988280666000000001", 3}, {"89882806660000000025", 1}, {"89882806660000000026", 1}} {
			r.Provision(&pb.Device{Endpoint: "meter", Number: number, Iccid: step.iccid})
			r.Do(textOf(number, 1))
			same(t, "used as "+step.iccid, lifetime(t, r, "meter"), step.used)
		}
	})
}

func TestClockThatIsSetBackStartsNoNewMonth(t *testing.T) {
	budgeted(t, func(s *settings.Settings) { s.BudgetMonthTotal = 1 }, func(_ *testing.T, r *rig.Rig, _ *rig.Peer) {
		r.StepClock(400 * day)
		r.Do(textOf(number, 1))
		r.StepClock(-400 * day)
		r.Refuses(textOf(number, 1), spent, "budget_month_total")
		rig.Pass(31 * day)
		r.Do(textOf(number, 1))
	})
}

func TestHeldMessageRestsUntilItsBudgetChanges(t *testing.T) {
	life := func(s *settings.Settings) { s.BudgetLifetime = 2 }
	month := func(s *settings.Settings) { s.BudgetMonthTotal = 2 }
	reload := func(_ *testing.T, r *rig.Rig) { r.Must(r.Reload(settings.Default())) }
	for name, c := range map[string]struct {
		change  func(*settings.Settings)
		release func(*testing.T, *rig.Rig)
	}{
		"a new month":         {month, func(*testing.T, *rig.Rig) { rig.Pass(28 * day) }},
		"a reload of a month": {month, reload},
		"a reload":            {life, reload},
		"a top-up":            {life, func(t *testing.T, r *rig.Rig) { setLifetime(t, r, 0) }},
		"a restart": {life, func(_ *testing.T, r *rig.Rig) {
			r.Config.Settings = nil
			r.Restart()
		}},
		"another SIM": {life, func(_ *testing.T, r *rig.Rig) {
			r.Provision(&pb.Device{Endpoint: "meter", Number: number, Iccid: "8988280666000000002"})
		}},
	} {
		t.Run(name, func(t *testing.T) {
			budgeted(t, c.change, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
				r.Do(textOf(number, 1))
				id := r.Do(lasting(readSpec())) // the device does not answer, and the second try is held
				rig.Pass(day / 2)
				same(t, "sent", len(p.Take()), 2)
				names(t, r.Operation(id).Detail, "held: ")
				timer := heldUntil(t, r)
				if timer != 0 && time.Unix(0, timer).UTC().Format(time.DateTime) != "2000-02-01 00:00:00" {
					t.Errorf("it wakes at %v", time.Unix(0, timer))
				}
				rig.Pass(5 * day / 2)
				p.Quiet()
				c.release(t, r)
				same(t, "sent", len(p.Take()), 1)
			})
		})
	}
}

func heldUntil(t *testing.T, r *rig.Rig) (due int64) {
	inStore(t, r, func(tx *store.Tx) {
		for _, m := range tx.Messages.HeldLong() {
			due = m.Due
			return
		}
		t.Error("no message is held")
	})
	return due
}

func TestRefundReleasesAHeldMessage(t *testing.T) {
	budgeted(t, func(s *settings.Settings) { s.BudgetMonthTotal = 2 }, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		id := r.Do(lasting(readSpec()))
		p.Next()
		r.Peer(nth(1))
		r.Network.SetQueueFull(nth(1), true)
		other := r.Do(lasting(textOf(nth(1), 1)))
		rig.Pass(time.Hour)
		names(t, r.Operation(id).Detail, "budget_month_total")
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: other})
		r.Must(err)
		p.Next()
		same(t, "used", lifetime(t, r, number), 2)
	})
}
