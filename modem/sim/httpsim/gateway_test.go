package httpsim_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/carrier"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
	"github.com/lwm2msms/lwm2m-sms/modem/twilio"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// gateway is a whole gateway whose first bearer is a provider's. Any others are the rig's own.
type gateway struct {
	*rig.Rig
	t        *testing.T
	provider *httpsim.Server
	phone    *sim.Station
	// inbox and taken get the handset's messages and its reports.
	inbox chan sim.Message
	taken chan sim.StatusReport
	// texts are those of the SMS that have given an event.
	texts []string
}

func startGateway(t *testing.T, provider string, more ...route.Bearer) *gateway {
	t.Helper()
	network := sim.NewNetwork(sim.Config{})
	t.Cleanup(network.Close)
	s, raw := account(t, network, provider)
	u, _ := url.Parse(raw + "&poll=100ms")
	open := carrier.Open
	if provider == "twilio" {
		open = twilio.Open
	}
	g := &gateway{t: t, provider: s, inbox: make(chan sim.Message, 10), taken: make(chan sim.StatusReport, 1)}
	var err error
	g.phone, err = network.Attach(bearertest.Handset, sim.Handler{
		Deliver: func(m sim.Message) bool {
			g.inbox <- m
			return true
		},
		Report: func(r sim.StatusReport) { g.taken <- r },
	})
	if err != nil {
		t.Fatal(err)
	}
	var wrapped int
	g.Rig = rig.New(t, rig.Config{
		Bearers:  append([]route.Bearer{{Name: provider, Sender: shortCode}}, more...),
		Settings: func(s *settings.Settings) { s.InboundRate = 0 },
		Wrap: func(b modem.Bearer) modem.Bearer {
			wrapped++
			if (wrapped-1)%(1+len(more)) != 0 {
				return b
			}
			_ = b.Close()
			b, err := open(u, modem.Options{Logger: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))})
			if err != nil {
				t.Fatal(err)
			}
			return b
		},
	})
	g.Provision(&pb.Device{Endpoint: "meter", Number: bearertest.Handset, Encodings: []pb.Encoding{pb.Encoding_ENCODING_BASE64}})
	bearertest.Eventually(t, "the bearer", func() bool {
		status, err := g.GetStatus(t.Context(), &pb.GetStatusRequest{})
		g.Must(err)
		return status.Bearers[0].Ready
	})
	return g
}

// write sends texts from the handset, and returns once the provider has them.
func (g *gateway) write(texts ...string) {
	g.t.Helper()
	for _, text := range texts {
		_, err := g.phone.Submit(modem.Outbound{To: shortCode, Part: rig.TextPart(text), WantReport: true})
		g.Must(err)
		bearertest.Next(g.t, g.taken)
	}
}

// await waits for the event of a text.
func (g *gateway) await(text string) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), bearertest.Patience)
	defer cancel()
	events, err := g.Client().Subscribe(ctx, &pb.SubscribeRequest{AfterId: new(int64(0))})
	g.Must(err)
	for g.texts = nil; !slices.Contains(g.texts, text); {
		next, err := events.Recv()
		g.Must(err)
		if m := next.Event.GetSms(); m != nil {
			g.texts = append(g.texts, m.GetText())
		}
	}
}

// operation returns an operation once a condition holds for it.
func (g *gateway) operation(id int64, holds func(*pb.Operation) bool) (op *pb.Operation) {
	g.t.Helper()
	bearertest.Eventually(g.t, "the operation", func() bool {
		got, err := g.GetOperation(g.t.Context(), &pb.GetOperationRequest{Id: id})
		g.Must(err)
		op = got.Operation
		return holds(op)
	})
	return op
}

func (g *gateway) end(id int64) *pb.Operation { return g.operation(id, (*pb.Operation).GetDone) }

func eachLog(t *testing.T, test func(t *testing.T, g *gateway)) {
	for _, name := range []string{"twilio", "1nce", "emnify"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, startGateway(t, name))
		})
	}
}

func TestSMSThatTheWebhookMissedTakesEffectOnce(t *testing.T) {
	eachLog(t, func(t *testing.T, g *gateway) {
		want := []string{"by the webhook", "while out of reach"}
		g.write(want[0])
		g.await(want[0])
		g.provider.LoseCalls(true)
		g.write(want[1])
		g.await(want[1])

		g.Stop()
		for i := range 60 { // more than a page
			want = append(want, fmt.Sprint("while stopped ", i))
		}
		g.write(want[2:]...)
		g.Start()
		g.await(want[len(want)-1])

		// The provider now keeps calling, so this one comes by both ways.
		g.Stop()
		g.provider.LoseCalls(false)
		calls := g.provider.Acknowledged()
		want = append(want, "by both ways", "the last")
		g.write("by both ways")
		g.Start()
		bearertest.Eventually(t, "the call", func() bool { return g.provider.Acknowledged() > calls })
		g.provider.LoseCalls(true)
		g.write("the last")
		g.await("the last")
		if !slices.Equal(g.texts, want) {
			t.Errorf("the events are %q, want %q", g.texts, want)
		}
	})
}

func TestReportThatTheWebhookMissedIsFetched(t *testing.T) {
	eachLog(t, func(t *testing.T, g *gateway) {
		g.provider.LoseCalls(true)
		for _, stop := range []bool{false, true} {
			g.phone.SetReachable(!stop)
			spec := rig.Text(bearertest.Handset, "hello")
			spec.GetSms().UntilDelivered = true
			id := g.Do(spec)
			if stop {
				g.operation(id, func(op *pb.Operation) bool { return op.SmsSent > 0 })
				g.Stop()
				g.phone.SetReachable(true)
			}
			bearertest.Next(t, g.inbox)
			if stop {
				g.Start()
			}
			if op := g.end(id); rig.Outcome(op) != "sent/delivered" || op.SmsSent != 1 {
				t.Errorf("stopped %t: %v", stop, op)
			}
		}
	})
}

func TestNumberOutsideTheAccountIsRefusedByNameOrTakesAnotherBearer(t *testing.T) {
	const other = "+15105550177"
	eachCarrier(t, func(t *testing.T, name string) {
		g := startGateway(t, name)
		op := g.end(g.Do(rig.Text(other, "hello")))
		if rig.Outcome(op) != "failed/rejected" || !strings.Contains(op.String(), other+": the number is not in the account") {
			t.Errorf("alone: %v", op)
		}
		g = startGateway(t, name, route.Bearer{Name: "fallback", Sender: rig.Number, Priority: 1})
		for number, byFallback := range map[string]int{other: 1, bearertest.Handset: 0} {
			op := g.end(g.Do(rig.Text(number, "hello")))
			if rig.Outcome(op) != "sent/accepted" || g.Network.Count(rig.Number, number) != byFallback {
				t.Errorf("with a fallback: %v", op)
			}
		}
	})
}
