package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type statusCmd struct {
	JSON  bool `help:"Print JSON."`
	Ready bool `help:"Exit with 1 unless the gateway can send: a bearer is ready, the store works, and the gateway is not shutting down."`
	clientFlags
}

func (*statusCmd) Help() string {
	return examples("lwm2m-sms status", "lwm2m-sms status --json | jq .queue.open_operations")
}

func (c *statusCmd) Run(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	s, err := api.GetStatus(ctx, &pb.GetStatusRequest{IncludeTraffic: c.JSON, IncludeNotices: c.JSON, IncludeMonth: true})
	if err != nil {
		return err
	}
	if c.JSON {
		err = con.printJSON(plain(s.ProtoReflect()))
	} else {
		err = printStatus(con, s)
	}
	if c.Ready && (s.Draining || s.StoreError != "" || s.TimerError != "" || !slices.ContainsFunc(s.Bearers, (*pb.BearerStatus).GetReady)) {
		return errors.New("the gateway cannot send")
	}
	return err
}

func stateOf(s *pb.GetStatusResponse) string {
	if s.State != pb.GatewayState_GATEWAY_STATE_DEGRADED {
		return flat.Name(s.State)
	}
	down := slices.DeleteFunc(slices.Clone(s.Bearers), (*pb.BearerStatus).GetReady)
	return fmt.Sprintf("degraded: %d of %d bearers cannot send", len(down), len(s.Bearers))
}

func readiness(b *pb.BearerStatus) string {
	if b.Ready {
		return "ready"
	}
	return "not ready" + textIf(b.DownTime != nil, ", down since "+when(b.DownTime))
}

func printStatus(con *console, s *pb.GetStatusResponse) error {
	t := con.table()
	t.namedValue("version", join(", ", s.Version, textIf(s.Draining, "draining")))
	t.namedValue("state", stateOf(s))
	t.namedValue("store error", s.StoreError)
	t.namedValue("timer error", s.TimerError)
	for _, b := range s.Bearers {
		t.namedValue("bearer "+b.Name, join(": ", readiness(b), b.Detail))
		t.namedValue("  kind", textIf(b.Kind != b.Name, b.Kind))
		t.namedValue("  instance", b.Instance)
		t.namedValue("  number", b.Sender)
		t.namedValue("  carries", strings.Join(b.Capabilities, ", "))
		if r := b.Radio; r != nil {
			t.namedValue("  modem", join(", ", r.Model, textIf(r.Imei != "", "IMEI "+r.Imei)))
			t.namedValue("  registration", r.Registration)
			t.namedValue("  operator", r.Operator)
			t.namedValue("  signal", textIf(r.SignalDbm != 0, fmt.Sprintf("%d dBm", r.SignalDbm)))
			t.namedValue("  SMSC", r.Smsc)
			t.namedValue("  message store", textIf(r.StoreSize != 0, fmt.Sprintf("%d of %d used", r.StoreUsed, r.StoreSize)))
		}
	}
	for _, c := range s.Consumers {
		t.namedValue("consumer "+c.Name, plural(int(c.Backlog), "event")+" waiting")
	}
	for _, w := range s.Webhooks {
		state := "no fault"
		if w.Error != "" {
			state = fmt.Sprintf("failing since %s: %s", when(w.FailingTime), w.Error)
		}
		t.namedValue("webhook "+w.Name, state)
		t.namedValue("  instance", w.Instance)
		t.namedValue("  posts", fmt.Sprintf("%d delivered, %d failed", w.Delivered, w.Failed))
		t.namedValue("  events", join(", ", fmt.Sprintf("%d waiting", w.Backlog), textIf(w.Lost > 0, fmt.Sprintf("%d lost to retention", w.Lost))))
	}
	if n := s.Devices; n != nil {
		t.namedValue("devices", fmt.Sprintf("%d: %d well, %d failing, %d absent, %d never heard from",
			n.Well+n.Failing+n.Absent+n.NeverHeard, n.Well, n.Failing, n.Absent, n.NeverHeard))
	}
	q, d := s.Queue, s.Dropped
	oldest := textIf(q.GetOldestTime() != nil, "the oldest for "+time.Since(q.GetOldestTime().AsTime()).Round(time.Second).String())
	t.namedValue("operations", join(", ", fmt.Sprintf("%d open", q.GetOpenOperations()), oldest))
	t.namedValue("outbox", plural(int(q.GetOutboxMessages()), "message"))
	for _, b := range s.Budgets {
		t.namedValue(join(" ", "budget", b.Prefix), fmt.Sprintf("%d%s SMS today", b.Used, textIf(b.Limit > 0, fmt.Sprintf(" of %d", b.Limit))))
	}
	printMonth(t, s.Month)
	t.namedValue("dropped", fmt.Sprintf("%d from strangers, %d over the rate, %d by security, %s, %s, %s",
		d.GetStrangers(), d.GetRateLimited(), d.GetSecurity(), plural(int(d.GetDuplicates()), "repeat"),
		plural(int(d.GetStaleNotifications()), "stale notification"), plural(int(d.GetUnwantedNotifications()), "unwanted notification")))
	t.namedValue("reports", textIf(d.GetUnmatchedReports() > 0, fmt.Sprintf("%d matched no message", d.GetUnmatchedReports())))
	for _, r := range d.GetLastStrangers() {
		t.namedValue("  stranger", join("  ", when(r.Time), r.Number, r.Summary))
	}
	t.namedValue("last event", fmt.Sprint(s.LastEventId))
	return t.flush()
}
