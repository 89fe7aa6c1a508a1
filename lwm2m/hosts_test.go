package lwm2m_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// node is a host that takes leases under a name.
type node struct {
	leases chan *pb.LeaseOperationsResponse
	detach context.CancelFunc
}

func attach(t *testing.T, r *rig.Rig, name string) *node {
	ctx, cancel := context.WithCancel(t.Context())
	n := &node{leases: make(chan *pb.LeaseOperationsResponse, 100), detach: cancel}
	stream, err := r.Client().LeaseOperations(ctx, &pb.LeaseOperationsRequest{Host: name, LeaseDuration: durationpb.New(10 * time.Minute)})
	r.Must(err)
	go func() {
		for lease, err := stream.Recv(); err == nil; lease, err = stream.Recv() {
			n.leases <- lease
		}
	}()
	synctest.Wait()
	return n
}

// taken returns the endpoints of the leases that have come, and completes those.
func (n *node) taken(t *testing.T, r *rig.Rig) (endpoints string) {
	for synctest.Wait(); len(n.leases) > 0; synctest.Wait() {
		lease := <-n.leases
		endpoints += lease.Operation.Endpoint + " "
		complete(t, r, lease)
	}
	return strings.TrimSpace(endpoints)
}

func registerOn(t *testing.T, r *rig.Rig, host, endpoint, location string, queries ...string) {
	_, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{
		Request: &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd", Queries: append(queries, "ep="+endpoint)}, Location: location, Host: host,
	})
	r.Must(err)
}

func readOf(endpoint string) *pb.OperationSpec {
	return rig.Request(endpoint, pb.Code_CODE_GET, "/3/0/0", "")
}

func TestLeasesGoToTheDevicesOwnHost(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		a, b := attach(t, r, "a"), attach(t, r, "b")
		registerOn(t, r, "a", "one", "/rd/1")
		registerOn(t, r, "b", "two", "/rd/2")
		for range 3 {
			r.Do(readOf("one"))
			r.Do(readOf("two"))
		}
		equal(t, "a", a.taken(t, r), "one one one")
		equal(t, "b", b.taken(t, r), "two two two")

		// What waits for a host that has gone follows the device.
		b.detach()
		synctest.Wait()
		r.Do(readOf("two"))
		rig.Pass(time.Minute)
		equal(t, "a, while b may come back", a.taken(t, r), "")
		_, err := r.ReportActivity(t.Context(), &pb.ReportActivityRequest{Endpoint: "two", Host: "a"})
		r.Must(err)
		equal(t, "a, which has heard the device", a.taken(t, r), "two")
		_, err = r.ReportActivity(t.Context(), &pb.ReportActivityRequest{Endpoint: "two", Host: "b", Asleep: true})
		r.Must(err)
		equal(t, "after the old host's word", deviceNamed(t, r, "two").Presence, pb.Presence_PRESENCE_AWAKE)

		registerOn(t, r, "b", "three", "/rd/3")
		r.Do(readOf("three"))
		rig.Pass(2 * time.Minute)
		equal(t, "a, once b stays away", a.taken(t, r), "three")
		r.Cost(0)
	})
}

func TestLeaseOutlastsTheAwakeTimeAndCanBeRenewed(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		n := attach(t, r, "")
		heard(t, r)
		id := r.Do(execute())
		lease := <-n.leases
		rig.Pass(9 * time.Minute)
		r.Expect(id, "leased")
		renewed, err := r.RenewLease(t.Context(), &pb.RenewLeaseRequest{Lease: lease.Lease, LeaseDuration: durationpb.New(time.Hour)})
		r.Must(err)
		equal(t, "time left", time.Until(renewed.ExpireTime.AsTime()), time.Hour)
		rig.Pass(time.Hour - time.Second)
		r.Expect(id, "leased")
		rig.Pass(time.Second)
		r.Expect(id, "unknown/lease_lost")
		_, err = r.RenewLease(t.Context(), &pb.RenewLeaseRequest{Lease: lease.Lease})
		r.Refusal(err, pb.Reason_REASON_NOT_FOUND, "has ended")
		r.Cost(0)
	})
}

func TestWriteForAUDPDeviceNeverLeavesAsSMS(t *testing.T) {
	ends := map[string]func(*testing.T, *rig.Rig){
		"its registration expires": func(*testing.T, *rig.Rig) { rig.Pass(2 * time.Hour) },
		"it de-registers": func(t *testing.T, r *rig.Rig) {
			_, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{Request: &pb.CoapMessage{Code: pb.Code_CODE_DELETE, Path: "/rd/1"}})
			r.Must(err)
		},
	}
	for name, end := range ends {
		for _, queries := range [][]string{{"b=UQ"}, {"b=U", "Q", "lwm2m=1.1"}, {"b=S", "Q", "lwm2m=1.1"}} {
			for _, learned := range []bool{false, true} {
				t.Run(fmt.Sprint(name, queries, learned), func(t *testing.T) {
					rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
						p, onlyNumber := r.Peer(number), &pb.Device{Endpoint: "meter", Number: number}
						if !learned {
							r.Provision(onlyNumber)
						}
						registerOn(t, r, "", "meter", "/rd/1", append(queries, "lt=3600")...)
						rig.Pass(5 * time.Minute)
						id := r.Do(quiet(write("secret")))
						for range 2 {
							r.Provision(onlyNumber)
							if deviceNamed(t, r, "meter").Registration != nil {
								end(t, r)
							}
							r.Expect(id, "queued")
						}
						p.Quiet()
						// An operator can still say that it is an SMS device.
						r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: "S"})
						equal(t, "payload", string(p.Next().Payload), "secret")
					})
				})
			}
		}
	}
}

func TestDeregisterOfAnOldLocationIsIgnored(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		registerOn(t, r, "a", "meter", "/rd/old")
		registerOn(t, r, "b", "meter", "/rd/new")
		for _, c := range [][2]string{{"/rd/old", "/rd/new"}, {"/rd/new", ""}} {
			got, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{
				Request: &pb.CoapMessage{Code: pb.Code_CODE_DELETE, Path: c[0]}, Endpoint: "meter", Host: "a",
			})
			r.Must(err)
			equal(t, "location", got.Device.Registration.GetLocation(), c[1])
			equal(t, "host", got.Device.Host, "b")
		}
	})
}

func TestSyncSetsRegistrationsAndWakesNothing(t *testing.T) {
	c := rig.Config{Settings: func(s *settings.Settings) { s.ClearQueueOnRegister = true }}
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		n := attach(t, r, "a")
		registerOn(t, r, "a", "d0", "/rd/before", "b=UQ")
		rig.Pass(5 * time.Minute)
		id := r.Do(quiet(readOf("d0")))
		page := &pb.SyncRegistrationsRequest{Host: "a"}
		for i := range 1000 {
			page.Registrations = append(page.Registrations, &pb.HostRegistration{
				Endpoint: fmt.Sprint("d", i), Number: fmt.Sprint("+1510556", 1000+i),
				Registration: &pb.Registration{Location: fmt.Sprint("rd/", i), Version: "1.1", Binding: "UQ", Lifetime: durationpb.New(time.Hour), ServerInstance: new(uint32(3))},
			})
		}
		for _, changes := range []int{1000, 0} {
			r.Events()
			_, err := r.SyncRegistrations(t.Context(), page)
			r.Must(err)
			equal(t, "events", len(r.Events()), changes)
		}
		d := deviceNamed(t, r, "+15105561007")
		equal(t, "device", fmt.Sprint(d.Endpoint, " ", d.Host, " ", d.Presence, " ", d.HeardTime == nil, " ", d.Registration.Location, " ", time.Until(d.Registration.ExpireTime.AsTime())),
			"d7 a PRESENCE_ASLEEP true /rd/7 1h0m0s")
		equal(t, "leases", n.taken(t, r), "")
		r.Expect(id, "queued")
		r.Cost(0)

		p := r.Peer("+15105561007")
		r.Do(readOf("d7"))
		equal(t, "trigger", coapmsg.Path(p.Next(), message.URIPath), "/1/3/8")

		page.Registrations = []*pb.HostRegistration{{Endpoint: "new", Registration: &pb.Registration{Location: "/rd/new"}}, {Endpoint: "bad"}}
		_, err := r.SyncRegistrations(t.Context(), page)
		r.Refusal(err, pb.Reason_REASON_INVALID_ARGUMENT, `"bad": it needs its location`)
		_, err = r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: "new"})
		r.Refusal(err, pb.Reason_REASON_NOT_FOUND, "new")
	})
}

func TestMaxBodyLimitsOnlyWhatGoesBySMS(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, _ *rig.Peer) {
		n := attach(t, r, "")
		heard(t, r)
		r.Do(write(strings.Repeat("x", 70_000)))
		equal(t, "leased bytes", len((<-n.leases).Operation.Spec.GetRequest().Payload), 70_000)
		bySMS := write(strings.Repeat("x", 70_000))
		bySMS.Transport = pb.Transport_TRANSPORT_SMS
		r.Refuses(bySMS, pb.Reason_REASON_TOO_LARGE, "max_body")
		r.Refuses(write(strings.Repeat("x", 1<<20+1)), pb.Reason_REASON_TOO_LARGE, "a host is handed at most 1048576")
	})
}

func TestRequestsAndResponsesMayBeRawCoAP(t *testing.T) {
	raw := func(digits string) *pb.CoapMessage {
		data, err := hex.DecodeString(digits)
		if err != nil {
			t.Fatal(err)
		}
		return &pb.CoapMessage{Raw: data}
	}
	// RFC 7252 appendix A, figure 17: GET /temperature with a token, and its 2.05.
	const options, response = "bb74656d7065726174757265", "61457d3520ff32322e332043"
	request := func(target, digits string) *pb.OperationSpec {
		spec := rig.For(target)
		spec.Action = &pb.OperationSpec_Request{Request: raw(digits)}
		return spec
	}
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		n := attach(t, r, "")
		heard(t, r)
		first, again := request("meter", "41017d3520"+options), request("meter", "4101000199"+options)
		first.IdempotencyKey, again.IdempotencyKey = "k", "k"
		id := r.Do(first)
		equal(t, "the same request with another token", r.Do(again), id)
		lease := <-n.leases
		equal(t, "path", lease.Operation.Spec.GetRequest().Path, "/temperature")
		equal(t, "leased bytes", hex.EncodeToString(lease.Operation.Spec.GetRequest().Raw), "40010000"+options)
		_, err := r.CompleteLease(t.Context(), &pb.CompleteLeaseRequest{Lease: lease.Lease, Response: raw(response)})
		r.Must(err)
		equal(t, "value", string(r.Expect(id, "answered/response").Response.Payload), "22.3 C")

		equal(t, "answer by SMS", string(p.Ask(p.Request(codes.GET, "/temperature", ""), raw(response)).Payload), "22.3 C")
		r.Refuses(request("meter", "4901"), pb.Reason_REASON_INVALID_ARGUMENT, "request: raw: ")
		r.Refuses(request("meter", response), pb.Reason_REASON_INVALID_ARGUMENT, "is not a CoAP method")
	})
}

func TestRegisterThatIsAcceptedWithoutALocationRaisesANotice(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.Ask(p.Request(codes.POST, "/rd?ep=meter", ""), &pb.CoapMessage{Code: pb.Code_CODE_CREATED})
		notice := rig.One(r, (*pb.Event).GetNotice)
		equal(t, notice.Detail, notice.Kind == pb.NoticeKind_NOTICE_KIND_INCOMPLETE_RESPONSE && strings.Contains(notice.Detail, "location_path"), true)
	})
}
