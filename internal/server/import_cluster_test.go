//go:build linux

package server_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// tripCounter counts the times that a connection waits for an answer to what it has written.
type tripCounter struct {
	net.Conn
	trips *atomic.Int64
	wrote *atomic.Bool
}

func (c tripCounter) Write(p []byte) (int, error) {
	if !c.wrote.Swap(true) {
		c.trips.Add(1)
	}
	return c.Conn.Write(p)
}

func (c tripCounter) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.wrote.Store(false)
	return n, err
}

// countTrips restarts a gateway, which empties its cache, and counts its round trips to the store from then on.
func countTrips(r *rig.Rig) *atomic.Int64 {
	var trips atomic.Int64
	r.Config.DialStore = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return tripCounter{conn, &trips, new(atomic.Bool)}, err
	}
	r.Restart()
	trips.Store(0)
	return &trips
}

// The other instances wait for the lock, and so for each round trip. At 2 ms, 500 of them take a second.
func testAThousandDevicesTakeFewRoundTrips(t *testing.T, url string) {
	r := hub(t, url)
	random := rand.New(rand.NewPCG(3, 4))
	put := func(devices []*pb.Device) { r.Provision(devices...) }
	stream := func(devices []*pb.Device) { r.Must(checkedImport(t, r, devices).commit()) }
	for i, provision := range []func([]*pb.Device){stream, put, stream, put} {
		devices := newFleet(1000, random.Perm(1000)...)
		if i >= 2 { // from here on each device has a request open
			batch := &pb.SubmitBatchRequest{}
			for _, d := range devices {
				spec := rig.Request(d.Endpoint, pb.Code_CODE_GET, "/3/0/9", "")
				spec.NoWake = true
				batch.Specs = append(batch.Specs, spec)
			}
			_, err := r.SubmitBatch(t.Context(), batch)
			r.Must(err)
		}
		trips := countTrips(r)
		provision(devices)
		took := trips.Load()
		t.Logf("call %d took %d round trips", i, took)
		if took > 500 {
			t.Error("those are too many")
		}
		hasFleet(t, r, devices)
	}
}

func testObservedDevicesTakeFewRoundTrips(t *testing.T, url string) {
	const devices = 200
	r := hub(t, url)
	order := rand.New(rand.NewPCG(3, 4)).Perm(devices)
	before, after := newFleet(devices), newFleet(devices, order...)
	r.Provision(before...)
	r.Stop()
	s, err := store.Open(t.Context(), url, nil)
	r.Must(err)
	r.Must(s.Update(func(tx *store.Tx) error {
		for i, d := range before {
			token := []byte{byte(i)}
			tx.Observations.Put(&record.Observation{
				Key: store.ObservationKey(d.Number, token), Token: token, Api: &pb.Observation{Id: int64(i + 1), Endpoint: d.Endpoint, Number: d.Number},
			})
		}
		return nil
	}))
	r.Must(s.Close())
	r.Start()

	trips := countTrips(r)
	r.Provision(after...)
	took := trips.Load()
	t.Logf("it took %d round trips", took)
	if took > devices*3/4 {
		t.Error("those are too many")
	}
	unmoved := 0
	for i := range before {
		if before[i].Number == after[i].Number {
			unmoved++
		}
	}
	live, err := r.ListObservations(t.Context(), &pb.ListObservationsRequest{})
	r.Must(err)
	same(t, "observations that go on", len(live.Observations), unmoved)
}

func testAnImportIsSharedByAllInstances(t *testing.T, url string) {
	first, second := hub(t, url), hub(t, url)
	o := checkedImport(t, first, newFleet(600))
	second.Provision(&pb.Device{Endpoint: "thief", Number: fleetNumber(599)})
	names(t, fmt.Sprint(o.commit()), "another call has changed")
	_, err := beginImport(t, second, newFleet(600)).Recv()
	names(t, fmt.Sprint(err), `belongs to "thief"`)

	o = checkedImport(t, first, newFleet(599))
	first.Must(o.Send(&pb.ImportDevicesRequest{Step: pb.ImportStep_IMPORT_STEP_COMMIT}))
	o.reaches(t, pb.ImportState_IMPORT_STATE_COMMITTED)
	first.Stop()
	eventually(t, "600", func() string { return fmt.Sprint(len(storedNumbers(t, second))) })
}
