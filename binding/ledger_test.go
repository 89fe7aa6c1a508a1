package binding_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

var notServed = &modem.SendError{Outcome: modem.Rejected, Blame: modem.BlameRecipient, Err: modem.ErrNotServed}

func TestNumberThatOneBearerDoesNotServeTakesAnother(t *testing.T) {
	for _, priority := range []int{0, 1} {
		c := rig.Config{Bearers: []route.Bearer{{Name: "a", Sender: rig.Number}, {Name: "b", Sender: "+15105550199", Priority: priority}}}
		rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
			r.Bearers["a"].FailSends(notServed)
			for i := range 10 {
				device := fmt.Sprint("+151055560", 10+i)
				p := r.Peer(device)
				id := r.Do(rig.Request(device, pb.Code_CODE_POST, "/3/0/4", ""))
				p.Serve(codes.Changed, "")
				rig.Pass(0)
				equal(t, "state", r.Operation(id).State, pb.OperationState_OPERATION_STATE_ANSWERED)
			}
			equal(t, "SMS by the other bearer", r.Network.Count("+15105550199", ""), 10)
			equal(t, "the first bearer is ready", r.Status().Bearers[0].Ready, true)

			r.Bearers["b"].FailSends(notServed)
			r.Expect(r.Do(rig.Text(number, "x")), "failed/rejected")
		})
	}
}

// ledgerSpy passes on the sink that its bearer runs with.
type ledgerSpy struct {
	modem.Bearer
	ledgers chan<- modem.Ledger
}

func (s ledgerSpy) Run(ctx context.Context, sink modem.Sink) {
	s.ledgers <- sink.(modem.Ledger)
	s.Bearer.Run(ctx, sink)
}

func withLedger(t *testing.T, test func(t *testing.T, r *rig.Rig, ledgers <-chan modem.Ledger)) {
	ledgers := make(chan modem.Ledger, 2)
	c := rig.Config{Wrap: func(b modem.Bearer) modem.Bearer { return ledgerSpy{b, ledgers} }}
	c.Network.ReportLoss = 1
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		rig.Pass(0)
		test(t, r, ledgers)
	})
}

func TestLedgerOutlastsARestart(t *testing.T) {
	withLedger(t, func(t *testing.T, r *rig.Rig, ledgers <-chan modem.Ledger) {
		r.Must((<-ledgers).SetBookmark(t.Context(), []byte("here")))
		r.Peer(number)
		r.Do(rig.Request(number, pb.Code_CODE_POST, "/3/0/4", ""))
		rig.Pass(10 * time.Second)
		r.Restart()
		rig.Pass(0)
		ledger := <-ledgers
		bookmark, err := ledger.Bookmark(t.Context())
		r.Must(err)
		equal(t, "bookmark", string(bookmark), "here")
		reports, err := ledger.AwaitedReports(t.Context())
		r.Must(err)
		if len(reports) != 1 || reports[0].ID == "" || reports[0].To != number || reports[0].Age != 10*time.Second {
			t.Errorf("the awaited reports are %+v", reports)
		}
		answers, err := ledger.AwaitedAnswers(t.Context())
		r.Must(err)
		equal(t, "awaited answers", fmt.Sprint(answers), fmt.Sprint([]modem.Awaited{{To: number, Age: 10 * time.Second}}))
	})
}

func TestFetchedSMSTakesEffectOnce(t *testing.T) {
	withLedger(t, func(t *testing.T, r *rig.Rig, ledgers <-chan modem.Ledger) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		ledger, in := <-ledgers, modem.Inbound{From: number, Key: "1", Part: rig.TextPart("hello there")}
		var age time.Duration
		for i, wait := range []time.Duration{0, time.Hour, 8 * 24 * time.Hour} {
			rig.Pass(wait)
			age += wait
			isNew, err := ledger.Recover(t.Context(), in, age)
			r.Must(err)
			equal(t, fmt.Sprint("new after ", age), isNew, i == 0)
			equal(t, "an event follows", len(rig.Pick(r.Events(), (*pb.Event).GetSms)) == 1, i == 0)
		}
		equal(t, "duplicates", r.Status().Dropped.GetDuplicates(), 0)
	})
}
