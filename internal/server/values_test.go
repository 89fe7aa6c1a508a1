package server_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func inTLV(m *message.Message) *message.Message {
	coapmsg.Add(m, message.ContentFormat, []byte{0x2D, 0x16})
	return m
}

func timelineText(t *testing.T, r *rig.Rig) string {
	timeline, err := r.GetTimeline(t.Context(), &pb.GetTimelineRequest{Device: number})
	r.Must(err)
	var lines []string
	for _, e := range timeline.Entries {
		lines = append(lines, e.Text)
	}
	return strings.Join(lines, "\n")
}

func TestValuesHaveNamesInResultsEventsAndTimelines(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		device := r.Peer(number)

		observe := rig.Request("meter", pb.Code_CODE_GET, "/3/0/9", "")
		observe.GetRequest().Observe = new(uint32(0))
		id := r.Do(observe)
		request := device.Next()
		first := inTLV(rig.Answer(request, codes.Content, "\xC1\x09d"))
		coapmsg.Add(first, message.Observe, []byte{1})
		device.Send(first)
		next := inTLV(device.New(message.NonConfirmable, codes.Content, request.Token, "\xC1\x09c"))
		coapmsg.Add(next, message.Observe, []byte{2})
		device.Send(next)

		send := device.Request(codes.POST, "/dp", `[{"n":"/3/0/9","v":98}]`)
		coapmsg.Add(send, message.ContentFormat, []byte{110})
		device.Send(send)

		cancelled := r.Do(rig.Request("meter", pb.Code_CODE_GET, "/4/0/2", ""))
		for request = device.Next(); request.Code != codes.GET; {
			request = device.Next()
		}
		_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: cancelled})
		r.Must(err)
		device.Send(inTLV(rig.Answer(request, codes.Content, "\xC1\x02\xB7")))

		var inEvents []string
		for _, e := range r.Events() {
			if _, m := payload.InEvent(e); len(m.GetValues()) > 0 {
				inEvents = append(inEvents, flat.Event(e).Type+" "+payload.Line(m.Values, time.UTC))
			}
		}
		want := "[operation Battery Level: 100 % notification Battery Level: 99 % request Battery Level: 98 % late_response Radio Signal Strength: -73 dBm]"
		if fmt.Sprint(inEvents) != want {
			t.Errorf("the events hold %q", inEvents)
		}
		for _, want := range []string{"Battery Level: 100 %", "Battery Level: 99 %", "Battery Level: 98 %", "Radio Signal Strength: -73 dBm"} {
			if timeline := timelineText(t, r); !strings.Contains(timeline, want) {
				t.Errorf("the timeline lacks %q:\n%s", want, timeline)
			}
		}
		if got := payload.Cell(r.Operation(id).Response); got != "100" {
			t.Errorf("the result is %q", got)
		}
		for _, include := range []bool{true, false} {
			list, err := r.ListOperations(t.Context(), &pb.ListOperationsRequest{IncludeDone: true, IncludeValues: include})
			r.Must(err)
			if values := list.Operations[0].Response.Values; (len(values) == 1) != include {
				t.Errorf("with include_values %v the list has %v", include, values)
			}
		}
	})
}

func TestKeyReachesNoTimelineAndNoValue(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		device := r.Peer(number)
		r.Do(rig.Request(number, pb.Code_CODE_GET, "/0/1", ""))
		device.Send(inTLV(rig.Answer(device.Next(), codes.Content, "\xC1\x02\x00\xC7\x05hunter2")))
		values, err := flat.JSON(flat.Operation(rig.One(r, (*pb.Event).GetOperation)).Values)
		r.Must(err)
		want := `[{"path":"/0/1/2","name":"Security Mode","type":"integer","value":0},{"path":"/0/1/5","name":"Secret Key","type":"opaque","secret":true}]`
		if string(values) != want {
			t.Errorf("the event holds %s", values)
		}
		if timeline := timelineText(t, r); !strings.Contains(timeline, "; Security Mode: 0; and 1 more") || strings.Contains(timeline, "hunter2") {
			t.Errorf("the timeline is:\n%s", timeline)
		}
	})
}

func TestObjectsAreListedByID(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		list, err := r.ListObjects(t.Context(), &pb.ListObjectsRequest{Ids: []uint32{3303, 40000, 3, 1<<16 + 1}})
		r.Must(err)
		if o := list.Objects; len(o) != 2 || o[0].Name != "Device" || o[1].Name != "Temperature" {
			t.Errorf("got %v", o)
		}
	})
}
