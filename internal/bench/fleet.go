//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type fleetBench struct {
	storeFlags
	Devices int `default:"1000000" help:"Devices, each with one queued operation."`
	Wake    int `default:"100000" help:"Devices to wake and drain; also the size of the fleet that the cost is compared with."`
}

// fleetResult is what one fleet has cost.
type fleetResult struct {
	load, start, drain, drainCPU time.Duration
	status, list                 time.Duration
	peakMB, storeMB              float64
}

func (b *fleetBench) Run(r *run) error {
	if err := atLeastOne(b.Devices, b.Wake); err != nil {
		return err
	} else if b.Wake > b.Devices {
		return fmt.Errorf("cannot wake %d of %d devices", b.Wake, b.Devices)
	}
	small, err := b.measure(r, b.Wake)
	if err != nil {
		return err
	}
	r.report("small_operation_us", microsecondsEach(small.drain, b.Wake), fmt.Sprintf("to wake and drain one of %d devices", b.Wake))
	large, err := b.measure(r, b.Devices)
	if err != nil {
		return err
	}
	r.report("operation_us", microsecondsEach(large.drain, b.Wake), fmt.Sprintf("to wake and drain one of %d devices", b.Devices))
	r.report("operation_cpu_us", microsecondsEach(large.drainCPU, b.Wake), "the gateway's processor time for that")
	r.report("load_s", large.load.Seconds(), "to add the devices and their operations")
	r.report("store_mb", large.storeMB, "with those, on SQLite")
	r.report("status_ms", milliseconds(large.status), "GetStatus")
	r.report("list_ms", milliseconds(large.list), "the slowest of the lists and a timeline")
	r.report("rss_mb", large.peakMB, "peak memory")
	r.report("start_s", large.start.Seconds(), "from launch to ready, after kill -9")
	r.report("growth", large.drain.Seconds()/small.drain.Seconds(), "the large fleet's cost over the small one's")
	return nil
}

func endpoint(i int) string { return fmt.Sprintf("meter-%08d", i) }

func (b *fleetBench) measure(r *run, devices int) (result fleetResult, err error) {
	triggered := make(chan int, b.Wake)
	s, err := newSink(func(to string, _ []byte) {
		select {
		case triggered <- recipient(to):
		default: // a repeat
		}
	})
	if err != nil {
		return result, err
	}
	defer s.close()
	db, err := b.open(r)
	if err != nil {
		return result, err
	}
	defer db.close()
	db.beginLatency()
	g, err := r.newGatewayOn(db.location, s.url())
	if err != nil {
		return result, err
	}
	defer g.remove()

	begin := time.Now()
	if err := load(g, devices); err != nil {
		return result, err
	}
	result.load, result.peakMB, result.storeMB = time.Since(begin), g.peakMB(), g.storeMB()
	g.stop()
	if result.start, err = g.start(); err != nil {
		return result, err
	}
	if result.status, result.list, err = lookUp(g, devices); err != nil {
		return result, err
	}

	// The devices are drawn from the whole fleet in no order, as a cache likes least.
	order := shuffled(devices)
	begin, before := time.Now(), g.cpu()
	if err := drain(g, each(0, b.Wake, func(i int) string { return endpoint(order[i]) }), triggered); err != nil {
		return result, err
	}
	result.drain, result.drainCPU, result.peakMB = time.Since(begin), g.cpu()-before, max(result.peakMB, g.peakMB())
	// Each device has answered a trigger and a request.
	return result, g.checkEnded(pb.OperationState_OPERATION_STATE_ANSWERED, 2*b.Wake)
}

// load adds sleeping devices in queue mode, and a read for each that waits for it to wake.
func load(g *gateway, devices int) error {
	return inParallel(g.ctx, 2, devices, 1000, func(ctx context.Context, from, to int) error {
		_, err := g.PutDevices(ctx, &pb.PutDevicesRequest{Devices: each(from, to, func(i int) *pb.Device {
			return &pb.Device{Endpoint: endpoint(i), Number: "+" + number(i), Binding: "UQS"}
		})})
		if err != nil {
			return err
		}
		_, err = g.SubmitBatch(ctx, &pb.SubmitBatchRequest{Specs: each(from, to, func(i int) *pb.OperationSpec {
			spec := batteryRead(i)
			spec.NoWake = true
			return spec
		})})
		return err
	})
}

// lookUp times the calls of an operator who looks at the fleet.
func lookUp(g *gateway, devices int) (status, list time.Duration, err error) {
	begin := time.Now()
	got, err := g.GetStatus(g.ctx, &pb.GetStatusRequest{})
	status = time.Since(begin)
	if err != nil {
		return 0, 0, err
	} else if got.Queue.OpenOperations != int64(devices) {
		return 0, 0, fmt.Errorf("%d of %d operations have outlived the restart", got.Queue.OpenOperations, devices)
	}
	timed := func(_ any, callErr error) {
		list, err, begin = max(list, time.Since(begin)), errors.Join(err, callErr), time.Now()
	}
	last, nobody := endpoint(devices-1), "+"+number(devices)
	begin = time.Now()
	timed(g.ListDevices(g.ctx, &pb.ListDevicesRequest{PageToken: endpoint(devices / 2)}))
	timed(g.ListDevices(g.ctx, &pb.ListDevicesRequest{Prefix: "+" + number(devices-1)}))
	timed(g.ListOperations(g.ctx, &pb.ListOperationsRequest{}))
	for _, device := range []string{last, nobody} {
		timed(g.ListOperations(g.ctx, &pb.ListOperationsRequest{Device: device}))
		timed(g.ListOperations(g.ctx, &pb.ListOperationsRequest{Device: device, IncludeDone: true}))
		timed(g.GetTimeline(g.ctx, &pb.GetTimelineRequest{Device: device}))
	}
	return status, list, err
}

// drain wakes devices by SMS, and plays their host: it reports each device
// whose trigger has reached the sink, and answers the operation that it is then leased.
func drain(g *gateway, endpoints []string, triggered <-chan int) error {
	ctx, cancel := context.WithCancel(g.ctx)
	defer cancel()
	group, ctx := errgroup.WithContext(ctx)
	stream, err := g.LeaseOperations(ctx, &pb.LeaseOperationsRequest{})
	if err != nil {
		return err
	}
	group.Go(func() error {
		_, err := g.WakeFleet(ctx, &pb.WakeFleetRequest{Endpoints: endpoints, Wake: &pb.Wake{Until: pb.Until_UNTIL_HEARD}, Rate: 1e6})
		return err
	})
	group.Go(func() error {
		return inParallel(ctx, callers, len(endpoints), 1, func(ctx context.Context, _, _ int) error {
			select {
			case i := <-triggered:
				_, err := g.ReportActivity(ctx, &pb.ReportActivityRequest{Endpoint: endpoint(i)})
				return err
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		})
	})
	group.Go(func() error {
		for range endpoints {
			lease, err := stream.Recv()
			if err != nil {
				return err
			}
			group.Go(func() error {
				_, err := g.CompleteLease(ctx, &pb.CompleteLeaseRequest{
					Lease: lease.Lease, Response: &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte(batteryLevel)},
				})
				return err
			})
		}
		return nil
	})
	return group.Wait()
}
