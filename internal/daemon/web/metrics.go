package web

import (
	"net/http"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const namespace = "lwm2m_sms_"

// Metrics counts what one run of a gateway does. The store's own counts will
// not serve, since they shrink as records pass their retention.
type Metrics struct {
	bearers                                       int
	registry                                      *prometheus.Registry
	messages, parts, reports, operations, wakeups *prometheus.CounterVec
	wakeupTime                                    prometheus.Histogram
}

var (
	sendOutcomes = map[modem.Outcome]string{modem.Retry: "retry", modem.Rejected: "rejected", modem.Unknown: "unknown"}
	deliveries   = map[modem.Delivery]string{modem.Delivered: "delivered", modem.Lapsed: "lapsed", modem.Undeliverable: "undeliverable"}
	// wakeupOutcomes has every final state.
	wakeupOutcomes = map[pb.OperationState]string{
		pb.OperationState_OPERATION_STATE_ANSWERED:  "heard",
		pb.OperationState_OPERATION_STATE_SENT:      "not_awaited",
		pb.OperationState_OPERATION_STATE_CANCELLED: "not_awaited",
		pb.OperationState_OPERATION_STATE_FAILED:    "failed",
		pb.OperationState_OPERATION_STATE_EXPIRED:   "failed",
		pb.OperationState_OPERATION_STATE_UNKNOWN:   "failed",
	}
)

// NewMetrics returns counters for the named bearers. Every series starts at
// zero, because Prometheus's increase() misses the step that creates one.
func NewMetrics(bearers []string) *Metrics {
	m := &Metrics{bearers: len(bearers), registry: prometheus.NewRegistry()}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(m.registry).NewCounterVec(prometheus.CounterOpts{Name: namespace + name, Help: help}, labels)
	}
	m.messages = counter("messages_total", "Whole messages: each try at sending one, and each received from an admitted sender.", "bearer", "outcome")
	m.parts = counter("parts_total", "Single short messages that a bearer was given or brought.", "bearer", "outcome")
	m.reports = counter("reports_total", "Final status reports on parts.", "bearer", "outcome")
	m.operations = counter("operations_total", "Operations that have ended, by final state.", "kind", "state")
	m.wakeups = counter("wakeups_total", "Wake operations that sent a trigger and have ended.", "outcome")
	m.wakeupTime = promauto.With(m.registry).NewHistogram(prometheus.HistogramOpts{
		Name: namespace + "wakeup_duration_seconds", Help: "Time from the first trigger until the device was heard from.",
		Buckets: []float64{1, 2, 5, 10, 20, 30, 60, 120, 300, 900, 1800, 3600, 4 * 3600, 24 * 3600},
	})
	for _, bearer := range bearers {
		for _, outcome := range []string{"sent", "retry", "rejected", "unknown", "received"} {
			m.messages.WithLabelValues(bearer, outcome)
			m.parts.WithLabelValues(bearer, outcome)
		}
		for _, outcome := range deliveries {
			m.reports.WithLabelValues(bearer, outcome)
		}
	}
	for state, outcome := range wakeupOutcomes {
		m.wakeups.WithLabelValues(outcome)
		for _, kind := range []string{"request", "wake", "sms", "pfod", "datagram"} {
			m.operations.WithLabelValues(kind, stateName(state))
		}
	}
	return m
}

// Count is the tap that feeds the counters.
func (m *Metrics) Count(e tap.Event) {
	switch e.Kind {
	case tap.PartSent:
		m.parts.WithLabelValues(e.Bearer, sendOutcome(e.Err)).Inc()
	case tap.MessageSent:
		m.messages.WithLabelValues(e.Bearer, sendOutcome(e.Err)).Inc()
	case tap.PartArrived:
		m.parts.WithLabelValues(e.Bearer, "received").Inc()
	case tap.MessageArrived:
		m.messages.WithLabelValues(e.Bearer, "received").Inc()
	case tap.Reported:
		m.reports.WithLabelValues(e.Bearer, deliveries[e.Report.State]).Inc()
	case tap.Ended:
		m.ended(e.Operation)
	}
}

func (m *Metrics) ended(op *pb.Operation) {
	m.operations.WithLabelValues(kindOf(op.Spec), stateName(op.State)).Inc()
	// Operations that share another's trigger are one wake-up.
	if op.Spec.GetWake() == nil || op.SmsSent == 0 {
		return
	}
	m.wakeups.WithLabelValues(wakeupOutcomes[op.State]).Inc()
	if op.State == pb.OperationState_OPERATION_STATE_ANSWERED {
		began := op.CreateTime
		if at := slices.IndexFunc(op.Steps, func(s *pb.Step) bool { return s.Kind == pb.StepKind_STEP_KIND_SENT }); at >= 0 {
			began = op.Steps[at].Time
		}
		// A clock that was set back must not take the histogram's sum with it.
		m.wakeupTime.Observe(max(0, op.Steps[len(op.Steps)-1].Time.AsTime().Sub(began.AsTime()).Seconds()))
	}
}

func sendOutcome(err error) string {
	if err == nil {
		return "sent"
	}
	return sendOutcomes[modem.OutcomeOf(err)]
}

func stateName(s pb.OperationState) string {
	return strings.ToLower(strings.TrimPrefix(s.String(), "OPERATION_STATE_"))
}

func kindOf(spec *pb.OperationSpec) string {
	switch spec.GetAction().(type) {
	case *pb.OperationSpec_Wake:
		return "wake"
	case *pb.OperationSpec_Sms:
		return "sms"
	case *pb.OperationSpec_PfodCommand:
		return "pfod"
	case *pb.OperationSpec_Datagram:
		return "datagram"
	}
	return "request"
}

// handler serves the counters beside the gateway's status at the time of the scrape.
func (m *Metrics) handler(gateway Gateway) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A store that cannot be read shows as store_up 0, and the counters still count.
		status, _ := ask(r.Context(), gateway.GetStatus, &pb.GetStatusRequest{IncludeMonth: true})
		now := prometheus.NewRegistry()
		now.MustRegister(snapshot{status, m.bearers})
		promhttp.HandlerFor(prometheus.Gatherers{m.registry, now}, promhttp.HandlerOpts{}).ServeHTTP(w, r)
	})
}
