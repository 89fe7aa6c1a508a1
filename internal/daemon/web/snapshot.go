package web

import (
	"cmp"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// snapshot gives a gateway's status as metrics.
type snapshot struct {
	// status is nil if there is none to be had.
	status *pb.GetStatusResponse
	// bearers counts this instance's own.
	bearers int
}

// Describe promises nothing, since the series depend on the status.
func (snapshot) Describe(chan<- *prometheus.Desc) {}

func (s snapshot) Collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(namespace+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value int64, labels prometheus.Labels) {
		emit(prometheus.GaugeValue, name, help, float64(value), labels)
	}
	status := s.status
	gauge("store_up", "Whether the store can be read, and took its latest write.", oneIf(status != nil && status.StoreError == ""), nil)
	if status == nil {
		return
	}
	gauge("build_info", "The program's version.", 1, prometheus.Labels{"version": status.Version})
	gauge("draining", "Whether the gateway is shutting down.", oneIf(status.Draining), nil)

	gauge("degraded", "Whether the gateway can send, but not by every bearer.", oneIf(status.State == pb.GatewayState_GATEWAY_STATE_DEGRADED), nil)
	devices := status.Devices
	for health, n := range map[string]int64{
		"never_heard": devices.GetNeverHeard(), "well": devices.GetWell(), "absent": devices.GetAbsent(), "failing": devices.GetFailing(),
	} {
		gauge("devices", "Devices by health.", n, prometheus.Labels{"health": health})
	}

	gauge("queue_operations", "Operations that have not ended.", status.Queue.GetOpenOperations(), nil)
	gauge("queue_messages", "Messages that wait for a bearer.", status.Queue.GetOutboxMessages(), nil)
	var age time.Duration
	if oldest := status.Queue.GetOldestTime(); oldest != nil {
		age = max(0, time.Since(oldest.AsTime()))
	}
	emit(prometheus.GaugeValue, "queue_age_seconds", "Age of the oldest operation that has not ended.", age.Seconds(), nil)

	// Each instance on a store reports its own bearers, which come first in its status.
	for _, b := range status.Bearers[:min(s.bearers, len(status.Bearers))] {
		bearer := prometheus.Labels{"bearer": b.Name}
		gauge("bearer_up", "Whether the bearer can send.", oneIf(b.Ready), bearer)
		if signal := b.Radio.GetSignalDbm(); signal != 0 {
			gauge("bearer_signal_dbm", "A modem's received signal strength.", int64(signal), bearer)
		}
	}
	for _, b := range status.Budgets {
		prefix := prometheus.Labels{"prefix": cmp.Or(b.Prefix, "all")}
		gauge("budget_used_parts", "Parts charged to a budget in this UTC day.", b.Used, prefix)
		if b.Limit > 0 {
			gauge("budget_limit_parts", "Parts that a budget allows in a day.", b.Limit, prefix)
		}
	}
	gauge("timers_up", "0 if the latest step of the timers failed.", oneIf(status.TimerError == ""), nil)
	for _, c := range status.Consumers {
		gauge("consumer_backlog_events", "Events that the named consumer has not acknowledged.", c.Backlog, prometheus.Labels{"consumer": c.Name})
	}
	month := status.Month
	gauge("budget_month_used_parts", "Parts charged to budget_month_total in this UTC month.", month.GetUsed(), nil)
	if month.GetLimit() > 0 {
		gauge("budget_month_limit_parts", "Parts that budget_month_total allows.", month.Limit, nil)
	}
	for _, u := range month.GetBearers() {
		for outcome, n := range map[string]int64{"sent": u.Sent, "uncertain": u.Uncertain, "received": u.Received} {
			gauge("month_parts", "Parts in this UTC month.", n, prometheus.Labels{"bearer": u.Bearer, "currency": u.Currency, "outcome": outcome})
		}
		cost, _ := strconv.ParseFloat(u.Cost, 64) // the gateway wrote it
		emit(prometheus.GaugeValue, "month_cost", "What the parts of this UTC month cost.", cost, prometheus.Labels{"bearer": u.Bearer, "currency": u.Currency})
	}
	for _, w := range status.Webhooks {
		webhook := prometheus.Labels{"webhook": w.Name}
		gauge("webhook_up", "0 if the latest post to the webhook failed.", oneIf(w.Error == ""), webhook)
		gauge("webhook_backlog_events", "Events that the webhook has yet to deal with.", w.Backlog, webhook)
		emit(prometheus.CounterValue, "webhook_lost_events_total", "Events that retention removed before the webhook had dealt with them.", float64(w.Lost), webhook)
		for outcome, n := range map[string]int64{"delivered": w.Delivered, "failed": w.Failed} {
			emit(prometheus.CounterValue, "webhook_posts_total", "Posts to the webhook, over the store's life.", float64(n), prometheus.Labels{"webhook": w.Name, "outcome": outcome})
		}
	}
	d := status.Dropped
	for reason, n := range map[string]int64{
		"stranger": d.GetStrangers(), "rate_limited": d.GetRateLimited(), "security": d.GetSecurity(), "duplicate": d.GetDuplicates(),
		"unmatched_report":   d.GetUnmatchedReports(),
		"stale_notification": d.GetStaleNotifications(), "unwanted_notification": d.GetUnwantedNotifications(),
	} {
		emit(prometheus.CounterValue, "dropped_parts_total", "Inbound parts that had no effect, over the store's life.", float64(n), prometheus.Labels{"reason": reason})
	}
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
