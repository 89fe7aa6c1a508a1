package lwm2m_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These tests hold the engine against the tables of docs/explanation/delivery.md.

// withMeter runs a test with a simulated device that is always reachable by SMS while it is on.
func withMeter(t *testing.T, c rig.Config, test func(t *testing.T, r *rig.Rig, d *device.Device)) {
	t.Helper()
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		d, err := device.Start(r.Network, device.Config{Endpoint: "meter", Number: number, Server: rig.Number, Binding: "S"})
		r.Must(err)
		t.Cleanup(d.Close)
		test(t, r, d)
	})
}

func on(network sim.Config) rig.Config { return rig.Config{Network: network} }

func sentOut(t *testing.T, r *rig.Rig, want int) {
	t.Helper()
	synctest.Wait()
	equal(t, "SMS out", r.Network.Count(rig.Number, ""), want)
}

func held(spec *pb.OperationSpec) *pb.OperationSpec {
	spec.Hold = true
	return spec
}

func away(r *rig.Rig, d time.Duration) {
	r.Network.SetOff(number, true)
	rig.Pass(d)
	r.Network.SetOff(number, false)
	rig.Pass(time.Second)
}

func cancelled(t *testing.T, r *rig.Rig, id int64) *pb.Operation {
	_, err := r.CancelOperation(t.Context(), &pb.CancelOperationRequest{Id: id})
	r.Must(err)
	return r.Operation(id)
}

func absent(t *testing.T, r *rig.Rig) bool {
	synctest.Wait()
	got, err := r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: "meter"})
	r.Must(err)
	return got.Device.AbsentTime != nil
}

// speak has a scripted phone send a request.
func speak(p *rig.Peer) { p.Send(p.New(message.NonConfirmable, codes.POST, []byte{1}, "")) }

func eachMethod(t *testing.T, test func(t *testing.T, spec *pb.OperationSpec)) {
	for name, spec := range map[string]func() *pb.OperationSpec{"Read": read, "Write": func() *pb.OperationSpec { return write("60") }, "Execute": execute} {
		t.Run(name, func(t *testing.T) { test(t, spec()) })
	}
}

func TestDeviceThatIsOffGetsItsOperationOnceForTwoSMS(t *testing.T) {
	for _, off := range []time.Duration{85 * time.Minute, 20 * time.Hour} {
		for hold, cost := range map[bool]int{false: 2, true: 1} {
			eachMethod(t, func(t *testing.T, spec *pb.OperationSpec) {
				withMeter(t, rig.Config{}, func(t *testing.T, r *rig.Rig, d *device.Device) {
					r.Network.SetOff(number, true)
					spec.Hold = hold
					id := r.Do(spec)
					rig.Pass(off / 2)
					r.Restart()
					if !hold {
						equal(t, "timeline", r.Operation(id).Detail,
							"sent 1 SMS (bearer: sim); the device is off or out of coverage; the network holds the SMS until 2000-01-01T23:58:00Z")
					}
					equal(t, "absent", absent(t, r), !hold)
					away(r, off/2)
					equal(t, "counted", int(r.Expect(id, "answered/response").SmsSent), cost)
					equal(t, "absent on its return", absent(t, r), false)
					rig.Pass(48 * time.Hour)
					sentOut(t, r, cost)
					equal(t, "carried out", len(d.Log()), 1)
				})
			})
		}
	}
}

func TestNextOperationForAnAbsentDeviceCostsOneSMS(t *testing.T) {
	withMeter(t, rig.Config{}, func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		first := execute()
		first.Timeout = durationpb.New(time.Hour)
		id := r.Do(first)
		rig.Pass(time.Hour)
		equal(t, "may have run", r.Expect(id, "expired/deadline").MayHaveTakenEffect, false)
		sentOut(t, r, 2)
		id = r.Do(execute())
		away(r, 10*time.Hour)
		r.Expect(id, "answered/response")
		sentOut(t, r, 3)
		equal(t, "carried out", len(d.Log()), 1)
	})
}

func TestHoldIsADeviceSettingAndCoversTriggers(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: "UQ", Hold: true})
		p := r.Peer(number)
		leases(t.Context(), r)
		r.Network.SetOff(number, true)
		r.Do(read())
		away(r, 22*time.Hour)
		p.Next()
		sentOut(t, r, 1)
	})
}

func TestDeadDeviceCostsAtMostSixSMSADay(t *testing.T) {
	networks := map[string]sim.Config{
		"prompt": {}, "late": {ExpiryDelay: 20 * time.Minute}, "cut to 5 minutes": {MaxValidity: 5 * time.Minute}, "cut to 6 hours": {MaxValidity: 6 * time.Hour},
	}
	for name, network := range networks {
		for _, binding := range []string{"S", "UQ"} {
			for _, apart := range []time.Duration{time.Second, 29 * time.Minute} {
				t.Run(fmt.Sprint(name, " ", binding, " ", apart), func(t *testing.T) {
					rig.Test(t, on(network), func(t *testing.T, r *rig.Rig) {
						r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: binding})
						r.Peer(number).SetReachable(false)
						leases(t.Context(), r)
						var mu sync.Mutex
						perDay := map[int]int{}
						r.Network.Tap(func(sim.Message) {
							mu.Lock()
							defer mu.Unlock()
							perDay[time.Now().Day()]++
						})
						for i := range 50 {
							r.Do([]*pb.OperationSpec{read(), write("1"), execute()}[i%3])
							rig.Pass(apart)
						}
						rig.Pass(30 * time.Hour)
						equal(t, "open", r.Status().Queue.OpenOperations, 0)
						equal(t, "absent", absent(t, r), true)
						mu.Lock()
						defer mu.Unlock()
						if perDay[1] < 2 || max(perDay[1], perDay[2], perDay[3]) > 6 {
							t.Errorf("SMS by day: %v", perDay)
						}
					})
				})
			}
		}
	}
}

func TestValidityThatTheSMSCCutsShortIsRenewed(t *testing.T) {
	withMeter(t, on(sim.Config{MaxValidity: time.Hour}), func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		id := r.Do(execute())
		away(r, 20*time.Hour)
		equal(t, "timeline", strings.HasSuffix(r.Expect(id, "running").Detail, "the next SMS goes when it is heard from, or at 2000-01-01T23:00:00Z"), true)
		rig.Pass(3 * time.Hour)
		r.Expect(id, "answered/response")
		sentOut(t, r, 6)
		equal(t, "carried out", len(d.Log()), 1)
	})
}

func TestMaxHoldBoundsTheLifeOfACancelledCommand(t *testing.T) {
	c := rig.Config{Network: sim.Config{RefuseRecall: true}, Settings: func(s *settings.Settings) { s.MaxHold = 10 * time.Minute }}
	withMeter(t, c, func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		id := r.Do(execute())
		rig.Pass(6 * time.Minute)
		cancelled(t, r, id)
		away(r, 10*time.Minute)
		equal(t, "carried out", len(d.Log()), 0)
	})
}

func TestLateReportOfExpiryLetsAnExecuteGoAgain(t *testing.T) {
	for _, late := range []time.Duration{time.Second, 30 * time.Minute} {
		withMeter(t, on(sim.Config{ExpiryDelay: late}), func(t *testing.T, r *rig.Rig, d *device.Device) {
			r.Network.SetOff(number, true)
			id := r.Do(execute())
			away(r, 3*time.Hour)
			r.Expect(id, "answered/response")
			sentOut(t, r, 2)
			equal(t, "carried out", len(d.Log()), 1)
		})
	}
}

func TestExecuteNeverFollowsALaterCommand(t *testing.T) {
	withMeter(t, on(sim.Config{ExpiryDelay: 30 * time.Minute}), func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		first, second := r.Do(execute()), r.Do(write("60"))
		away(r, 7*time.Minute)
		r.Expect(second, "answered/response")
		r.Expect(first, "running")
		rig.Pass(time.Hour)
		equal(t, "may have run", r.Expect(first, "failed/not_delivered").MayHaveTakenEffect, false)
		equal(t, "carried out", len(d.Log()), 1)
	})
}

func TestWaitForTheAnswerStartsAnewFromTheReport(t *testing.T) {
	eachMethod(t, func(t *testing.T, spec *pb.OperationSpec) {
		withMeter(t, rig.Config{}, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			r.Network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{Delay: 4 * time.Minute} })
			id := r.Do(spec)
			rig.Pass(9 * time.Minute)
			r.Expect(id, "answered/response")
			sentOut(t, r, 1)
		})
	})
}

func TestLateAnswerToAnExecuteCountsWhileTheQueueGoesOn(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		p := r.Peer(number)
		first, second := r.Do(execute()), r.Do(write("60"))
		request := p.Next()
		rig.Pass(5 * time.Minute)
		p.Serve(codes.Changed, "")
		r.Expect(second, "answered/response")
		rig.Pass(69 * time.Minute)
		p.Send(rig.Answer(request, codes.Changed, ""))
		r.Expect(first, "answered/response")
		sentOut(t, r, 2)
	})
}

var outages = map[string]func(r *rig.Rig, off bool){
	"the link": func(r *rig.Rig, off bool) { r.Network.SetOff(rig.Number, off) },
	"the gateway": func(r *rig.Rig, off bool) {
		if off {
			r.Stop()
		} else {
			r.Start()
		}
	},
}

func TestNoTimerFiresWhileAnswersCannotReachUs(t *testing.T) {
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			eachMethod(t, func(t *testing.T, spec *pb.OperationSpec) {
				withMeter(t, on(sim.Config{Delay: 10 * time.Second}), func(t *testing.T, r *rig.Rig, _ *device.Device) {
					id := r.Do(spec)
					rig.Pass(time.Second)
					outage(r, true)
					rig.Pass(3 * time.Hour)
					outage(r, false)
					rig.Pass(time.Hour)
					r.Expect(id, "answered/response")
					sentOut(t, r, 1)
				})
			})
		})
	}
}

func TestDeadlineHoldsDuringAnOutage(t *testing.T) {
	withMeter(t, on(sim.Config{Delay: 10 * time.Second}), func(_ *testing.T, r *rig.Rig, _ *device.Device) {
		id := r.Do(read())
		rig.Pass(time.Second)
		r.Network.SetOff(rig.Number, true)
		rig.Pass(24 * time.Hour)
		r.Expect(id, "expired/deadline")
	})
}

func TestLostSMSToAnAbsentDeviceIsProbedOnlyForARead(t *testing.T) {
	eachMethod(t, func(t *testing.T, spec *pb.OperationSpec) {
		withMeter(t, rig.Config{}, func(_ *testing.T, r *rig.Rig, _ *device.Device) {
			var n atomic.Int32
			r.Network.SetFilter(func(sim.Message) sim.Fate {
				second := n.Add(1) == 2
				return sim.Fate{Drop: second, DropReport: second}
			})
			r.Network.SetOff(number, true)
			id := r.Do(spec)
			away(r, time.Hour)
			rig.Pass(23 * time.Hour)
			want := map[pb.Code]string{pb.Code_CODE_GET: "answered/response", pb.Code_CODE_PUT: "expired/deadline", pb.Code_CODE_POST: "unknown/deadline"}
			r.Expect(id, want[spec.GetRequest().Code])
		})
	})
}

func TestWordFromAnAbsentDeviceLetsWhatWaitedGo(t *testing.T) {
	rig.Test(t, on(sim.Config{MaxValidity: 5 * time.Minute}), func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		p := r.Peer(number)
		r.Network.SetOff(number, true)
		id := r.Do(execute())
		away(r, 2*time.Hour)
		p.Quiet()
		speak(p)
		p.Serve(codes.Changed, "")
		r.Expect(id, "answered/response")
		equal(t, "absent", absent(t, r), false)
	})
}

func TestWithoutReportsTheLastTryOfAReadIsHeld(t *testing.T) {
	none := sim.FullCapabilities()
	none.Reports = false
	for name, c := range map[string]rig.Config{
		"none are brought": {Capabilities: map[string]modem.Capabilities{"sim": none}},
		"none ever comes":  on(sim.Config{ReportLoss: 1}),
	} {
		t.Run(name, func(t *testing.T) {
			withMeter(t, c, func(t *testing.T, r *rig.Rig, d *device.Device) {
				r.Network.SetOff(number, true)
				id := r.Do(read())
				away(r, 20*time.Hour)
				r.Expect(id, "answered/response")
				sentOut(t, r, 4)

				r.Network.SetOff(number, true)
				id = r.Do(write("1"))
				away(r, 20*time.Hour)
				r.Expect(id, "failed/no_response")

				r.Network.SetOff(number, true)
				id = r.Do(held(execute()))
				away(r, 20*time.Hour)
				r.Expect(id, "answered/response")
				equal(t, "carried out", len(d.Log()), 2)
			})
		})
	}
}

func TestOnlyAConfirmedRecallClearsAnEffect(t *testing.T) {
	for _, refused := range []bool{false, true} {
		withMeter(t, on(sim.Config{RefuseRecall: refused}), func(t *testing.T, r *rig.Rig, d *device.Device) {
			r.Network.SetOff(number, true)
			id := r.Do(execute())
			rig.Pass(time.Hour)
			// The recall waits for its bearer, across a restart.
			r.Network.SetOff(rig.Number, true)
			equal(t, "may have run at first", cancelled(t, r, id).MayHaveTakenEffect, true)
			r.Restart()
			r.Network.SetOff(rig.Number, false)
			equal(t, "may have run", r.Expect(id, "cancelled/cancelled").MayHaveTakenEffect, refused)
			equal(t, "ends", len(rig.Pick(r.Events(), (*pb.Event).GetOperation)), 1)
			away(r, time.Hour)
			equal(t, "carried out", len(d.Log()) == 1, refused)
		})
	}
}

func TestHeldWriteIsReplacedAndRecalled(t *testing.T) {
	withMeter(t, rig.Config{}, func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		var ids []int64
		for _, value := range []string{"60", "70"} {
			spec := write(value)
			spec.ReplaceKey = "lifetime"
			ids = append(ids, r.Do(spec))
			rig.Pass(time.Hour)
		}
		away(r, time.Hour)
		equal(t, "may have run", r.Expect(ids[0], "cancelled/replaced").MayHaveTakenEffect, false)
		r.Expect(ids[1], "answered/response")
		equal(t, "carried out", len(d.Log()) == 1 && d.Log()[0].Payload == "70", true)
	})
}

func TestTriggerIsRecalledOnceItsDeviceIsHeardFrom(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.SetReachable(false)
		id := r.Do(rig.Wake("meter", pb.Until_UNTIL_HEARD))
		rig.Pass(time.Hour)
		heard(t, r)
		r.Expect(id, "answered/heard")
		p.SetReachable(true)
		p.Quiet()
	})
}

func TestReadPassesACommandThatWaitsForAHeldOne(t *testing.T) {
	rig.Test(t, on(sim.Config{RefuseRecall: true}), func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number})
		p := r.Peer(number)
		r.Network.SetFilter(func(m sim.Message) sim.Fate {
			if strings.HasSuffix(string(m.Part.Data), "old") {
				return sim.Fate{Delay: 10 * time.Hour}
			}
			return sim.Fate{}
		})
		old := r.Do(held(write("old")))
		r.Expect(old, "running")
		cancelled(t, r, old)
		next, first, second := r.Do(write("new")), r.Do(read()), r.Do(read())
		speak(p) // which settles nothing
		for _, id := range []int64{first, second} {
			equal(t, "method", p.Serve(codes.Content, "x").Code, codes.GET)
			r.Expect(id, "answered/response")
		}
		r.Expect(next, "queued")
		rig.Pass(10 * time.Hour)
		equal(t, "order", string(p.Next().Payload)+string(p.Next().Payload), "oldnew")
	})
}

func TestNextCommandWaitsForAReportWhereValidityDoesNotBind(t *testing.T) {
	withMeter(t, on(sim.Config{LooseValidity: true, RefuseRecall: true}), func(t *testing.T, r *rig.Rig, d *device.Device) {
		r.Network.SetOff(number, true)
		old := r.Do(write("60"))
		r.Expect(old, "running")
		cancelled(t, r, old)
		next := r.Do(write("70"))
		rig.Pass(10 * time.Hour)
		r.Expect(next, "queued")
		away(r, 0)
		r.Expect(next, "answered/response")
		equal(t, "order", d.Log()[0].Payload+d.Log()[1].Payload, "6070")
	})
}

func TestResponseTimeoutFollowsTheRoundTripUnlessItIsSet(t *testing.T) {
	none := sim.FullCapabilities()
	none.Reports = false
	for set, want := range map[time.Duration]uint32{0: 1, 5 * time.Minute: 2} {
		c := rig.Config{
			Network: sim.Config{Delay: 4 * time.Minute}, Capabilities: map[string]modem.Capabilities{"sim": none},
			Settings: func(s *settings.Settings) { s.ResponseTimeout = set },
		}
		withMeter(t, c, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			for i := range 20 {
				id := r.Do(read())
				rig.Pass(time.Hour)
				if sent := r.Expect(id, "answered/response").SmsSent; i > 0 && sent != want {
					t.Fatalf("with response_timeout %v, Read %d cost %d SMS, want %d", set, i, sent, want)
				}
			}
		})
	}
}

func TestTriggerWithoutItsReportIsRepeatedMoreSlowly(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{DropReport: true} })
		leases(t.Context(), r)
		r.Do(read())
		p.Next()
		rig.Pass(15*time.Minute - time.Second)
		p.Quiet()
		rig.Pass(time.Second)
		p.Next()
	})
}

func TestOperatorsWakeIsNotStuckBehindALostTrigger(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		r.Network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{Drop: true, DropReport: true} })
		leases(t.Context(), r)
		r.Do(held(read()))
		rig.Pass(time.Hour)
		r.Network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{} })
		id := r.Do(rig.Wake("meter", pb.Until_UNTIL_HEARD))
		p.Next()
		heard(t, r)
		r.Expect(id, "answered/heard")
		sentOut(t, r, 2)
	})
}

func TestTriggersPauseWhileNoHostIsAttached(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		ctx, detach := context.WithCancel(t.Context())
		leases(ctx, r)
		synctest.Wait()
		detach()
		id := r.Do(read())
		p.Next()
		rig.Pass(5 * time.Hour)
		r.Restart()
		p.Quiet()
		next := leases(t.Context(), r)
		rig.Pass(time.Second)
		p.Next()
		heard(t, r)
		complete(t, r, next())
		r.Expect(id, "answered/response")
		sentOut(t, r, 2)
	})
}

func TestHeldTriggerIsRecalledOnceNothingWaits(t *testing.T) {
	withSleeper(t, nil, func(t *testing.T, r *rig.Rig, p *rig.Peer) {
		p.SetReachable(false)
		id := r.Do(held(read()))
		rig.Pass(time.Hour)
		cancelled(t, r, id)
		p.SetReachable(true)
		p.Quiet()
		equal(t, "open", r.Status().Queue.OpenOperations, 0)
	})
}

func TestCommandIsNotSupersededByAnotherDevicesOnTheSameNumber(t *testing.T) {
	rig.Test(t, rig.Config{}, func(_ *testing.T, r *rig.Rig) {
		p := r.Peer(number)
		r.Provision(&pb.Device{Endpoint: "meter"}, &pb.Device{Endpoint: "old", Number: number})
		id := r.Do(write("60"))
		r.Do(rig.Request("old", pb.Code_CODE_POST, "/3/0/4", ""))
		p.Serve(codes.Changed, "")
		r.Provision(&pb.Device{Endpoint: "meter", Number: number}, &pb.Device{Endpoint: "old"})
		p.Next()
		rig.Pass(5 * time.Minute)
		p.Serve(codes.Changed, "")
		r.Expect(id, "answered/response")
	})
}

func TestUpdateThatWaitedForUsKeepsItsRegistration(t *testing.T) {
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, on(sim.Config{Delay: 10 * time.Second}), func(t *testing.T, r *rig.Rig) {
				r.Provision(&pb.Device{Endpoint: "meter", Number: number})
				p := r.Peer(number)
				accept := func(response *pb.CoapMessage) {
					rig.Pass(30 * time.Second)
					_, err := r.Respond(t.Context(), &pb.RespondRequest{RequestId: rig.One(r, (*pb.Event).GetRequest).Id, Response: response})
					r.Must(err)
					rig.Pass(30 * time.Second)
					equal(t, "answer", pb.Code(p.Next().Code), response.Code)
				}
				p.Send(p.Request(codes.POST, "/rd?ep=meter&lt=3600", ""))
				accept(created("/rd/1"))
				outage(r, true)
				rig.Pass(50 * time.Minute)
				p.Send(p.Request(codes.POST, "/rd/1", ""))
				rig.Pass(2 * time.Hour)
				outage(r, false)
				accept(&pb.CoapMessage{Code: pb.Code_CODE_CHANGED})

				// Without an Update it still ends.
				outage(r, true)
				rig.Pass(2 * time.Hour)
				outage(r, false)
				rig.Pass(11 * time.Minute)
				equal(t, "registered", deviceNamed(t, r, "meter").Registration != nil, false)
			})
		})
	}
}
