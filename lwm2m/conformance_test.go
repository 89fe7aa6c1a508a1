package lwm2m_test

import (
	"testing"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These tests show the rules of docs/reference/conformance.md that no other test does.

func TestNextRequestWaitsForAResponseNotAnEmptyAck(t *testing.T) {
	rig.Test(t, rig.Config{Settings: allowAll}, func(t *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		p.Ask(p.Request(codes.POST, "/rd?ep=meter&b=SQ", ""), created("/rd/a"))
		first, second := r.Do(read()), r.Do(read())
		request := p.Next()
		p.Send(&message.Message{Type: message.Acknowledgement, MessageID: request.MessageID})
		rig.Pass(time.Minute)
		p.Quiet()
		r.Expect(first, "running")
		r.Expect(second, "queued")
		p.Send(p.New(message.NonConfirmable, codes.Content, request.Token, "x"))
		r.Expect(first, "answered/response")
		p.Serve(codes.Content, "x")
		r.Expect(second, "answered/response")
		equal(t, "presence", deviceNamed(t, r, "meter").Presence, pb.Presence_PRESENCE_AWAKE)
	})
}

func TestOtherTrafficWakesADeviceButRenewsNoRegistration(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		report(t, r, "/rd", "lt=600&ep=meter&b=UQ", "")
		rig.Pass(599 * time.Second)
		equal(t, "presence", deviceNamed(t, r, "meter").Presence, pb.Presence_PRESENCE_ASLEEP)
		heard(t, r)
		equal(t, "presence", deviceNamed(t, r, "meter").Presence, pb.Presence_PRESENCE_AWAKE)
		rig.Pass(time.Second)
		equal(t, "registered", deviceNamed(t, r, "meter").Registration != nil, false)
	})
}

func TestLifetimeOfZeroNeverEnds(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		report(t, r, "/rd", "lt=0&ep=meter", "")
		rig.Pass(3 * 366 * 24 * time.Hour)
		equal(t, "registered", deviceNamed(t, r, "meter").Registration != nil, true)
	})
}

func TestNewRegisterReplacesTheOld(t *testing.T) {
	rig.Test(t, rig.Config{Settings: allowAll}, func(t *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		p.Ask(p.Request(codes.POST, "/rd?ep=meter&b=SQ", ""), created("/rd/old"))
		// From 1.1 on a client may leave its name out.
		p.Ask(p.Request(codes.POST, "/rd?lwm2m=1.1&b=S", ""), created("/rd/new"))
		g := deviceNamed(t, r, "meter").Registration
		equal(t, "registration", g.Location+" "+g.Binding, "/rd/new S")
		p.Send(p.Request(codes.POST, "/rd/old", ""))
		equal(t, "an Update of the old one", p.Next().Code, codes.NotFound)
	})
}

func TestLaterVersionsKeepToTheTransportOfTheRegister(t *testing.T) {
	for version, want := range map[string]string{"1.0": "queued", "1.1": "running", "1.2": "running"} {
		rig.Test(t, rig.Config{Settings: allowAll}, func(t *testing.T, r *rig.Rig) {
			p := r.Peer(number)
			p.Ask(p.Request(codes.POST, "/rd?ep=meter&b=US&lwm2m="+version, ""), created("/rd/a"))
			r.Expect(r.Do(quiet(read())), want)
			if want == "running" {
				equal(t, "by SMS", coapmsg.Path(p.Next(), message.URIPath), "/3/0/0")
			}
			p.Quiet()
		})
	}
}
