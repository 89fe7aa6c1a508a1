//go:build linux

package server_test

import (
	"fmt"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func testAJobGoesOnAtAnyInstance(t *testing.T, url string) {
	const devices = 60
	first := hub(t, url)
	second, third := beside(t, first, route.Bearer{Name: "link", Sender: rig.Number}), beside(t, first)
	var all []*pb.Device
	for i := range devices {
		all = append(all, &pb.Device{Endpoint: fmt.Sprint("d", i), Number: fmt.Sprint("+1510556", 1000+i)})
		attach(t, first, all[i].Number)
	}
	first.Provision(all...)
	awaitBearers(t, first, "link:true")
	spec := &pb.JobSpec{Filter: &pb.DeviceFilter{}, Operation: &pb.OperationSpec{Action: rig.Wake("", pb.Until_UNTIL_SENT).Action}, Rate: 100, MaxInProgress: new(uint32(20))}
	_, err := first.CreateJob(t.Context(), &pb.CreateJobRequest{Name: "night", Spec: spec})
	first.Must(err)
	first.Stop()
	got, err := third.WaitJob(t.Context(), &pb.WaitJobRequest{Name: "night"})
	third.Must(err)
	if got.Job.Counts.Succeeded != devices {
		t.Errorf("the job ended as %v", got.Job)
	}
	for _, d := range all {
		if n := second.Network.Count("", d.Number); n != 1 {
			t.Errorf("%s was sent %d triggers", d.Endpoint, n)
		}
	}
}

func testAJobTakesFewRoundTrips(t *testing.T, url string) {
	const devices = 1000
	r := beside(t, hub(t, url), route.Bearer{Name: "link", Sender: rig.Number, Rate: 0.001})
	trips := countTrips(r)
	spec := &pb.JobSpec{Operation: &pb.OperationSpec{Action: rig.Request("", pb.Code_CODE_GET, "/3/0/9", "").Action}, Rate: 1e6}
	var all []*pb.Device
	for i := range devices {
		all = append(all, &pb.Device{Endpoint: fmt.Sprint("d", i), Number: fmt.Sprint("+1510556", 1000+i)})
		spec.Devices = append(spec.Devices, []string{all[i].Endpoint, all[i].Number}[i%2])
	}
	r.Provision(all...)
	before := trips.Load()
	few := func(_ any, err error) {
		t.Helper()
		r.Must(err)
		took := trips.Load() - before
		before += took
		t.Logf("%d round trips", took)
		if took > devices/5 {
			t.Error("those are too many")
		}
	}
	few(r.PlanJob(t.Context(), &pb.PlanJobRequest{Spec: spec, PageSize: devices}))
	few(r.CreateJob(t.Context(), &pb.CreateJobRequest{Name: "night", Spec: spec}))
	few(r.ListJobResults(t.Context(), &pb.ListJobResultsRequest{Name: "night", PageSize: devices}))
	few(r.CancelJob(t.Context(), &pb.CancelJobRequest{Name: "night"}))
}

func testARetryTakesFewRoundTrips(t *testing.T, url string) {
	const devices = 1000
	r := hub(t, url)
	spec := &pb.JobSpec{Operation: &pb.OperationSpec{Action: rig.Wake("", pb.Until_UNTIL_SENT).Action}, Rate: 1e6}
	var all []*pb.Device
	for i := range devices {
		all = append(all, &pb.Device{Endpoint: fmt.Sprint("d", i)}) // without a number, each fails at once
		spec.Devices = append(spec.Devices, all[i].Endpoint)
	}
	r.Provision(all...)
	finish := func(_ any, err error) {
		t.Helper()
		r.Must(err)
		got, err := r.WaitJob(t.Context(), &pb.WaitJobRequest{Name: "night"})
		r.Must(err)
		if got.Job.Counts.Failed != devices {
			t.Fatalf("the job ended with %v", got.Job.Counts)
		}
	}
	finish(r.CreateJob(t.Context(), &pb.CreateJobRequest{Name: "night", Spec: spec}))
	trips := countTrips(r)
	finish(r.RetryJob(t.Context(), &pb.RetryJobRequest{Name: "night"}))
	t.Logf("%d round trips", trips.Load())
	if trips.Load() > devices/2 {
		t.Error("those are too many")
	}
}
