package server_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const dtlsKey = "sixteen byte key"

func configuredMeter() *pb.Device {
	return &pb.Device{
		Endpoint: "meter", Number: "+15105550101", Binding: "UQS", Framing: pb.Framing_FRAMING_WAP_PUSH, Hold: true,
		Encodings: []pb.Encoding{pb.Encoding_ENCODING_BASE64}, AwakeTime: durationpb.New(1500 * time.Millisecond),
		Iccid: "8901260000000000011", Labels: map[string]string{"site": "north", "trial": "yes"},
		Security: &pb.Security{PlainTriggers: true, Mode: &pb.Security_Dtls{Dtls: &pb.Dtls{Identity: "m", Key: []byte(dtlsKey), AlwaysCookie: true}}},
	}
}

// hasSettings checks a stored device against settings, apart from their keys.
func hasSettings(t *testing.T, r *rig.Rig, want *pb.Device) {
	t.Helper()
	got, err := r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: want.Endpoint})
	r.Must(err)
	want = proto.CloneOf(want)
	want.Provisioned, want.Presence, want.Health = true, got.Device.Presence, got.Device.Health
	if dtls := want.Security.GetDtls(); dtls != nil {
		dtls.Key = nil
	}
	if !proto.Equal(got.Device, want) {
		t.Fatalf("got  %v\nwant %v", got.Device, want)
	}
}

func resetsOf(resets []*pb.ResetSetting) string {
	var all []string
	for _, r := range resets {
		all = append(all, fmt.Sprintf("%d %s=%s", r.Devices, r.Field, r.OldValue))
	}
	return strings.Join(all, "; ")
}

func TestUpdateChangesOnlyWhatItNames(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for request, change := range map[string]func(*pb.Device){
			`settings {number: "001 510 555 0199"}`:               func(d *pb.Device) { d.Number = "+15105550199" },
			`settings {encodings: ENCODING_BINARY}`:               func(d *pb.Device) { d.Encodings = []pb.Encoding{pb.Encoding_ENCODING_BINARY} },
			`settings {awake_time {seconds: 9}}`:                  func(d *pb.Device) { d.AwakeTime = durationpb.New(9 * time.Second) },
			`settings {server_instance: 0}`:                       func(d *pb.Device) { d.ServerInstance = new(uint32(0)) },
			`settings {labels {key: "a.b" value: ""}}`:            func(d *pb.Device) { d.Labels["a.b"] = "" },
			`settings {security {dtls {identity: "new"}}}`:        func(d *pb.Device) { d.Security.GetDtls().Identity = "new" },
			`settings {security {none {}}}`:                       func(d *pb.Device) { d.Security = nil },
			`settings {security {pfod {}}}`:                       func(d *pb.Device) { d.Security.Mode = &pb.Security_Pfod{Pfod: &pb.Pfod{}} },
			`settings {provisioned: false host: "ignored"}`:       func(*pb.Device) {},
			`clear_fields: ["hold", "iccid"]`:                     func(d *pb.Device) { d.Hold, d.Iccid = false, "" },
			`clear_fields: "binding"`:                             func(d *pb.Device) { d.Binding = "S" },
			`clear_fields: ["labels.trial", "labels.none"]`:       func(d *pb.Device) { delete(d.Labels, "trial") },
			`clear_fields: "labels" settings {labels {key: "a"}}`: func(d *pb.Device) { d.Labels = map[string]string{"a": ""} },
			`clear_fields: "security"`:                            func(d *pb.Device) { d.Security = nil },
			`clear_fields: "security.dtls.always_cookie"`:         func(d *pb.Device) { d.Security.GetDtls().AlwaysCookie = false },
			`clear_fields: "security.oscore.send_kid_context"`:    func(*pb.Device) {},
		} {
			r.Provision(configuredMeter())
			req := &pb.UpdateDeviceRequest{}
			r.Must(prototext.Unmarshal([]byte(`device: "+15105550101" `+request), req))
			got, err := r.UpdateDevice(t.Context(), req)
			if err != nil || strings.Contains(got.String(), dtlsKey) {
				t.Fatalf("%s gave %v, %v", request, got, err)
			}
			want := configuredMeter()
			change(want)
			hasSettings(t, r, want)
		}
	})
}

func TestRefusedUpdateChangesNothing(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(configuredMeter(), &pb.Device{Endpoint: "other", Number: "+15105550102"})
		for request, cause := range map[string]string{
			`settings {binding: "U" number: "+15105550102"}`:            `belongs to "other"`,
			`settings {binding: "U" port: 70000}`:                       "port is 70000",
			`settings {endpoint: "renamed"}`:                            "cannot be changed",
			`settings {binding: "S"} clear_fields: "number"`:            "needs a number",
			`clear_fields: ["hold", "security.dtls.key"]`:               "key",
			`clear_fields: ["hold", "endpoint"]`:                        "not a setting",
			`clear_fields: "registration"`:                              "not a setting",
			`clear_fields: "awake_time.seconds"`:                        "not a setting",
			`clear_fields: "security.dtls.colour"`:                      "not a setting",
			`clear_fields: ""`:                                          "not a setting",
			`settings {bearers: "` + strings.Repeat("x", 70_000) + `"}`: "65536 is the most",
		} {
			req := &pb.UpdateDeviceRequest{}
			r.Must(prototext.Unmarshal([]byte(`device: "meter" `+request), req))
			_, err := r.UpdateDevice(t.Context(), req)
			names(t, fmt.Sprint(err), cause)
			hasSettings(t, r, configuredMeter())
		}
		_, err := r.UpdateDevice(t.Context(), &pb.UpdateDeviceRequest{Device: "nobody"})
		r.Refusal(err, pb.Reason_REASON_NOT_FOUND, "nobody")
	})
}

func TestPutListsWhatItResetsAndKeepsWhatOlderProgramsDoNotKnow(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(configuredMeter())
		bare := &pb.Device{Endpoint: "meter", Number: "+15105550101"}
		put := func(req *pb.PutDevicesRequest) string {
			req.Devices = []*pb.Device{bare}
			got, err := r.PutDevices(t.Context(), req)
			r.Must(err)
			return resetsOf(got.Resets)
		}
		const lost = "1 awake_time=1.5s; 1 binding=UQS; 1 encodings=base64; 1 framing=wap-push; 1 hold=true"
		same(t, "a validation's resets", put(&pb.PutDevicesRequest{ValidateOnly: true}), lost)
		same(t, "a merge's resets", put(&pb.PutDevicesRequest{Merge: true}), "")
		hasSettings(t, r, configuredMeter())

		same(t, "the resets", put(&pb.PutDevicesRequest{}), lost)
		old := configuredMeter()
		hasSettings(t, r, &pb.Device{Endpoint: "meter", Number: old.Number, Binding: "S", Iccid: old.Iccid, Labels: old.Labels, Security: old.Security})

		bare.Labels = map[string]string{"site": "south"}
		bare.Security = &pb.Security{Mode: &pb.Security_Dtls{Dtls: &pb.Dtls{Identity: "m"}}}
		same(t, "the resets", put(&pb.PutDevicesRequest{}), "1 labels=trial=yes; 1 security.dtls.always_cookie=true; 1 security.plain_triggers=true")
	})
}

func TestUpdateKeepsWhatADeviceHasRegistered(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		register := func(number string) *pb.Device {
			got, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{Location: "/rd/1", Request: &pb.CoapMessage{
				Code: pb.Code_CODE_POST, Path: "/rd", Queries: []string{"ep=meter", "b=UQS", "sms=" + number},
			}})
			r.Must(err)
			return got.Device
		}
		register("15105550101")
		got, err := r.UpdateDevice(t.Context(), &pb.UpdateDeviceRequest{Device: "meter", Settings: &pb.Device{Labels: map[string]string{"a": "b"}}})
		r.Must(err)
		same(t, "the device", fmt.Sprintln(got.Device.Number, got.Device.Binding, got.Device.Registration.GetLocation()), "+15105550101 UQS /rd/1\n")
		same(t, "the number after a change of SIM", register("15105550102").Number, "+15105550102")
	})
}
