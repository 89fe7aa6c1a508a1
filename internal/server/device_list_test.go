package server_test

import (
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// namesOf returns the devices that a request lists, page by page.
func namesOf(t *testing.T, r *rig.Rig, req *pb.ListDevicesRequest) string {
	t.Helper()
	var names []string
	for req.PageSize = 1; ; {
		got, err := r.ListDevices(t.Context(), req)
		r.Must(err)
		for _, d := range got.Devices {
			names = append(names, d.Endpoint)
		}
		req.PageToken = got.NextPageToken
		if req.PageToken == "" {
			return strings.Join(names, ",")
		}
	}
}

func TestFiltersAndSearchesSelectDevices(t *testing.T) {
	type labels = map[string]string
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(
			&pb.Device{Endpoint: "Zähler-7", Number: "+491705550107", Iccid: "8949 0200 0012 3456 789F", Labels: labels{"site": "Große Straße", "tier": "1"}},
			&pb.Device{Endpoint: "a_b", Number: "+15105550109", Imsi: "310410123456000", Labels: labels{"site": "north", "tier": "1"}},
			&pb.Device{Endpoint: "axb", Number: "+15105550108", Imei: "490154203237518", Labels: labels{"site": "North", "load": "50%"}},
			&pb.Device{Endpoint: `Счётчик\1-2`, Labels: labels{"website": "north", "site": "north east", "note": ""}},
		)
		r.Peer("+15105550109").SendSMS(rig.TextPart("hello!"))
		const zaehler, russian = "Zähler-7", `Счётчик\1-2`
		for search, want := range map[string]string{
			"ÄHL": zaehler, "za\u0308hler": zaehler, "GROSSE STR": zaehler, "сЧЁт": russian, "  AXB ": "axb",
			"_": "a_b", "a_b": "a_b", "%": "axb", "a%b": "", `\`: russian, "' OR 1=1 --": "", "1-2": russian,
			"555 01": zaehler + ",a_b,axb", "+1 (510) 555-0108": "axb", "0170 5550107": zaehler, "+49 (0) 170 555": zaehler, "0049 170 5550107": zaehler,
			"0012 3456": zaehler, "89490200": zaehler, "8949020000123456789F": zaehler, "310410": "a_b", "49-015420": "axb", "SITE=NORTH": "a_b,axb," + russian,
			"b+1": "", // the end of one field and the start of the next
		} {
			if got := namesOf(t, r, &pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Search: search}}); got != want {
				t.Errorf("the search %q finds %q, want %q", search, got, want)
			}
		}
		well, never := pb.Health_HEALTH_WELL, pb.Health_HEALTH_NEVER_HEARD
		for _, c := range []struct {
			req  *pb.ListDevicesRequest
			want string
		}{
			{&pb.ListDevicesRequest{Prefix: "+1"}, "axb,a_b"},
			{&pb.ListDevicesRequest{Prefix: "a", Filter: &pb.DeviceFilter{Labels: labels{"tier": "1"}}}, "a_b"},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Prefix: "+1", Search: "b"}}, "a_b,axb"},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Labels: labels{"site": "north"}}}, "a_b"},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Labels: labels{"note": ""}}}, russian},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Labels: labels{"site": "North", "tier": "1"}}}, ""},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Health: []pb.Health{never}, Labels: labels{"tier": "1"}}}, zaehler},
			{&pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Health: []pb.Health{well, never, well}, Prefix: "a"}}, "a_b,axb"},
		} {
			if got := namesOf(t, r, c.req); got != c.want {
				t.Errorf("%v lists %q, want %q", c.req, got, c.want)
			}
		}

		r.Provision(&pb.Device{Endpoint: "axb", Number: "+15105550108", Labels: labels{"site": "south"}})
		for search, want := range map[string]string{"south": "axb", "%": ""} {
			if got := namesOf(t, r, &pb.ListDevicesRequest{Filter: &pb.DeviceFilter{Search: search}}); got != want {
				t.Errorf("after a change the search %q finds %q, want %q", search, got, want)
			}
		}
	})
}

func TestBadFiltersAndIdentifiersAreRefused(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for want, filter := range map[string]*pb.DeviceFilter{
			"not both":              {Prefix: "b"},
			"health 0 is not known": {Health: []pb.Health{0}},
			"health 9 is not known": {Health: []pb.Health{9}},
			"control character":     {Search: "a\nb"},
			"512 is the most":       {Search: strings.Repeat("a", 513)},
			`the label "site"`:      {Labels: map[string]string{"site": "north\ntier=1"}},
		} {
			_, err := r.ListDevices(t.Context(), &pb.ListDevicesRequest{Prefix: "a", Filter: filter})
			r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, want)
		}
		_, err := r.PutDevices(t.Context(), &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "a", Iccid: "8.9E+18"}}})
		r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, `device "a": the ICCID`)
	})
}
