package job_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const name = "night"

// fleet is a gateway with the devices d000, d001 and so on, and one job.
type fleet struct {
	*rig.Rig
	t      *testing.T
	phones []*rig.Peer
}

func endpoint(i int) string { return fmt.Sprintf("d%03d", i) }

func number(i int) string { return fmt.Sprint("+1510556", 1000+i) }

func withFleet(t *testing.T, c rig.Config, devices int, test func(*testing.T, fleet)) {
	t.Parallel()
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		f := fleet{Rig: r, t: t}
		var all []*pb.Device
		for i := range devices {
			all = append(all, &pb.Device{Endpoint: endpoint(i), Number: number(i)})
			f.phones = append(f.phones, r.Peer(number(i)))
		}
		r.Provision(all...)
		test(t, f)
	})
}

func forAll(code pb.Code, path string) *pb.JobSpec {
	return &pb.JobSpec{Filter: &pb.DeviceFilter{}, Operation: &pb.OperationSpec{Action: rig.Request("", code, path, "").Action}}
}

func read() *pb.JobSpec { return forAll(pb.Code_CODE_GET, "/3/0/9") }

func reboot() *pb.JobSpec { return forAll(pb.Code_CODE_POST, "/3/0/4") }

func wake(until pb.Until) *pb.JobSpec {
	return &pb.JobSpec{Filter: &pb.DeviceFilter{}, Operation: &pb.OperationSpec{Action: rig.Wake("", until).Action}}
}

func (f fleet) create(spec *pb.JobSpec) {
	f.t.Helper()
	_, err := f.CreateJob(f.t.Context(), &pb.CreateJobRequest{Name: name, Spec: spec})
	f.Must(err)
}

func (f fleet) job() *pb.Job {
	f.t.Helper()
	synctest.Wait()
	got, err := f.GetJob(f.t.Context(), &pb.GetJobRequest{Name: name})
	f.Must(err)
	return got.Job
}

// expect checks the job's state and those of its counts that are not 0.
func (f fleet) expect(want string) {
	f.t.Helper()
	job := f.job()
	c, got := job.Counts, strings.ToLower(strings.TrimPrefix(job.State.String(), "JOB_STATE_"))
	for i, n := range []int64{c.Waiting, c.InProgress, c.Away, c.Succeeded, c.Failed, c.Unknown, c.Cancelled} {
		if n != 0 {
			got += fmt.Sprint(" ", strings.Fields("waiting busy away ok failed unknown cancelled")[i], "=", n)
		}
	}
	if got != want || job.Done != (c.Waiting+c.InProgress == 0) {
		f.t.Fatalf("the job is %q (done: %v, %s), want %q", got, job.Done, job.Detail, want)
	}
}

func (f fleet) results(failedOnly bool) (all []*pb.JobResult) {
	f.t.Helper()
	synctest.Wait()
	for request := (&pb.ListJobResultsRequest{Name: name, FailedOnly: failedOnly, PageSize: 7}); ; {
		page, err := f.ListJobResults(f.t.Context(), request)
		f.Must(err)
		all = append(all, page.Results...)
		request.PageToken = page.NextPageToken
		if request.PageToken == "" {
			return all
		}
	}
}

func outcome(r *pb.JobResult) string {
	return rig.Outcome(&pb.Operation{State: r.State, Reason: r.Reason, Done: r.Reason != 0})
}

func (f fleet) expectResults(want ...string) {
	f.t.Helper()
	var got []string
	for _, r := range f.results(false) {
		got = append(got, outcome(r))
	}
	if !slices.Equal(got, want) {
		f.t.Fatalf("the results are %q, want %q", got, want)
	}
}

func (f fleet) cancel(device string) *pb.CancelJobResponse {
	f.t.Helper()
	got, err := f.CancelJob(f.t.Context(), &pb.CancelJobRequest{Name: name, Device: device})
	f.Must(err)
	return got
}

func (f fleet) retry(includeCancelled bool, retried, unsafe int64) {
	f.t.Helper()
	got, err := f.RetryJob(f.t.Context(), &pb.RetryJobRequest{Name: name, IncludeCancelled: includeCancelled})
	f.Must(err)
	if got.Retried != retried || got.Unsafe != unsafe {
		f.t.Fatalf("the retry took %d and passed over %d, want %d and %d", got.Retried, got.Unsafe, retried, unsafe)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestCapAndRateHoldAcrossARestart(t *testing.T) {
	withFleet(t, rig.Config{}, 5, func(t *testing.T, f fleet) {
		spec := read()
		spec.Rate, spec.MaxInProgress = 1, new(uint32(2))
		f.create(spec)
		f.expect("running waiting=4 busy=1")
		rig.Pass(time.Minute)
		f.Restart()
		rig.Pass(time.Minute)
		f.expect("running waiting=3 busy=2")
		f.expectResults("running", "running", "queued", "queued", "queued")
		equal(t, "open operations", f.Status().Queue.OpenOperations, 2)

		// The turns that passed at the cap are not made up for.
		f.phones[0].Serve(codes.Content, "87")
		f.phones[1].Serve(codes.NotFound, "")
		rig.Pass(500 * time.Millisecond)
		f.expect("running waiting=2 busy=1 ok=1 failed=1")
		for _, phone := range f.phones[2:] {
			rig.Pass(time.Second)
			phone.Serve(codes.Content, "50")
		}
		f.expect("finished ok=4 failed=1")
		equal(t, "value", f.results(false)[0].Response.Values[0].Text, "87")
		equal(t, "failure", f.results(true)[0].Endpoint, endpoint(1))
		equal(t, "SMS", fmt.Sprint(f.job().Counts.SmsSent, f.job().Counts.SmsReceived), "5 5")
		f.Cost(10)
	})
}

func TestDevicesThatAreAwayGiveUpTheirPlaces(t *testing.T) {
	withFleet(t, rig.Config{}, 4, func(t *testing.T, f fleet) {
		f.Provision(&pb.Device{Endpoint: endpoint(0), Number: number(0), Binding: "SQ"}, &pb.Device{Endpoint: endpoint(2), Number: number(2), Binding: "UQ"})
		f.phones[1].SetReachable(false)
		spec := read()
		spec.MaxInProgress = new(uint32(1))
		f.create(spec)
		rig.Pass(4 * time.Minute)
		f.expect("running waiting=2 busy=2 away=1") // no trigger can wake the first
		rig.Pass(2 * time.Minute)
		f.expect("running waiting=1 busy=3 away=2") // the second is off
		rig.Pass(6 * time.Minute)
		f.phones[3].Serve(codes.Content, "1") // the third ignores its trigger
		f.expect("running busy=3 away=3 ok=1")
		f.phones[1].SetReachable(true)
		rig.Pass(time.Minute)
		f.phones[1].Serve(codes.Content, "1")
		f.cancel("")
		f.expect("cancelled ok=2 cancelled=2")
		equal(t, "open operations", f.Status().Queue.OpenOperations, 0)
		equal(t, "the triggers in the result", int(f.results(false)[2].SmsSent), len(f.phones[2].Take()))
	})
}

func TestSpentBudgetHoldsThePlaces(t *testing.T) {
	withFleet(t, rig.Config{Settings: func(s *settings.Settings) { s.BudgetTotal = 1 }}, 5, func(_ *testing.T, f fleet) {
		spec := read()
		spec.MaxInProgress = new(uint32(2))
		f.create(spec)
		f.phones[0].Serve(codes.Content, "1")
		rig.Pass(time.Hour)
		f.expect("running waiting=2 busy=2 ok=1")
	})
}

func TestDeviceWhoseOwnBudgetIsSpentHoldsUpNoOther(t *testing.T) {
	for setting, c := range map[string]struct {
		change  func(*settings.Settings)
		planned pb.Reason
	}{
		"budget_lifetime":         {func(s *settings.Settings) { s.BudgetLifetime = 1 }, pb.Reason_REASON_BUDGET_SPENT},
		"budget_month_per_number": {func(s *settings.Settings) { s.BudgetMonthPerNumber = 1 }, pb.Reason_REASON_BUDGET_SPENT},
		// This one begins anew before the deadline.
		"budget_per_number": {func(s *settings.Settings) { s.BudgetPerNumber = 1 }, pb.Reason_REASON_UNSPECIFIED},
	} {
		t.Run(setting, func(t *testing.T) {
			withFleet(t, rig.Config{Settings: c.change}, 2, func(t *testing.T, f fleet) {
				f.Do(rig.Text(endpoint(0), "the only one"))
				rig.Pass(time.Hour)
				spec := read()
				spec.MaxInProgress = new(uint32(1))
				plan, err := f.PlanJob(t.Context(), &pb.PlanJobRequest{Spec: spec})
				f.Must(err)
				equal(t, "the plan for the first", plan.Devices[0].Reason, c.planned)
				equal(t, "the plan for the second", plan.Devices[1].Sms, 1)
				f.create(spec)
				rig.Pass(time.Second)
				f.phones[1].Serve(codes.Content, "1")
				f.expect("running busy=1 away=1 ok=1")
			})
		})
	}
}

func TestSingleOperationsGoAheadOfAJob(t *testing.T) {
	slow := rig.Config{Bearers: []route.Bearer{{Name: "sim", Sender: rig.Number, Rate: 0.1}}}
	withFleet(t, slow, 40, func(t *testing.T, f fleet) {
		f.Provision(&pb.Device{Endpoint: endpoint(38), Number: number(38), Binding: "UQ"}, &pb.Device{Endpoint: endpoint(37), Number: number(37), Binding: "UQ"})
		stranger := f.Peer("+15105550199")
		f.create(read())
		rig.Pass(5 * time.Second)
		f.Do(rig.Request(stranger.Number(), pb.Code_CODE_GET, "/3/0/0", ""))
		rig.Pass(6 * time.Second)
		stranger.Next()
		// What a single operation waits behind goes ahead too: the job's request, or its trigger.
		for _, i := range []int{39, 38} {
			f.Do(rig.Request(endpoint(i), pb.Code_CODE_GET, "/3/0/0", ""))
			rig.Pass(10 * time.Second)
			equal(t, "SMS to "+endpoint(i), len(f.phones[i].Take()), 1)
		}
		f.phones[37].Quiet()
	})
}

func TestCancelStopsAllSendingAtOnce(t *testing.T) {
	// More triggers wait for the bearer than one transaction cancels.
	const devices = 1600
	withFleet(t, rig.Config{}, devices, func(t *testing.T, f fleet) {
		cancelled := make(chan struct{})
		f.Network.Tap(func(sim.Message) { <-cancelled })
		spec := wake(pb.Until_UNTIL_SENT)
		spec.Rate = math.Inf(1)
		f.create(spec)
		rig.Pass(time.Second)
		f.expect("running busy=1600")
		f.cancelAndClose(cancelled)
		f.expect("cancelled cancelled=1600")
		inHand := sim.FullCapabilities().Window
		f.Cost(inHand)
		equal(t, "may have taken effect", f.job().Counts.MayHaveTakenEffect, int64(inHand))
	})
}

func TestCancelStopsWhatWasHurriedToo(t *testing.T) {
	const devices = 1600
	withFleet(t, rig.Config{}, devices, func(t *testing.T, f fleet) {
		cancelled := make(chan struct{})
		f.Network.Tap(func(sim.Message) { <-cancelled })
		const last = "d999" // in the order of names
		single := rig.Request(last, pb.Code_CODE_GET, "/3/0/0", "")
		before := f.Do(single)
		spec := read()
		spec.Rate = math.Inf(1)
		spec.MaxInProgress = new(uint32(0))
		f.create(spec)
		rig.Pass(time.Second)
		// The job's request begins after a single one has queued behind it.
		for _, id := range []int64{f.Do(single), before} {
			_, err := f.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: id})
			f.Must(err)
		}
		f.cancelAndClose(cancelled)
		f.expect("cancelled cancelled=1600")
		f.Cost(sim.FullCapabilities().Window)
	})
}

// cancelAndClose cancels the job, and closes a channel as soon as the first commit of that shows.
func (f fleet) cancelAndClose(cancelled chan struct{}) {
	go func() {
		for job := new(pb.GetJobResponse); job.GetJob().GetState() != pb.JobState_JOB_STATE_CANCELLED; {
			job, _ = f.GetJob(f.t.Context(), &pb.GetJobRequest{Name: name})
		}
		close(cancelled)
	}()
	f.cancel("")
	rig.Pass(time.Hour)
}

func TestTooManyFailuresStopAJob(t *testing.T) {
	withFleet(t, rig.Config{}, 30, func(t *testing.T, f fleet) {
		spec := read()
		spec.MaxInProgress = new(uint32(1))
		f.create(spec)
		// Ten failures of twenty are not more than half.
		for i, phone := range f.phones[:21] {
			rig.Pass(time.Second)
			phone.Serve([]codes.Code{codes.Content, codes.NotFound}[min(i/10, 1)], "")
		}
		rig.Pass(time.Hour)
		f.expect("stopped ok=10 failed=11 cancelled=9")
		equal(t, "the last", outcome(f.results(false)[29]), "cancelled/job_stopped")
		equal(t, "notice", rig.One(f.Rig, (*pb.Event).GetNotice).Detail, "job night has stopped: 11 of the first 21 failed, and the limit is 50%")

		f.retry(false, 11, 0)
		f.expect("running waiting=10 busy=1 ok=10 cancelled=9")
		f.cancel("")
		f.expect("cancelled ok=10 failed=10 cancelled=10")
		f.phones[10].Take()
		f.retry(true, 20, 0)
		for _, phone := range f.phones[10:] {
			rig.Pass(time.Second)
			phone.Serve(codes.Content, "")
		}
		f.expect("finished ok=30")
	})
}

func TestWakesHaveNoCapAndNoStopByDefault(t *testing.T) {
	withFleet(t, rig.Config{Settings: func(s *settings.Settings) { s.Destinations = []string{"+151055611", "+151055612"} }}, 250, func(t *testing.T, f fleet) {
		_, err := f.WakeFleet(t.Context(), &pb.WakeFleetRequest{Batch: name, EndpointPrefix: new(""), Wake: &pb.Wake{Until: pb.Until_UNTIL_HEARD}})
		f.Must(err)
		rig.Pass(25 * time.Second)
		f.expect("running busy=150 failed=100")
	})
}

func TestSentDeliveredAndHeardAreCountedApart(t *testing.T) {
	withFleet(t, rig.Config{}, 3, func(t *testing.T, f fleet) {
		f.phones[0].Detach()
		f.create(wake(pb.Until_UNTIL_HEARD))
		rig.Pass(time.Second)
		_, err := f.ReportHeard(t.Context(), &pb.ReportHeardRequest{Endpoint: endpoint(2)})
		f.Must(err)
		rig.Pass(25 * time.Hour)
		f.expect("finished ok=1 failed=2")
		c := f.job().Counts
		equal(t, "sent, delivered and heard", fmt.Sprint(c.Sent, c.Delivered, c.Heard), "3 2 1")
	})
}

func TestRetryNeverRepeatsAnExecuteThatMayHaveRun(t *testing.T) {
	withFleet(t, rig.Config{}, 5, func(t *testing.T, f fleet) {
		f.create(reboot())
		rig.Pass(time.Second)
		for i, code := range []codes.Code{codes.Changed, codes.InternalServerError, codes.ServiceUnavailable, codes.MethodNotAllowed} {
			f.phones[i].Serve(code, "")
		}
		f.phones[4].Next()
		rig.Pass(25 * time.Hour)
		f.expect("finished ok=1 failed=3 unknown=1")

		f.retry(true, 2, 2)
		f.retry(true, 0, 2)
		rig.Pass(time.Second)
		f.phones[2].Serve(codes.Changed, "")
		f.phones[3].Next()
		f.cancel("")
		f.retry(true, 0, 3)
		rig.Pass(time.Hour)
		f.expect("cancelled ok=2 failed=1 unknown=1 cancelled=1")
		equal(t, "SMS of both tries", f.results(false)[2].SmsSent, 2)
		for _, phone := range f.phones {
			phone.Quiet()
		}
	})
}

func TestWindowHoldsAcrossMidnightAndAStop(t *testing.T) {
	withFleet(t, rig.Config{}, 4, func(t *testing.T, f fleet) {
		// The test starts at midnight UTC, which is 19:00 in New York.
		spec := reboot()
		spec.Rate = 1.0 / 960
		spec.Window = &pb.DailyWindow{Start: "23:50", End: "00:30", TimeZone: "America/New_York"}
		f.phones[1].SetReachable(false)
		f.create(spec)
		rig.Pass(4*time.Hour + 49*time.Minute)
		f.expect("running waiting=4")
		equal(t, "detail", f.job().Detail, "waiting for the window, which opens at 23:50 America/New_York")
		rig.Pass(2 * time.Minute)
		f.phones[0].Serve(codes.Changed, "")
		rig.Pass(16 * time.Minute)
		f.expect("running waiting=2 busy=1 ok=1")

		// The gateway is down for the rest of the window, and the second device returns at noon.
		f.Stop()
		rig.Pass(12 * time.Hour)
		f.Start()
		f.phones[1].SetReachable(true)
		rig.Pass(11*time.Hour + 42*time.Minute)
		for _, phone := range f.phones {
			phone.Quiet()
		}
		equal(t, "waiting", f.job().Counts.Waiting, 2)
		rig.Pass(2 * time.Minute)
		f.phones[2].Next()
	})
}

func TestWindowFollowsAStepOfTheClock(t *testing.T) {
	withFleet(t, rig.Config{}, 1, func(_ *testing.T, f fleet) {
		spec := read()
		spec.Window = &pb.DailyWindow{Start: "12:00", End: "14:00"}
		f.create(spec)
		f.StepClock(12 * time.Hour)
		rig.Pass(16 * time.Minute)
		f.expect("running busy=1")
	})
}

func TestDevicesCanBeDeletedOrCancelledMidJob(t *testing.T) {
	withFleet(t, rig.Config{}, 5, func(t *testing.T, f fleet) {
		spec := read()
		spec.Filter, spec.Devices = nil, []string{endpoint(4), endpoint(1), number(4), endpoint(2), endpoint(3), endpoint(0), endpoint(1)}
		spec.MaxInProgress = new(uint32(1))
		f.create(spec)
		waitingFor := func() string {
			got, err := f.GetTimeline(t.Context(), &pb.GetTimelineRequest{Device: endpoint(2)})
			f.Must(err)
			return got.WaitingFor
		}
		equal(t, "waiting for", waitingFor(), "job night: waiting for its turn")
		equal(t, "cancelled", f.cancel(number(2)).DeviceCancelled, true)
		equal(t, "cancelled again", f.cancel(endpoint(2)).DeviceCancelled, false)
		equal(t, "waiting for", waitingFor(), "")
		f.cancel(endpoint(0))
		for _, i := range []int{1, 4} {
			_, err := f.DeleteDevice(t.Context(), &pb.DeleteDeviceRequest{Device: endpoint(i)})
			f.Must(err)
		}
		rig.Pass(time.Second)
		f.phones[3].Serve(codes.Content, "")
		f.expect("finished ok=1 cancelled=4")
		f.expectResults("cancelled/device_deleted", "cancelled/device_deleted", "cancelled/cancelled", "answered/response", "cancelled/cancelled")
		f.phones[2].Quiet()
	})
}

func TestRepeatedCallAddsOnlyWhatTheJobLacks(t *testing.T) {
	withFleet(t, rig.Config{}, 3, func(t *testing.T, f fleet) {
		spec := wake(pb.Until_UNTIL_SENT)
		spec.Filter, spec.Devices = nil, []string{endpoint(1)}
		f.create(spec)
		f.expect("finished ok=1")
		spec = wake(pb.Until_UNTIL_SENT)
		spec.Operation.Timeout = durationpb.New(time.Hour)
		f.create(spec)
		f.create(spec)
		rig.Pass(time.Second)
		f.expect("finished ok=3")
		f.Cost(3)
		_, err := f.CreateJob(t.Context(), &pb.CreateJobRequest{Name: name, Spec: reboot()})
		f.Refusal(err, pb.Reason_REASON_IDEMPOTENCY_MISMATCH, "different operation")
	})
}

func TestResultsOutliveTheirOperationsUntilTheJobsRetentionEnds(t *testing.T) {
	withFleet(t, rig.Config{Settings: func(s *settings.Settings) { s.Retention = 10 * time.Minute }}, 2, func(t *testing.T, f fleet) {
		spec := read()
		spec.Rate = 0.001
		f.create(spec)
		f.phones[0].Serve(codes.Content, "87")
		rig.Pass(1001 * time.Second)
		f.phones[1].Serve(codes.Content, "88")
		rig.Pass(9 * time.Minute)
		first := f.results(false)[0]
		equal(t, "value", string(first.Response.Payload), "87")
		_, err := f.GetOperation(t.Context(), &pb.GetOperationRequest{Id: first.OperationId})
		f.Refusal(err, pb.Reason_REASON_NOT_FOUND, "")
		rig.Pass(2 * time.Minute)
		_, err = f.GetJob(t.Context(), &pb.GetJobRequest{Name: name})
		f.Refusal(err, pb.Reason_REASON_NOT_FOUND, "retention")
		// The next job has the same keys, and would show any row that was left.
		f.create(spec)
		f.expectResults("running", "queued")
	})
}

func TestPlanCountsWhatTheJobThenSends(t *testing.T) {
	withFleet(t, rig.Config{Settings: func(s *settings.Settings) { s.Destinations = []string{"+1"} }}, 2, func(t *testing.T, f fleet) {
		f.Provision(&pb.Device{Endpoint: endpoint(1), Number: number(1), Binding: "UQ"}, &pb.Device{Endpoint: "udp"}, &pb.Device{Endpoint: "uk", Number: "+447700900123"})
		spec := forAll(pb.Code_CODE_PUT, "/1/0/7")
		spec.Operation.GetRequest().Payload = make([]byte, 200)
		var planned []string
		for request := (&pb.PlanJobRequest{Spec: spec, PageSize: 3}); len(planned) == 0 || request.PageToken != ""; {
			page, err := f.PlanJob(t.Context(), request)
			f.Must(err)
			for _, d := range page.Devices {
				planned = append(planned, fmt.Sprint(d.Endpoint, ":", d.Sms, strings.TrimSuffix(d.Reason.String(), "REASON_UNSPECIFIED")))
			}
			request.PageToken = page.NextPageToken
		}
		equal(t, "plan", strings.Join(planned, " "), "d000:2 d001:1 udp:0 uk:0REASON_DESTINATION_FORBIDDEN")
		f.Cost(0)
		f.create(spec)
		rig.Pass(time.Second)
		f.Cost(3)
		f.expectResults("running", "queued", "queued", "failed/destination_forbidden")
	})
}

func TestBadJobIsRefusedByName(t *testing.T) {
	withFleet(t, rig.Config{}, 1, func(t *testing.T, f fleet) {
		for want, spoil := range map[string]func(*pb.JobSpec){
			"needs an operation":     func(s *pb.JobSpec) { s.Operation = rig.Text("d000", "a") },
			"takes no endpoint":      func(s *pb.JobSpec) { s.Operation = rig.Wake("d000", 0) },
			"either devices or":      func(s *pb.JobSpec) { s.Filter = nil },
			"rate is NaN":            func(s *pb.JobSpec) { s.Rate = math.NaN() },
			"max_in_progress is":     func(s *pb.JobSpec) { s.MaxInProgress = new(uint32(10_001)) },
			"max_failure_percent is": func(s *pb.JobSpec) { s.MaxFailurePercent = new(uint32(101)) },
			"is not a CoAP method":   func(s *pb.JobSpec) { s.Operation.GetRequest().Code = pb.Code_CODE_CONTENT },
			"no device matches":      func(s *pb.JobSpec) { s.Filter.Prefix = "x" },
			`no device "typo"`:       func(s *pb.JobSpec) { s.Filter, s.Devices = nil, []string{"d000", "typo"} },
			"not a time of day":      func(s *pb.JobSpec) { s.Window = &pb.DailyWindow{Start: "10pm", End: "05:00"} },
			"starts when it ends":    func(s *pb.JobSpec) { s.Window = &pb.DailyWindow{Start: "00:00", End: "24:00"} },
			"not a time zone":        func(s *pb.JobSpec) { s.Window = &pb.DailyWindow{Start: "01:00", End: "05:00", TimeZone: "Local"} },
		} {
			spec := read()
			spoil(spec)
			if _, err := f.CreateJob(t.Context(), &pb.CreateJobRequest{Spec: spec}); !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		f.Cost(0)
	})
}

// Whatever happens to a job, its counts are the sum of its results, and no device is rebooted twice.
func TestCountsMatchTheResultsUnderAnyOrderOfEvents(t *testing.T) {
	const devices = 12
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			withFleet(t, rig.Config{}, devices, func(t *testing.T, f fleet) {
				random, spec, reboots := rand.New(rand.NewPCG(seed, 1)), reboot(), make([]int, devices)
				spec.Rate, spec.MaxInProgress, spec.MaxFailures = 0.5, new(uint32(3)), new(uint32(2))
				f.create(spec)
				for range 80 {
					f.disturb(random, reboots)
					f.checkCounts()
				}
				if slices.Max(reboots) > 1 {
					t.Errorf("the devices were rebooted %v times", reboots)
				}
			})
		})
	}
}

func (f fleet) disturb(random *rand.Rand, reboots []int) {
	switch n := random.IntN(20); {
	case n == 0:
		f.cancel("")
	case n == 1:
		f.Restart()
	case n == 2:
		rig.Pass(10 * time.Minute)
	case n < 5:
		f.cancel(endpoint(random.IntN(len(f.phones))))
	case n < 9:
		_, err := f.RetryJob(f.t.Context(), &pb.RetryJobRequest{Name: name, IncludeCancelled: n < 7})
		f.Must(err)
	default:
		rig.Pass(time.Second)
	}
	for i, phone := range f.phones {
		for _, sms := range phone.Take() {
			request, err := coapmsg.Parse(sms.Part.Data)
			f.Must(err)
			// The device is busy, or it reboots and answers, or it reboots in silence.
			switch n := random.IntN(5); {
			case n < 3:
				phone.Send(rig.Answer(request, codes.ServiceUnavailable, ""))
			case n == 3:
				phone.Send(rig.Answer(request, codes.Changed, ""))
				fallthrough
			default:
				reboots[i]++
			}
		}
	}
}

func (f fleet) checkCounts() {
	f.t.Helper()
	var open, succeeded, unknown, cancelled, sms int64
	for _, r := range f.results(false) {
		sms += int64(r.SmsSent)
		switch {
		case r.Reason == 0:
			open++
		case r.Response.GetCode() == pb.Code_CODE_CHANGED:
			succeeded++
		case r.State == pb.OperationState_OPERATION_STATE_UNKNOWN:
			unknown++
		case r.State == pb.OperationState_OPERATION_STATE_CANCELLED:
			cancelled++
		}
	}
	c := f.job().Counts
	equal(f.t, "open, succeeded, unknown, cancelled and failed", fmt.Sprint(c.Waiting+c.InProgress, c.Succeeded, c.Unknown, c.Cancelled, c.Failed),
		fmt.Sprint(open, succeeded, unknown, cancelled, int64(len(f.phones))-open-succeeded-unknown-cancelled))
	equal(f.t, "operations", f.Status().Queue.OpenOperations, c.InProgress)
	equal(f.t, "SMS", sms, int64(f.Network.Count(rig.Number, "")))
}
