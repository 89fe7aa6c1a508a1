//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type readBench struct {
	storeFlags
	Devices   int           `default:"20000" help:"Devices, each read once, in no order."`
	Time      time.Duration `default:"10s" help:"Begin no more Reads after this time."`
	Instances int           `default:"1" help:"Gateways that share the store, each with its own callers and SMPP session."`
	Delay     time.Duration `default:"20ms" help:"The time from an SMS to its report, and from that to the device's answer."`
}

func (b *readBench) Run(r *run) error {
	if err := atLeastOne(b.Devices, b.Instances); err != nil {
		return err
	}
	if b.Instances > 1 && b.Store == "sqlite" {
		return errors.New("several instances need --store postgres")
	}
	db, err := b.open(r)
	if err != nil {
		return err
	}
	defer db.close()
	sent := newTally(b.Devices)
	s, err := newSink(func(to string, _ []byte) { sent.add(to, payload) })
	if err != nil {
		return err
	}
	defer s.close()
	s.answerAfter(b.Delay)
	var gateways []*gateway
	for range b.Instances {
		g, err := r.newGatewayOn(db.location, s.url())
		if err != nil {
			return err
		}
		defer g.remove()
		gateways = append(gateways, g)
	}
	err = inParallel(gateways[0].ctx, 1, b.Devices, 1000, func(ctx context.Context, from, to int) error {
		_, err := gateways[0].PutDevices(ctx, &pb.PutDevicesRequest{Devices: each(from, to, func(i int) *pb.Device {
			return &pb.Device{Endpoint: endpoint(i), Number: "+" + number(i), Binding: "S"}
		})})
		return err
	})
	if err != nil {
		return err
	}

	cpu := func() (sum time.Duration) {
		for _, g := range gateways {
			sum += g.cpu()
		}
		return sum
	}
	db.beginLatency()
	begin, before := time.Now(), cpu()
	reads, err := b.readAll(gateways)
	took, used := time.Since(begin), cpu()-before
	if err := cmp.Or(err, sent.check(reads)); err != nil {
		return err
	}
	r.report("reads", float64(reads), "each with one SMS out, its report and its answer")
	r.report("reads_per_s", float64(reads)/took.Seconds(), "from the first call to the last event")
	r.report("read_cpu_us", microsecondsEach(used, reads), "the gateways' processor time a Read")
	r.report("rss_mb", gateways[0].peakMB(), "peak memory of the first gateway")
	if db.relay != nil {
		r.report("round_trips", float64(db.relay.roundTrips.Load())/float64(reads), "to PostgreSQL a Read, on all connections")
	}
	return nil
}

// readAll has each gateway's callers submit Reads, and returns their number once the events say that all are answered.
func (b *readBench) readAll(gateways []*gateway) (int, error) {
	ctx, cancel := context.WithCancel(gateways[0].ctx)
	defer cancel()
	events, err := gateways[0].Subscribe(ctx, &pb.SubscribeRequest{})
	if err != nil {
		return 0, err
	}
	results := make(chan error, b.Devices+1)
	go func() {
		for {
			got, err := events.Recv()
			if err != nil {
				results <- err
				return
			}
			if op := got.Event.GetOperation(); op != nil {
				results <- checkAnswer(op)
			}
		}
	}()

	var next, reads atomic.Int64
	var group errgroup.Group
	order, end := shuffled(b.Devices), time.Now().Add(b.Time)
	for i := range callers * len(gateways) {
		group.Go(func() error {
			for at := int(next.Add(1)); at <= len(order) && time.Now().Before(end); at = int(next.Add(1)) {
				_, err := gateways[i%len(gateways)].Submit(ctx, &pb.SubmitRequest{Spec: batteryRead(order[at-1])})
				if err != nil {
					return err
				}
				reads.Add(1)
			}
			return nil
		})
	}
	err = group.Wait()
	for left := reads.Load(); left > 0 && err == nil; left-- {
		err = <-results
	}
	return int(reads.Load()), err
}

func batteryRead(i int) *pb.OperationSpec {
	return &pb.OperationSpec{
		Target: &pb.OperationSpec_Endpoint{Endpoint: endpoint(i)},
		Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0/9"}},
	}
}

func checkAnswer(op *pb.Operation) error {
	if op.State != pb.OperationState_OPERATION_STATE_ANSWERED || string(op.Response.GetPayload()) != batteryLevel {
		return fmt.Errorf("the Read of %s ended as %v: %s", op.Endpoint, op.State, op.Detail)
	}
	return nil
}
