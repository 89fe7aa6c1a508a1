package web

import (
	"net/http"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
)

func TestPageAndMetricsShowTheMonth(t *testing.T) {
	c := rig.Config{
		Bearers:  []route.Bearer{{Name: "sim", Sender: rig.Number, Price: 7500, Currency: "USD"}},
		Settings: func(s *settings.Settings) { s.BudgetMonthTotal = 40 },
	}
	testSite(t, c, func(_ *testing.T, s *site) {
		s.Peer(meter)
		for range 3 {
			s.Do(rig.Text(meter, "hello"))
			rig.Pass(9 * 24 * time.Hour)
		}
		s.get("/", http.StatusOK, "SMS this month</dt><dd><b>3</b>", "of 40", "<b>0.0225</b> USD")
		s.scrape(`budget_month_used_parts 3`, `budget_month_limit_parts 40`,
			`month_parts{bearer="sim",currency="USD",outcome="sent"} 3`, `month_cost{bearer="sim",currency="USD"} 0.0225`)
		rig.Pass(9 * 24 * time.Hour)
		s.scrape(`budget_month_used_parts 0`)
	})
}
