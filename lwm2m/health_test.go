package lwm2m_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const patientNumber = "+15105550142"

// withPatient runs a test on one device, "patient", that is reached by SMS.
func withPatient(t *testing.T, test func(t *testing.T, r *rig.Rig, p *rig.Peer)) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "patient", Number: patientNumber})
		test(t, r, r.Peer(patientNumber))
	})
}

func readPatient(r *rig.Rig) int64 {
	spec := rig.Request("patient", pb.Code_CODE_GET, "/3/0/9", "")
	spec.Timeout = durationpb.New(6 * time.Hour)
	return r.Do(spec)
}

// wantHealth checks the health of the one device, and that the counts and the filter agree with it.
func wantHealth(t *testing.T, r *rig.Rig, want, cause string) *pb.Device {
	t.Helper()
	rig.Pass(0)
	all, err := r.ListDevices(t.Context(), &pb.ListDevicesRequest{})
	r.Must(err)
	d := all.Devices[0]
	if got := flat.Name(d.Health); got != want {
		t.Fatalf("the health is %s, want %s: %v", got, want, d)
	}
	if got := d.Failure.GetLikelyCause(); !strings.Contains(got, cause) || (got == "") != (cause == "") {
		t.Errorf("the likely cause is %q, want %q", got, cause)
	}
	counts := map[string]*pb.HealthCounts{"never_heard": {NeverHeard: 1}, "well": {Well: 1}, "absent": {Absent: 1}, "failing": {Failing: 1}}
	if got := r.Status().Devices; !proto.Equal(got, counts[want]) {
		t.Errorf("a device that is %s is counted as %v", want, got)
	}
	for health := pb.Health_HEALTH_NEVER_HEARD; health <= pb.Health_HEALTH_FAILING; health++ {
		found, err := r.ListDevices(t.Context(), &pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Health: []pb.Health{health}}})
		r.Must(err)
		if listed := len(found.Devices) == 1; listed != (health == d.Health) {
			t.Errorf("a device that is %s: the filter %v gives %v", want, health, found.Devices)
		}
	}
	return d
}

func TestDeviceNeverHeardFromKeepsItsFailureAndALikelyCause(t *testing.T) {
	withPatient(t, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		wantHealth(t, r, "never_heard", "")
		id := readPatient(r)
		rig.Pass(7 * time.Hour)
		f := wantHealth(t, r, "never_heard", "Check the device's encoding").Failure
		if op := r.Operation(id); f.OperationId != id || f.Reason != op.Reason || f.Detail != op.Detail || f.Delivery != pb.Delivery_DELIVERY_DELIVERED {
			t.Errorf("the failure %v is not that of %v", f, op)
		}
		r.Provision(&pb.Device{Endpoint: "patient", Number: patientNumber, Health: pb.Health_HEALTH_WELL})
		r.Restart()
		wantHealth(t, r, "never_heard", "Check the device's encoding")

		// Another number is another chance.
		r.Provision(&pb.Device{Endpoint: "patient", Number: "+15105550143"})
		wantHealth(t, r, "never_heard", "")
		readPatient(r)
		rig.Pass(7 * time.Hour)
		wantHealth(t, r, "never_heard", "Check the number")

		_, err := r.DeleteDevice(t.Context(), &pb.DeleteDeviceRequest{Device: "patient"})
		r.Must(err)
		if got := r.Status().Devices; !proto.Equal(got, &pb.HealthCounts{}) {
			t.Errorf("without a device the counts are %v", got)
		}
	})
}

func TestHealthFollowsADeviceBySMS(t *testing.T) {
	withPatient(t, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		readPatient(r)
		p.Serve(codes.NotFound, "") // an error is an answer too
		wantHealth(t, r, "well", "")

		readPatient(r)
		rig.Pass(7 * time.Hour)
		first := wantHealth(t, r, "failing", "software may have stopped")
		readPatient(r)
		rig.Pass(7 * time.Hour)
		second := wantHealth(t, r, "failing", "software may have stopped")
		if !proto.Equal(second.HealthTime, first.Failure.Time) || second.Failure.OperationId == first.Failure.OperationId {
			t.Errorf("after %v it is %v", first, second)
		}
		p.Take()
		p.SendSMS(rig.TextPart("battery low!"))
		wantHealth(t, r, "well", "")

		p.SetReachable(false)
		rig.Pass(time.Minute)
		readPatient(r)
		rig.Pass(time.Hour)
		if d := wantHealth(t, r, "absent", ""); d.AbsentTime == nil || !proto.Equal(d.HealthTime, d.AbsentTime) {
			t.Errorf("it is absent since %v", d.HealthTime)
		}
		rig.Pass(6 * time.Hour)
		wantHealth(t, r, "absent", "off, out of coverage")
		p.SetReachable(true)
		readPatient(r)
		p.Serve(codes.Content, "87")
		wantHealth(t, r, "well", "")
	})
}

func TestDeviceThatRefusesIsFailingAndNotSilent(t *testing.T) {
	withPatient(t, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Do(rig.Wake("patient", pb.Until_UNTIL_HEARD))
		p.Serve(codes.NotFound, "")
		wantHealth(t, r, "failing", "server_instance")

		rig.Pass(time.Minute)
		readPatient(r)
		p.Send(&message.Message{Type: message.Reset, MessageID: p.Next().MessageID})
		wantHealth(t, r, "failing", "could not process it")
		readPatient(r)
		p.Serve(codes.Content, "87")
		wantHealth(t, r, "well", "")
	})
}

func TestRegisterThatNoHostAnswersIsHeard(t *testing.T) {
	withPatient(t, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.Send(p.Request(codes.POST, "/rd?ep=patient", "</3/0>"))
		wantHealth(t, r, "well", "")
	})
}

func TestGatewaysOwnTroubleLeavesADeviceWell(t *testing.T) {
	withPatient(t, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.SendSMS(rig.TextPart("hello!"))
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: readPatient(r)})
		r.Must(err)
		r.Bearers["sim"].SetDown("no SIM")
		id := readPatient(r)
		rig.Pass(7 * time.Hour)
		r.Expect(id, "expired/deadline")
		wantHealth(t, r, "well", "")
	})
}

func reportPatient(t *testing.T, r *rig.Rig, m *pb.CoapMessage) *pb.Device {
	t.Helper()
	got, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{Request: m, Location: "/rd/7"})
	r.Must(err)
	return got.Device
}

func registerPatient(t *testing.T, r *rig.Rig, links string) *pb.Device {
	t.Helper()
	return reportPatient(t, r, &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd", Queries: []string{"ep=patient", "lt=3600"}, Payload: []byte(links)})
}

func TestHealthFollowsADeviceOnAHost(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		registerPatient(t, r, "")
		wantHealth(t, r, "well", "")
		next := leases(t.Context(), r)
		for id := readPatient(r); !r.Operation(id).Done; {
			_, err := r.ReleaseLease(t.Context(), &pb.ReleaseLeaseRequest{Lease: next().Lease, Release: pb.Release_RELEASE_NO_RESPONSE})
			r.Must(err)
		}
		wantHealth(t, r, "failing", "host's transport")
		readPatient(r)
		complete(t, r, next())
		wantHealth(t, r, "well", "")

		end := time.Now().Add(time.Hour)
		rig.Pass(2 * time.Hour)
		if since := wantHealth(t, r, "absent", "").HealthTime.AsTime(); !since.Equal(end) {
			t.Errorf("it is absent since %v, and its registration ended at %v", since, end)
		}
		registerPatient(t, r, "")
		wantHealth(t, r, "well", "")
		reportPatient(t, r, &pb.CoapMessage{Code: pb.Code_CODE_DELETE, Path: "/rd/7"})
		wantHealth(t, r, "absent", "")
	})
}

func objectsOf(d *pb.Device) string {
	var objects []string
	for _, o := range d.Objects {
		objects = append(objects, fmt.Sprintf("%d%v%s", o.Id, o.Instances, o.Version))
	}
	return strings.Join(objects, " ")
}

func TestDeviceKeepsTheObjectsThatItLastRegistered(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for links, want := range map[string]string{

			"</1/0>,</1/1>,</2/0>,</2/1>,</2/2>,</2/3>,</2/4>,</3/0>,</4/0>,</5>":       "1[0 1] 2[0 1 2 3 4] 3[0] 4[0] 5[]",
			`</lwm2m>;rt="oma.lwm2m", </lwm2m/1/0>,</lwm2m/3/0>,</lwm2m/5>`:             "1[0] 3[0] 5[]",
			`</>;rt="oma.lwm2m";ct="60 110",</3303>;ver="1.1",</3303/7>,<3/0>;ver=1.2`:  "3[0]1.2 3303[7]1.1",
			`</3/1>;title="a,</9/9>",</3/0>,</3/1>,</70000/0>,</3/0/9>,</x>,</4/-1>,</`: "3[0 1]",
		} {
			if got := objectsOf(registerPatient(t, r, links)); got != want {
				t.Errorf("%s gives %q, want %q", links, got, want)
			}
		}
		var many []string
		for i := range 1001 {
			many = append(many, fmt.Sprintf("</9/%d>", i))
		}
		if d := registerPatient(t, r, strings.Join(many, ",")); !d.ObjectsTruncated || len(d.Objects[0].Instances) != 1000 {
			t.Errorf("of 1,001 links it keeps %d, and truncated is %v", len(d.Objects[0].Instances), d.ObjectsTruncated)
		}

		reportPatient(t, r, &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd/7", Payload: []byte("</3/0>")})
		reportPatient(t, r, &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd/7"})
		r.Provision(&pb.Device{Endpoint: "patient", Objects: []*pb.RegisteredObject{{Id: 99}}})
		rig.Pass(2 * time.Hour)
		if d := deviceNamed(t, r, "patient"); objectsOf(d) != "3[0]" || d.ObjectsTruncated {
			t.Errorf("after Updates, a provisioning and its registration's end it is %v", d)
		}
	})
}

func TestSynchronisedRegistrationIsWellAndHasItsObjects(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for _, links := range []string{"</1/0>,</3/0>", ""} {
			_, err := r.SyncRegistrations(t.Context(), &pb.SyncRegistrationsRequest{Registrations: []*pb.HostRegistration{
				{Endpoint: "patient", Links: links, Registration: &pb.Registration{Location: "/rd/7"}},
			}})
			r.Must(err)
			if got := objectsOf(wantHealth(t, r, "well", "")); got != "1[0] 3[0]" {
				t.Errorf("with the links %q its objects are %q", links, got)
			}
		}
	})
}
