//go:build linux

package server_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/server"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// hub starts an instance with no bearer, in real time.
func hub(t testing.TB, url string) *rig.Rig {
	return rig.New(t, rig.Config{Store: url, Bearers: []route.Bearer{}, Settings: func(s *settings.Settings) {
		s.BudgetPerNumber, s.BudgetTotal = 0, 0
	}})
}

// beside starts a further instance on the store and the network of another.
func beside(t testing.TB, other *rig.Rig, bearers ...route.Bearer) *rig.Rig {
	r := hub(t, other.Config.Store)
	r.Network, r.Config.Bearers = other.Network, bearers
	can := sim.FullCapabilities()
	can.Window, r.Config.Capabilities = 100, map[string]modem.Capabilities{}
	for _, b := range bearers {
		r.Config.Capabilities[b.Name] = can
	}
	r.Restart()
	return r
}

func eventually(t testing.TB, want string, get func() string) {
	t.Helper()
	for end := time.Now().Add(2 * time.Minute); ; time.Sleep(10 * time.Millisecond) {
		if got := get(); got == want {
			return
		} else if time.Now().After(end) {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
}

func awaitBearers(t testing.TB, r *rig.Rig, want string) {
	t.Helper()
	eventually(t, want, func() string {
		status, _ := r.GetStatus(t.Context(), &pb.GetStatusRequest{})
		var all []string
		for _, b := range status.GetBearers() {
			all = append(all, fmt.Sprint(b.Name, ":", b.Ready))
			if b.Instance == "" {
				t.Fatalf("bearer %s has no instance", b.Name)
			}
		}
		return strings.Join(slices.Sorted(slices.Values(all)), " ")
	})
}

func awaitOutcome(t testing.TB, r *rig.Rig, id int64, want string) {
	t.Helper()
	eventually(t, want, func() string {
		got, err := r.GetOperation(t.Context(), &pb.GetOperationRequest{Id: id})
		if err != nil {
			return err.Error()
		}
		return rig.Outcome(got.Operation)
	})
}

func TestInstancesOnPostgres(t *testing.T) {
	postgres := testenv.StartPostgres(t, "fsync=off")
	for name, test := range map[string]func(*testing.T, string){
		"AnInstanceUsesTheOthersBearers":    testAnInstanceUsesTheOthersBearers,
		"AStoppedInstanceKeepsItsDevices":   testAStoppedInstanceKeepsItsDevices,
		"ANewBearerTakesWaitingMessages":    testANewBearerTakesWaitingMessages,
		"OnlyLinksThatAreAlikeShareAName":   testOnlyLinksThatAreAlikeShareAName,
		"AJobGoesOnAtAnyInstance":           testAJobGoesOnAtAnyInstance,
		"AJobTakesFewRoundTrips":            testAJobTakesFewRoundTrips,
		"ARetryTakesFewRoundTrips":          testARetryTakesFewRoundTrips,
		"OSCOREGoesOnAtAnyInstance":         testOSCOREGoesOnAtAnyInstance,
		"DTLSGoesOnAtAnyInstance":           testDTLSGoesOnAtAnyInstance,
		"AThousandDevicesTakeFewRoundTrips": testAThousandDevicesTakeFewRoundTrips,
		"AnImportIsSharedByAllInstances":    testAnImportIsSharedByAllInstances,
		"ObservedDevicesTakeFewRoundTrips":  testObservedDevicesTakeFewRoundTrips,
	} {
		url := postgres.NewStore()
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, url)
		})
	}
}

func TestInstanceWithoutItsLeaseSendsNoFurtherPart(t *testing.T) {
	const lease = time.Second
	postgres := testenv.StartPostgres(t, "fsync=off")
	r := rig.New(t, rig.Config{Store: fmt.Sprint(postgres.NewStore(), "&lease=", lease), DialStore: testenv.DialPatientPostgres})
	attach(t, r, farNumber)
	lapsed := make(chan struct{})
	r.Network.Tap(func(sim.Message) { <-lapsed })
	lapse := sync.OnceFunc(func() { close(lapsed) })
	defer lapse()
	spec := rig.Text(farNumber, strings.Repeat("two parts ", 20))
	spec.IdempotencyKey = "a slow machine may lose the lease early"
	var id int64
	eventually(t, "<nil>", func() string {
		got, err := r.Submit(t.Context(), &pb.SubmitRequest{Spec: spec})
		id = got.GetOperation().GetId()
		return fmt.Sprint(err)
	})
	eventually(t, "1", func() string { return fmt.Sprint(r.Network.Count("", "")) })
	postgres.Crash()
	time.Sleep(lease)
	lapse()
	time.Sleep(lease / 4)
	if sent := r.Network.Count("", ""); sent != 1 {
		t.Errorf("%d parts went out without a lease", sent-1)
	}
	postgres.Start()
	awaitOutcome(t, r, id, "sent/accepted")
	if sent := r.Network.Count("", ""); sent != 2 {
		t.Errorf("two parts cost %d SMS", sent)
	}
}

const farNumber = "+15105550199"

func attach(t testing.TB, r *rig.Rig, number string) {
	_, err := r.Network.Attach(number, sim.Handler{})
	if err != nil {
		t.Fatal(err)
	}
}

func testAnInstanceUsesTheOthersBearers(t *testing.T, url string) {
	r := hub(t, url)
	attach(t, r, farNumber)
	r.Refuses(rig.Text(farNumber, "x"), pb.Reason_REASON_NO_BEARER, "none is configured")
	main := beside(t, r, route.Bearer{Name: "main", Sender: "1001"})
	spare := beside(t, r, route.Bearer{Name: "spare", Sender: "1002", Priority: 1})
	send := func(want string) {
		t.Helper()
		awaitOutcome(t, r, r.Do(rig.Text(farNumber, "x")), "sent/accepted")
		if got := fmt.Sprint(r.Network.Count("1001", ""), r.Network.Count("1002", "")); got != want {
			t.Fatalf("the bearers have sent %s, want %s", got, want)
		}
	}
	for _, instance := range []*rig.Rig{r, main, spare} {
		awaitBearers(t, instance, "main:true spare:true")
	}
	send("1 0")
	main.Bearers["main"].SetDown("no signal")
	send("1 1")
	main.Bearers["main"].SetDown("")
	awaitBearers(t, spare, "main:true spare:true")
	_, err := main.Drain(t.Context(), &pb.DrainRequest{})
	r.Must(err)
	send("1 2")
}

func testAStoppedInstanceKeepsItsDevices(t *testing.T, url string) {
	r := hub(t, url)
	far := beside(t, r, route.Bearer{Name: "far", Sender: rig.Number})
	meter, err := device.Start(r.Network, device.Config{Endpoint: "meter", Number: farNumber, Server: rig.Number})
	r.Must(err)
	t.Cleanup(meter.Close)
	awaitBearers(t, r, "far:true")
	far.Stop()
	awaitBearers(t, r, "far:false")
	r.Provision(&pb.Device{Endpoint: "meter", Number: farNumber, Bearers: []string{"far"}})
	id := r.Do(rig.Request("meter", pb.Code_CODE_GET, "/3/0/0", ""))
	far.Start()
	awaitOutcome(t, r, id, "answered/response")
	awaitBearers(t, r, "far:true")
}

func testANewBearerTakesWaitingMessages(t *testing.T, url string) {
	r := hub(t, url)
	attach(t, r, farNumber)
	far := beside(t, r, route.Bearer{Name: "far", Sender: "1001"})
	awaitBearers(t, r, "far:true")
	far.Stop()
	id := r.Do(rig.Text(farNumber, "x"))
	beside(t, r, route.Bearer{Name: "new", Sender: "1002"})
	awaitOutcome(t, r, id, "sent/accepted")
}

func testOnlyLinksThatAreAlikeShareAName(t *testing.T, url string) {
	start := func(b route.Bearer, want string) {
		t.Helper()
		network := sim.NewNetwork(sim.Config{})
		t.Cleanup(network.Close)
		bearer, err := network.NewBearer(rig.Number, sim.FullCapabilities())
		if err != nil {
			t.Fatal(err)
		}
		b.Bearer = bearer
		s, err := server.New(context.Background(), server.Config{Store: url, Settings: settings.Default(), Bearers: []route.Bearer{b}})
		if err == nil {
			t.Cleanup(func() { _ = s.Close() })
		}
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", b.Name, err, want)
		}
	}
	start(route.Bearer{Name: "at", Kind: "at"}, "<nil>")
	start(route.Bearer{Name: "at", Kind: "at"}, "give each modem a name of its own")
	start(route.Bearer{Name: "smpp", Kind: "smpp"}, "<nil>")
	start(route.Bearer{Name: "smpp", Kind: "smpp"}, "<nil>")
	start(route.Bearer{Name: "smpp", Kind: "smpp", Sender: "4000"}, "make the two alike")
}
