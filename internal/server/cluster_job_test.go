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
