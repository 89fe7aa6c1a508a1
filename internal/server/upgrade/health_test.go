package upgrade

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// checkHealthCounts checks that each device of a fixture is counted, and is found by its health and by a search.
func (r *resumed) checkHealthCounts() {
	list := func(f *pb.DeviceFilter) []*pb.Device {
		got, err := r.ListDevices(r.t.Context(), &pb.ListDevicesRequest{Filter: f, PageSize: 1000})
		r.Must(err)
		return got.Devices
	}
	n, all := r.Status().Devices, list(nil)
	r.same("the devices that are counted", n.NeverHeard+n.Well+n.Absent+n.Failing, len(all))
	r.same("the devices that are well", len(list(&pb.DeviceFilter{Health: []pb.Health{pb.Health_HEALTH_WELL}})), n.Well)
	last := all[len(all)-1]
	r.same("a search by name", len(list(&pb.DeviceFilter{Search: strings.ToUpper(last.Endpoint)})) > 0, true)
}

// forgetHealth leaves the devices of a stopped gateway as format 1 had them, and adds some that have no history.
func forgetHealth(t *testing.T, r *rig.Rig, more int) {
	st, err := store.Open(t.Context(), r.Config.Store, nil)
	must(t, err)
	must(t, st.Update(func(tx *store.Tx) error {
		tx.EditMeta().Devices = nil
		for _, d := range tx.Devices.All() {
			d.CountedHealth, d.UnregisteredTime, d.FailingSince = 0, 0, 0
			d.Api.Health, d.Api.HealthTime, d.Api.Failure = 0, nil, nil
			tx.Devices.Table.Put(d)
		}
		for i := range more {
			tx.Devices.Table.Put(&record.Device{Api: &pb.Device{Endpoint: fmt.Sprint("unused-", i), Binding: "U", Provisioned: true}})
		}
		return nil
	}))
	must(t, st.Close())
}

func TestOlderDevicesGetTheHealthThatTheirHistoryShows(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		register := func(endpoint, lifetime string) {
			_, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{
				Location: "/rd/" + endpoint, Request: &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd", Queries: []string{"ep=" + endpoint, "lt=" + lifetime}},
			})
			r.Must(err)
		}
		register("long-gone", "60")
		rig.Pass(10 * 24 * time.Hour) // past the retention of its events
		register("lapsed", "60")
		register("registered", "0")
		phones := map[string]*rig.Peer{}
		for i, name := range []string{"mute", "stopped", "recovered"} {
			number := fmt.Sprint("+1510555014", i)
			r.Provision(&pb.Device{Endpoint: name, Number: number})
			phones[name] = r.Peer(number)
		}
		read := func(name string) { r.Do(rig.Request(name, pb.Code_CODE_GET, "/3/0/9", "")) }
		read("stopped")
		phones["stopped"].Serve(codes.Content, "87")
		for name := range phones {
			read(name)
		}
		rig.Pass(25 * time.Hour)
		phones["recovered"].Take()
		read("recovered")
		phones["recovered"].Serve(codes.Content, "87")

		const unused = 5001 // more than one commit takes
		r.Stop()
		forgetHealth(t, r, unused)
		for range 2 {
			r.Restart()
			for name, want := range map[string]string{
				"long-gone": "absent ", "lapsed": "absent ", "registered": "well ", "recovered": "well ",
				"mute": "never_heard no_response", "stopped": "failing no_response", "unused-999": "never_heard ",
			} {
				got, err := r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: name})
				r.Must(err)
				if health := flat.Name(got.Device.Health) + " " + flat.Name(got.Device.Failure.GetReason()); health != want {
					t.Errorf("%s is %q, want %q", name, health, want)
				}
			}
			if got := r.Status().Devices; !proto.Equal(got, &pb.HealthCounts{NeverHeard: 1 + unused, Well: 2, Absent: 2, Failing: 1}) {
				t.Errorf("the counts are %v", got)
			}
		}
	})
}
