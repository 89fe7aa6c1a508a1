package server_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestGatewayIsDegradedWhileOneBearerIsDown(t *testing.T) {
	c := rig.Config{Bearers: []route.Bearer{{Name: "a", Sender: rig.Number}, {Name: "b", Sender: "+15105550200"}}}
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		wantState := func(want pb.GatewayState) *pb.GetStatusResponse {
			t.Helper()
			s := r.Status()
			if s.State != want {
				t.Fatalf("the state is %v, want %v", s.State, want)
			}
			return s
		}
		wantState(pb.GatewayState_GATEWAY_STATE_READY)
		rig.Pass(time.Hour)
		lost := time.Now()
		r.Bearers["b"].SetDown("unplugged")
		rig.Pass(time.Hour)
		r.Bearers["b"].SetDown("still unplugged")
		if b := wantState(pb.GatewayState_GATEWAY_STATE_DEGRADED).Bearers; b[0].DownTime != nil || !b[1].DownTime.AsTime().Equal(lost) {
			t.Errorf("b was lost at %v, and the bearers are %v", lost, b)
		}
		r.Bearers["a"].SetDown("no SIM")
		wantState(pb.GatewayState_GATEWAY_STATE_DOWN)
		r.Bearers["a"].SetDown("")
		r.Bearers["b"].SetDown("")
		if b := wantState(pb.GatewayState_GATEWAY_STATE_READY).Bearers[1]; b.DownTime != nil {
			t.Errorf("a bearer that is back is %v", b)
		}
	})
}

func TestStatusHasTheLatestNoticesUntilRetentionEnds(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		notices := func() []*pb.Event {
			got, err := r.GetStatus(t.Context(), &pb.GetStatusRequest{IncludeNotices: true})
			r.Must(err)
			return got.Notices
		}
		for i := range 15 {
			for _, cause := range []string{fmt.Sprint("fault ", i), ""} {
				r.Bearers["sim"].SetDown(cause)
				rig.Pass(time.Second)
			}
		}
		r.Restart()
		if got := notices(); len(got) != 20 || got[1].GetNotice().Detail != "fault 14" || got[19].GetNotice().Detail != "fault 5" {
			t.Errorf("the notices are %v", got)
		}
		rig.Pass(8 * 24 * time.Hour)
		if got := notices(); len(got) > 0 {
			t.Errorf("after their retention the notices are %v", got)
		}
	})
}
