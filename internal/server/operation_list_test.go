package server_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestOperationsAreListedByStateInEitherOrder(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		const one, other = "+15105550141", "+15105550142"
		r.Peer(one)
		r.Peer(other)
		// Each round has one that is sent, one that is cancelled and one that runs.
		round := func(number string) {
			r.Do(rig.Text(number, "hello"))
			_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: r.Do(rig.Request(number, pb.Code_CODE_GET, "/3/0/0", ""))})
			r.Must(err)
			r.Do(rig.Request(number, pb.Code_CODE_GET, "/3/0/9", ""))
			rig.Pass(0)
		}
		round(one)
		// The second round lies beyond what one page reads without an index.
		r.Stop()
		st, err := store.Open(t.Context(), r.Config.Store, nil)
		r.Must(err)
		r.Must(st.Update(func(tx *store.Tx) error {
			tx.EditMeta().LastOperation = 200_000
			return nil
		}))
		r.Must(st.Close())
		r.Start()
		round(other)

		type states = []pb.OperationState
		sent, cancelled := pb.OperationState_OPERATION_STATE_SENT, pb.OperationState_OPERATION_STATE_CANCELLED
		for _, c := range []struct {
			req  *pb.ListOperationsRequest
			want string
		}{
			{&pb.ListOperationsRequest{NewestFirst: true}, "[200003 3]"},
			{&pb.ListOperationsRequest{NewestFirst: true, IncludeDone: true, PageSize: 4}, "[200003 200002 200001 3][2 1]"},
			{&pb.ListOperationsRequest{NewestFirst: true, States: states{cancelled}}, "[200002 2]"},
			{&pb.ListOperationsRequest{NewestFirst: true, States: states{sent, cancelled}, Device: one}, "[2 1]"},
			{&pb.ListOperationsRequest{NewestFirst: true, States: states{sent}}, "[200001][1]"},
			{&pb.ListOperationsRequest{States: states{sent, cancelled}}, "[1 2][200001 200002]"},
		} {
			var pages strings.Builder
			for more := true; more; more = c.req.PageToken != "" {
				got, err := r.ListOperations(t.Context(), c.req)
				r.Must(err)
				var ids []int64
				for _, op := range got.Operations {
					ids = append(ids, op.Id)
				}
				fmt.Fprint(&pages, ids)
				c.req.PageToken = got.NextPageToken
			}
			if pages.String() != c.want {
				t.Errorf("%v gives %s, want %s", c.req, &pages, c.want)
			}
		}
		_, err = r.ListOperations(t.Context(), &pb.ListOperationsRequest{States: states{42}})
		r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, "state 42 is not known")
	})
}

func TestTimelineShowsAStrangersSMSAndWorkOutsideTheQueues(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		timeline := func(device string) *pb.GetTimelineResponse {
			rig.Pass(0)
			got, err := r.GetTimeline(t.Context(), &pb.GetTimelineRequest{Device: device})
			r.Must(err)
			return got
		}
		r.Peer("+15105550199").SendSMS(rig.TextPart("who is this?"))
		if got := timeline("+1 510 555 0199").Entries; len(got) != 1 || !strings.Contains(got[0].Text, `"who is this?"; dropped`) {
			t.Errorf("the stranger's timeline is %v", got)
		}
		r.Provision(&pb.Device{Endpoint: "a", Number: "+15105550141"}, &pb.Device{Endpoint: "b", Number: "+15105550142"})
		r.Bearers["sim"].SetDown("no SIM")
		_, err := r.WakeFleet(t.Context(), &pb.WakeFleetRequest{Endpoints: []string{"a", "b"}, Rate: 0.001, Batch: "night"})
		r.Must(err)
		rig.Pass(time.Second)
		for device, want := range map[string]string{"a": "trigger 1: waiting for a bearer", "b": "job night: "} {
			if got := timeline(device); !strings.HasPrefix(got.WaitingFor, want) || len(got.Entries) > 0 && strings.Contains(got.Entries[0].Text, "dropped") {
				t.Errorf("%s has %v, want %q", device, got, want)
			}
		}
	})
}
