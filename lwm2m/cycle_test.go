package lwm2m_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	cycle        = 3 * time.Hour
	longLifetime = 30 * 24 * time.Hour
)

// napper describes a device that an SMS reaches only at the end of each cycle.
type napper struct {
	rig.Config
	binding  string
	cycle    time.Duration
	lifetime time.Duration
}

func tracker(c rig.Config, lifetime time.Duration) napper { return napper{c, "UQ", cycle, lifetime} }

// run begins a test ten minutes into the device's first cycle. A device on UDP has registered, and sleeps.
func (n napper) run(t *testing.T, test func(t *testing.T, r *rig.Rig, d *device.Device)) {
	t.Helper()
	rig.Test(t, n.Config, func(t *testing.T, r *rig.Rig) {
		r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: n.binding, ReachableEvery: durationpb.New(n.cycle)})
		c := device.Config{Endpoint: "meter", Number: number, Server: rig.Number, Binding: n.binding, ReachableEvery: n.cycle, Lifetime: n.lifetime}
		var d *device.Device
		if n.binding == "S" {
			var err error
			d, err = device.Start(r.Network, c)
			r.Must(err)
			t.Cleanup(d.Close)
		} else {
			d = startHost(t, r).startDevice(t, c)
		}
		rig.Pass(10 * time.Minute)
		test(t, r, d)
	})
}

func within(timeout time.Duration, spec *pb.OperationSpec) *pb.OperationSpec {
	spec.Timeout = durationpb.New(timeout)
	return spec
}

func timelineSays(t *testing.T, r *rig.Rig, id int64, want string) {
	t.Helper()
	var steps []string
	for _, step := range r.Operation(id).Steps {
		steps = append(steps, step.Detail)
	}
	if all := strings.Join(steps, "\n"); !strings.Contains(all, want) {
		t.Fatalf("the timeline of operation %d lacks %q:\n%s", id, want, all)
	}
}

func notBlamed(t *testing.T, r *rig.Rig) {
	t.Helper()
	equal(t, "absent", absent(t, r), false)
	got, err := r.GetDevice(t.Context(), &pb.GetDeviceRequest{Device: "meter"})
	r.Must(err)
	equal(t, "failure", got.Device.Failure.GetLikelyCause(), "")
}

func cycleNetworks() map[string]rig.Config {
	return map[string]rig.Config{"reports": {}, "lost reports": on(sim.Config{ReportLoss: 1}), "no reports": withoutReportsFromSim()}
}

func TestDeviceReachableEveryThreeHoursCostsOneTrigger(t *testing.T) {
	for name, config := range cycleNetworks() {
		t.Run(name, func(t *testing.T) {
			tracker(config, longLifetime).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
				first := r.Do(read())
				rig.Pass(time.Hour)
				r.Restart()
				wakeEachMinute(t, r, 10)
				wake := r.Do(rig.Wake("meter", pb.Until_UNTIL_UNSPECIFIED))
				_, err := r.WakeFleet(t.Context(), &pb.WakeFleetRequest{Endpoints: []string{"meter"}})
				r.Must(err)
				second := r.Do(execute())
				rig.Pass(99 * time.Minute)
				r.Expect(first, "queued")
				notBlamed(t, r)
				rig.Pass(2 * time.Minute)
				r.Expect(first, "answered/response")
				r.Expect(second, "answered/response")
				r.Expect(wake, "answered/heard")
				rig.Pass(24 * time.Hour)
				sentOut(t, r, 1)
			})
		})
	}
}

func TestDeviceThatHasWokenGetsItsNextTriggerAtOnce(t *testing.T) {
	tracker(rig.Config{}, longLifetime).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		rig.Pass(160 * time.Minute)
		r.Do(read())
		rig.Pass(20 * time.Minute)
		id := r.Do(read())
		sentOut(t, r, 2)
		rig.Pass(cycle)
		r.Expect(id, "answered/response")
		sentOut(t, r, 2)
	})
}

func TestNoTriggerGoesWhenTheUpdateIsDueFirst(t *testing.T) {
	tracker(rig.Config{}, 2*time.Hour).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		id := r.Do(read())
		timelineSays(t, r, id, "no trigger goes yet: the device is reachable every 3h, and its Update is due sooner, by 2000-01-01T02:00:00Z")
		r.Restart()
		wakeEachMinute(t, r, 10)
		rig.Pass(80 * time.Minute)
		r.Expect(id, "answered/response")
		rig.Pass(24 * time.Hour)
		sentOut(t, r, 0)
	})
}

func TestTriggerGoesWhenTheUpdateDoesNotCome(t *testing.T) {
	tracker(rig.Config{}, 2*time.Hour).run(t, func(t *testing.T, r *rig.Rig, d *device.Device) {
		id := r.Do(read())
		d.Close()
		rig.Pass(109 * time.Minute)
		sentOut(t, r, 0)
		rig.Pass(2 * time.Minute)
		sentOut(t, r, 1)
		equal(t, "timeline", r.Operation(id).Detail, "waiting for the device to wake")
	})
}

func TestTriggerGoesWhenADeadlineComesBeforeTheUpdate(t *testing.T) {
	for _, spec := range []*pb.OperationSpec{read(), rig.Wake("meter", pb.Until_UNTIL_HEARD)} {
		tracker(rig.Config{}, 5*time.Hour).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			rig.Pass(140 * time.Minute)
			r.Do(read())
			sentOut(t, r, 0)
			id := r.Do(within(time.Hour, spec))
			rig.Pass(31 * time.Minute)
			equal(t, "state", r.Operation(id).State, pb.OperationState_OPERATION_STATE_ANSWERED)
			sentOut(t, r, 1)
		})
	}
}

func TestRegistrationThatNeverExpiresPromisesNoUpdate(t *testing.T) {
	tracker(rig.Config{}, longLifetime).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		update := &pb.CoapMessage{Code: pb.Code_CODE_POST, Path: "/rd/meter", Queries: []string{"lt=0"}}
		_, err := r.ReportRegistration(t.Context(), &pb.ReportRegistrationRequest{Request: update})
		r.Must(err)
		rig.Pass(10 * time.Minute)
		r.Do(read())
		sentOut(t, r, 1)
	})
}

func TestBufferedTriggerIsRecalledOnceTheDeviceIsHeard(t *testing.T) {
	tracker(rig.Config{}, longLifetime).run(t, func(t *testing.T, r *rig.Rig, d *device.Device) {
		id := r.Do(read())
		rig.Pass(time.Hour)
		d.Wake()
		r.Expect(id, "answered/response")
		rig.Pass(2 * cycle)
		equal(t, "carried out", len(d.Log()), 1)
		sentOut(t, r, 1)
	})
}

func TestUnansweredTriggersAreACycleApart(t *testing.T) {
	configs := cycleNetworks()
	configs["cut short"] = on(sim.Config{MaxValidity: 5 * time.Minute})
	for name, config := range configs {
		for _, deaf := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", deaf), func(t *testing.T) {
				rig.Test(t, config, func(t *testing.T, r *rig.Rig) {
					r.Provision(&pb.Device{Endpoint: "meter", Number: number, Binding: "UQ", ReachableEvery: durationpb.New(cycle)})
					r.Peer(number).SetReachable(deaf)
					sent := make(chan time.Time, 100)
					r.Network.Tap(func(sim.Message) { sent <- time.Now() })
					for range 30 {
						ctx, detach := context.WithCancel(t.Context())
						leases(ctx, r)
						r.Do(within(5*time.Hour, read()))
						r.Do(within(10*time.Minute, rig.Wake("meter", pb.Until_UNTIL_UNSPECIFIED)))
						wakeEachMinute(t, r, 1)
						rig.Pass(30 * time.Minute)
						detach()
						rig.Pass(10 * time.Minute)
					}
					if len(sent) < 3 {
						t.Fatalf("%d triggers went in 20 hours", len(sent))
					}
					for last := <-sent; len(sent) > 0; {
						next := <-sent
						if next.Sub(last) < cycle {
							t.Errorf("triggers went at %v and at %v", last, next)
						}
						last = next
					}
				})
			})
		}
	}
}

func TestWakeThatWaitsForNothingIsNotRepeatedWithinACycle(t *testing.T) {
	napper{rig.Config{}, "S", cycle, 0}.run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		r.Network.SetOff(number, true)
		wake := func() int64 { return r.Do(rig.Wake("meter", pb.Until_UNTIL_UNSPECIFIED)) }
		r.Expect(wake(), "sent/accepted")
		rig.Pass(cycle - time.Minute)
		equal(t, "detail", r.Expect(wake(), "cancelled/not_needed").Detail,
			"not sent: the device is reachable every 3h, and has had a trigger in the cycle that ends at 2000-01-01T03:10:00Z")
		_, err := r.WakeFleet(t.Context(), &pb.WakeFleetRequest{Endpoints: []string{"meter"}, Wake: &pb.Wake{Until: pb.Until_UNTIL_SENT}})
		r.Must(err)
		rig.Pass(time.Minute)
		sentOut(t, r, 1)
		r.Expect(wake(), "sent/accepted")
		sentOut(t, r, 2)
	})
}

func TestForcedWakeIgnoresTheCycle(t *testing.T) {
	tracker(rig.Config{}, 5*time.Hour).run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		rig.Pass(140 * time.Minute)
		id := r.Do(read())
		wakeMeter(t, r, true, triggered)
		sentOut(t, r, 1)
		rig.Pass(31 * time.Minute)
		r.Expect(id, "answered/response")
		r.Expect(r.Do(rig.Wake("meter", pb.Until_UNTIL_SENT)), "sent/accepted")
		r.Expect(r.Do(rig.Wake("meter", pb.Until_UNTIL_SENT)), "sent/accepted")
	})
}

func TestValidityOutlastsTheCycleWhereTheFormatRoundsDown(t *testing.T) {
	// The steps of TP-VP are 5 minutes, 30 minutes above 12 hours, and a day above 24 (23.040 §9.2.3.12.1).
	for every, want := range map[time.Duration]time.Duration{
		10486 * time.Second: 3 * time.Hour, 12*time.Hour + 10*time.Minute: 12*time.Hour + 30*time.Minute, 25 * time.Hour: 48 * time.Hour,
	} {
		validity := make(chan time.Duration, 1)
		config := rig.Config{Wrap: func(b modem.Bearer) modem.Bearer { return validitySpy{b, validity} }}
		napper{config, "UQ", every, longLifetime}.run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			r.Do(within(7*24*time.Hour, read()))
			sentOut(t, r, 1)
			equal(t, "validity", <-validity, want)
		})
	}
}

type validitySpy struct {
	modem.Bearer
	validity chan<- time.Duration
}

func (s validitySpy) Send(ctx context.Context, m modem.Outbound) (modem.Receipt, error) {
	s.validity <- m.Validity
	return s.Bearer.Send(ctx, m)
}

func TestDeadlineWithinACycleIsExplainedAndBlamesNoDevice(t *testing.T) {
	for _, binding := range []string{"UQ", "S"} {
		napper{rig.Config{}, binding, cycle, longLifetime}.run(t, func(t *testing.T, r *rig.Rig, d *device.Device) {
			id := r.Do(within(time.Hour, read()))
			timelineSays(t, r, id, "the deadline is less than a cycle away")
			rig.Pass(2 * cycle)
			r.Expect(id, "expired/deadline")
			notBlamed(t, r)
			equal(t, "carried out", len(d.Log()), 0)
			sentOut(t, r, 1)
		})
	}
}

func TestTriesThatMaxHoldCutsShortCoverTheCycleInTurn(t *testing.T) {
	config := rig.Config{Settings: func(s *settings.Settings) { s.MaxHold = time.Hour }}
	for _, binding := range []string{"UQ", "S"} {
		napper{config, binding, cycle, longLifetime}.run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			id := r.Do(read())
			if binding == "S" {
				timelineSays(t, r, id, "max_hold is shorter than a cycle")
			}
			rig.Pass(8*time.Hour + 49*time.Minute)
			notBlamed(t, r)
			rig.Pass(2 * time.Minute)
			r.Expect(id, "answered/response")
			sentOut(t, r, 3)
		})
	}
}

func TestRequestBySMSWaitsOutTheCycle(t *testing.T) {
	for name, config := range cycleNetworks() {
		t.Run(name, func(t *testing.T) {
			eachMethod(t, func(t *testing.T, spec *pb.OperationSpec) {
				napper{config, "S", cycle, 0}.run(t, func(t *testing.T, r *rig.Rig, d *device.Device) {
					id := r.Do(spec)
					rig.Pass(169 * time.Minute)
					r.Expect(id, "running")
					notBlamed(t, r)
					rig.Pass(2 * time.Minute)
					r.Expect(id, "answered/response")
					equal(t, "carried out", len(d.Log()), 1)
					sentOut(t, r, 1)
				})
			})
		})
	}
}

func TestSleepTeachesTheBearerNoRoundTrip(t *testing.T) {
	napper{rig.Config{}, "S", cycle, 0}.run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
		r.Do(read())
		rig.Pass(170*time.Minute + time.Second)
		timelineSays(t, r, r.Do(rig.Request("+15105550199", pb.Code_CODE_GET, "/3/0", "")), "until 2000-01-01T03:05:01Z")
	})
}

func TestDeviceThatMissesAWholeCycleIsAbsent(t *testing.T) {
	for _, binding := range []string{"UQ", "S"} {
		napper{rig.Config{}, binding, cycle, longLifetime}.run(t, func(t *testing.T, r *rig.Rig, _ *device.Device) {
			r.Network.SetOff(number, true)
			id := r.Do(read())
			rig.Pass(cycle)
			equal(t, "absent within a cycle", absent(t, r), false)
			away(r, 10*time.Hour)
			equal(t, "absent", absent(t, r), true)
			rig.Pass(cycle)
			r.Expect(id, "answered/response")
			sentOut(t, r, 2)
		})
	}
}

func TestSleepCycleIsChecked(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		for _, bad := range []time.Duration{-time.Second, 400 * 24 * time.Hour} {
			_, err := r.PutDevices(t.Context(), &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "meter", Number: number, ReachableEvery: durationpb.New(bad)}}})
			if err == nil || !strings.Contains(err.Error(), "reachable_every") {
				t.Errorf("%v: %v", bad, err)
			}
		}
	})
}
