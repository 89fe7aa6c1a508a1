package server_test

import (
	"database/sql"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"go.uber.org/goleak"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	grpccodes "google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const number = "+15105550101"

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConsumerResumesAfterItsLastAcknowledgedEvent(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for range 3 {
			r.Expect(r.Do(rig.Text(number, "x")), "sent/accepted")
		}
		for _, id := range []int64{2, 1} {
			_, err := r.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: "host", EventId: id})
			r.Must(err)
		}
		_, err := r.Acknowledge(t.Context(), &pb.AcknowledgeRequest{Consumer: "host", EventId: 4})
		r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, "the latest is 3")
		r.Restart()
		for consumer, want := range map[string]int64{"host": 3, "new": 1} {
			stream, err := r.Client().Subscribe(t.Context(), &pb.SubscribeRequest{Consumer: consumer})
			r.Must(err)
			if got, err := stream.Recv(); got.GetEvent().GetId() != want {
				t.Errorf("%s began with %v, %v; want event %d", consumer, got, err, want)
			}
		}
	})
}

func TestConsumerThatCouldNeverAcknowledgeGetsNoStream(t *testing.T) {
	rig.Test(t, rig.Config{}, func(_ *testing.T, r *rig.Rig) {
		name := strings.Repeat("x", 256)
		r.Refusal(r.Subscribe(&pb.SubscribeRequest{Consumer: name}, nil), pb.Reason_REASON_INVALID_ARGUMENT, "255 bytes")
		r.Refusal(r.Listen(&pb.ListenRequest{Address: "sms://:7000", Consumer: name}, nil), pb.Reason_REASON_INVALID_ARGUMENT, "255 bytes")
	})
}

func TestSlowConsumerStallsNobody(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		stalled, err := r.Client().Subscribe(t.Context(), &pb.SubscribeRequest{})
		r.Must(err)
		// Far more than gRPC's windows hold.
		batch := &pb.SubmitBatchRequest{}
		for i := range 1000 {
			spec := rig.Text(fmt.Sprint("+1510556", 1000+i), "x")
			spec.Tag = strings.Repeat("t", 1000)
			batch.Specs = append(batch.Specs, spec)
		}
		_, err = r.SubmitBatch(t.Context(), batch)
		r.Must(err)
		if n := len(r.Events()); n != 1000 {
			t.Fatalf("another consumer got %d events", n)
		}
		for want := int64(1); want <= 1000; want++ {
			if got, err := stalled.Recv(); got.GetEvent().GetId() != want {
				t.Fatalf("got %v, %v; want event %d", got, err, want)
			}
		}
	})
}

func TestBatchIsAcceptedWholeOrNotAtAll(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		_, err := r.Client().SubmitBatch(t.Context(), &pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{rig.Text(number, "x"), rig.Text("nobody", "x")}})
		info := status.Convert(err).Details()[0].(*errdetails.ErrorInfo)
		if status.Code(err) != grpccodes.NotFound || info.Domain != "lwm2m-sms" || info.Reason != "NOT_FOUND" || info.Metadata["index"] != "1" {
			t.Errorf("got %v with %v", err, info)
		}
		r.Cost(0)
	})
}

func TestListOfANumberHasEveryKindOfOperationOnce(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		sent := r.Do(rig.Text(number, "x"))
		r.Do(rig.Text("+15105550102", "to another"))
		running := r.Do(rig.Request(number, pb.Code_CODE_GET, "/3", ""))
		cancelled := r.Do(rig.Request(number, pb.Code_CODE_GET, "/4", ""))
		queued := r.Do(rig.Request(number, pb.Code_CODE_GET, "/5", ""))
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: cancelled})
		r.Must(err)
		r.Expect(sent, "sent/accepted")
		for done, want := range map[bool][]int64{false: {running, queued}, true: {sent, running, cancelled, queued}} {
			list, err := r.ListOperations(t.Context(), &pb.ListOperationsRequest{Device: number, IncludeDone: done})
			r.Must(err)
			if !slices.EqualFunc(list.Operations, want, func(op *pb.Operation, id int64) bool { return op.Id == id }) {
				t.Errorf("with include_done %v the list is %v, want %v", done, list.Operations, want)
			}
		}
	})
}

func TestOldRecordsLeaveTheStore(t *testing.T) {
	rig.Test(t, rig.Config{Settings: func(s *settings.Settings) { s.Allow = []string{"*"} }}, func(t *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		for range 150 {
			r.Do(rig.Request(number, pb.Code_CODE_GET, "/a", ""))
			p.Serve(codes.Content, strings.Repeat("x", 200))
			p.SendSMS(rig.TextPart("hello"))
		}
		rig.Pass(7*24*time.Hour - time.Second)
		r.Expect(1, "answered/response")
		rig.Pass(3 * 24 * time.Hour)
		r.Stop()
		db, err := sql.Open("sqlite", r.Config.Store)
		r.Must(err)
		defer db.Close()
		for _, table := range []string{"operations", "messages", "events", "exchanges", "assemblies", "receipts", "traffic"} {
			var rows int
			r.Must(db.QueryRow("SELECT COUNT(*) FROM " + table).Scan(&rows))
			if rows > 0 {
				t.Errorf("%d rows are left in %s", rows, table)
			}
		}
		// A number that was sent to keeps its counts, and has no timer.
		var timers int
		r.Must(db.QueryRow("SELECT COUNT(due) FROM peers").Scan(&timers))
		same(t, "timers of numbers", timers, 0)
	})
}

func TestDrainRefusesNewWorkAndKeepsWhatWaits(t *testing.T) {
	rig.Test(t, rig.Config{Bearers: []route.Bearer{{Name: "sim", Sender: rig.Number, Rate: 0.1}}}, func(t *testing.T, r *rig.Rig) {
		r.Expect(r.Do(rig.Text(number, "x")), "sent/accepted")
		waiting := r.Do(rig.Text(number, "x"))
		_, err := r.Drain(t.Context(), &pb.DrainRequest{})
		r.Must(err)
		r.Refuses(rig.Text(number, "x"), pb.Reason_REASON_DRAINING, "shutting down")
		rig.Pass(time.Hour)
		r.Cost(1)
		r.Restart()
		r.Expect(waiting, "sent/accepted")
	})
}

func TestTimelineSaysWhyADeviceHasNotReplied(t *testing.T) {
	rig.Test(t, rig.Config{Network: sim.Config{Delay: time.Second}}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: "UQ"})
		r.Peer(number)
		r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/0", ""))
		rig.Pass(time.Minute)
		got, err := r.GetTimeline(t.Context(), &pb.GetTimelineRequest{Device: "meter"})
		r.Must(err)
		var lines string
		for _, entry := range got.Entries {
			lines += entry.Text + "\n"
		}
		if !regexp.MustCompile(`(?s)GET /3/0/0: queued.*trigger: sent 1 SMS.*SMS out \(delivered\): .*POST /1/0/8.*trigger: delivered`).MatchString(lines) {
			t.Errorf("the timeline is\n%s", lines)
		}
		if want := "operation 1, the first of 1: waiting for the device to wake; trigger 2: delivered; waiting to hear from the device"; got.WaitingFor != want {
			t.Errorf("it waits for %q", got.WaitingFor)
		}
	})
}
