package binding_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

var barred = &modem.SendError{Outcome: modem.Retry, Blame: modem.BlameBearer, Err: errors.New("no credit")}

// attempts returns a tap that counts the sends on a bearer.
func attempts(bearer string, count *atomic.Int32) tap.Taps {
	return tap.Taps{func(e tap.Event) {
		if e.Kind == tap.PartSent && e.Bearer == bearer {
			count.Add(1)
		}
	}}
}

func bearerNotices(r *rig.Rig) (kinds []pb.NoticeKind) {
	for _, n := range rig.Pick(r.Events(), (*pb.Event).GetNotice) {
		kinds = append(kinds, n.Kind)
	}
	return kinds
}

func TestFullQueueForOneNumberHoldsUpNoOther(t *testing.T) {
	var tried atomic.Int32
	rig.Test(t, rig.Config{Taps: attempts("sim", &tried)}, func(t *testing.T, r *rig.Rig) {
		full, other := r.Peer(number), r.Peer(otherNumber)
		r.Network.SetQueueFull(number, true)
		for i := range 10 {
			r.Do(rig.Text(number, fmt.Sprint(i)))
		}
		r.Expect(r.Do(rig.Text(otherNumber, "x")), "sent/accepted")
		other.NextSMS()
		rig.Pass(10 * time.Minute)
		equal(t, "ready", r.Status().Bearers[0].Ready, true)
		if n := tried.Load(); n > 12 {
			t.Errorf("%d sends in ten minutes", n)
		}
		r.Network.SetQueueFull(number, false)
		rig.Pass(5 * time.Minute)
		var order string
		for _, m := range full.Take() {
			text, _ := m.Part.Text()
			order += text
		}
		equal(t, "order", order, "0123456789")
	})
}

func TestOtherBearersTakeOverFromOneThatRefusesAll(t *testing.T) {
	refusals := map[string]error{"by a code that names the account": barred, "by one that names nobody": &modem.SendError{Outcome: modem.Retry, Err: errors.New("no credit")}}
	for name, refusal := range refusals {
		for _, priority := range []int{0, 1} {
			t.Run(fmt.Sprint(name, " ", priority), func(t *testing.T) {
				c := rig.Config{Bearers: []route.Bearer{{Name: "a", Sender: rig.Number}, {Name: "b", Sender: "+15105550199", Priority: priority}}}
				rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
					r.Bearers["a"].FailSends(refusal)
					var ids []int64
					for i := range 40 {
						to := fmt.Sprint("+151055560", 10+i)
						r.Peer(to)
						r.Provision(&pb.Device{Endpoint: to[1:], Number: to})
						ids = append(ids, r.Do(rig.Text(to, "x")))
					}
					rig.Pass(20 * time.Second)
					for _, id := range ids {
						r.Expect(id, "sent/accepted")
					}
					if priority == 0 {
						return // which member of a pool takes a message is open
					}
					a := r.Status().Bearers[0]
					equal(t, "status", fmt.Sprint(a.Ready, " ", a.Detail), "false it refuses every message: no credit")

					r.Bearers["a"].FailSends(nil)
					rig.Pass(2 * time.Minute)
					p := r.Peer(number)
					r.Do(rig.Text(number, "x"))
					equal(t, "sender", p.Take()[0].From, rig.Number)
					equal(t, "ready", r.Status().Bearers[0].Ready, true)
					equal(t, "notices", fmt.Sprint(bearerNotices(r)), "[NOTICE_KIND_BEARER_DOWN NOTICE_KIND_BEARER_READY]")
				})
			})
		}
	}
}

func TestLoneMessageThatOneOfAPoolRefusesGoesToAnother(t *testing.T) {
	c := rig.Config{Bearers: []route.Bearer{{Name: "a", Sender: rig.Number}, {Name: "b", Sender: "+15105550199"}}}
	rig.Test(t, c, func(_ *testing.T, r *rig.Rig) {
		r.Peer(number)
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		vague := &modem.SendError{Outcome: modem.Retry, Err: errors.New("no credit")}
		r.Bearers["a"].FailSends(vague)
		r.Bearers["b"].FailSends(vague)
		id := r.Do(rig.Text("meter", "x"))
		// Whichever has refused it goes on refusing, and no other number shows that it is to blame.
		other := map[bool]string{true: "b", false: "a"}[strings.HasPrefix(r.Expect(id, "running").Detail, "a:")]
		r.Bearers[other].FailSends(nil)
		rig.Pass(5 * time.Second)
		r.Expect(id, "sent/accepted")
	})
}

func TestLoneBearerThatRefusesAllIsProbedWithGrowingPauses(t *testing.T) {
	var tried atomic.Int32
	rig.Test(t, rig.Config{Taps: attempts("sim", &tried)}, func(t *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		r.Network.SetAccountBarred(rig.Number, true)
		id := r.Do(post("/3/0/4", ""))
		equal(t, "ready", r.Status().Bearers[0].Ready, false)
		rig.Pass(247 * time.Second)
		equal(t, "sends, at 0, 2, 6, 14, 30, 62, 126 and 246 s", tried.Load(), 8)
		r.Network.SetAccountBarred(rig.Number, false)
		rig.Pass(2 * time.Minute)
		p.Serve(codes.Changed, "")
		equal(t, "SMS sent", r.Expect(id, "answered/response").SmsSent, 1)
	})
}

// oneBarred is a bearer whose SMSC refuses one number with a code that names the account.
type oneBarred struct{ modem.Bearer }

func (b oneBarred) Send(ctx context.Context, m modem.Outbound) (modem.Receipt, error) {
	if m.To == number {
		return modem.Receipt{}, barred
	}
	return b.Bearer.Send(ctx, m)
}

func TestProbesTakeTurnsAmongNumbers(t *testing.T) {
	rig.Test(t, rig.Config{Wrap: func(b modem.Bearer) modem.Bearer { return oneBarred{b} }}, func(t *testing.T, r *rig.Rig) {
		r.Peer(otherNumber)
		for range 100 {
			r.Do(rig.Text(number, "x"))
		}
		for range 5 {
			rig.Pass(10 * time.Minute)
			r.Expect(r.Do(rig.Text(otherNumber, "x")), "sent/accepted")
			equal(t, "ready", r.Status().Bearers[0].Ready, true)
		}
	})
}

func TestReadGoesAheadOfAFleetWake(t *testing.T) {
	rig.Test(t, rig.Config{Bearers: []route.Bearer{{Name: "sim", Sender: rig.Number, Rate: 0.1}}}, func(t *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		for i := range 50 {
			r.Provision(&pb.Device{Endpoint: fmt.Sprint("fleet-", i), Number: fmt.Sprint("+151055560", 10+i)})
		}
		_, err := r.WakeFleet(t.Context(), &pb.WakeFleetRequest{EndpointPrefix: new("fleet-"), Rate: 100})
		r.Must(err)
		rig.Pass(5 * time.Second)
		r.Do(get("/3/0/0"))
		rig.Pass(6 * time.Second)
		p.Next()
	})
}
