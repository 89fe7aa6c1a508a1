//go:build linux

package main

import (
	"context"
	"fmt"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type smppBench struct {
	Messages int  `default:"30000" help:"Messages, each to another number."`
	Batch    int  `default:"100" help:"Messages in one call of SubmitBatch."`
	Rounds   int  `default:"3" help:"Runs of each contender, taken in turns; the median counts."`
	Shuffle  bool `default:"true" negatable:"" help:"Take the numbers in no order, as a real fleet's come. That scatters the writes to their indexes."`
	Peer     bool `default:"true" negatable:"" help:"Run Kannel too."`
}

// throughput is the result of one contender's run.
type throughput struct {
	perSecond, peakMB float64
	cpu               time.Duration
}

func (b *smppBench) Run(r *run) error {
	if err := atLeastOne(b.Messages, b.Batch, b.Rounds); err != nil {
		return err
	}
	type contender struct {
		name, meaning string
		send          func(*run, *sink, *tally) (throughput, error)
		results       []throughput
	}
	var contenders []*contender
	if b.Peer {
		contenders = append(contenders, &contender{name: "kannel", meaning: "Kannel through sendsms, with its file store", send: b.kannel})
	}
	contenders = append(contenders,
		&contender{name: "single", meaning: "one message a call", send: b.single},
		&contender{name: "batch", meaning: fmt.Sprintf("%d messages a call", b.Batch), send: b.batch})
	for range b.Rounds {
		for _, c := range contenders {
			t := newTally(b.Messages)
			if b.Shuffle {
				t.order = shuffled(b.Messages)
			}
			s, err := newSink(t.add)
			if err != nil {
				return err
			}
			result, err := c.send(r, s, t)
			s.close()
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			c.results = append(c.results, result)
		}
	}
	for _, c := range contenders {
		middle := func(field func(throughput) float64) float64 {
			return median(each(0, b.Rounds, func(i int) float64 { return field(c.results[i]) }))
		}
		r.report(c.name+"_per_s", middle(func(t throughput) float64 { return t.perSecond }), c.meaning)
		r.report(c.name+"_cpu_us", middle(func(t throughput) float64 { return microsecondsEach(t.cpu, b.Messages) }), "processor time a message")
		r.report(c.name+"_rss_mb", middle(func(t throughput) float64 { return t.peakMB }), "peak memory")
	}
	if b.Peer {
		r.report("ratio_single", r.figures["single_per_s"]/r.figures["kannel_per_s"], "times Kannel")
		r.report("ratio_batch", r.figures["batch_per_s"]/r.figures["kannel_per_s"], "times Kannel")
	}
	return nil
}

func (b *smppBench) single(r *run, s *sink, t *tally) (throughput, error) {
	return r.send(s.url(), t, 1)
}

func (b *smppBench) batch(r *run, s *sink, t *tally) (throughput, error) {
	return r.send(s.url(), t, b.Batch)
}

// send has a new gateway send a plain SMS to each of a tally's recipients, so many in a call.
func (r *run) send(bearer string, t *tally, perCall int) (result throughput, err error) {
	g, err := r.newGateway(bearer)
	if err != nil {
		return result, err
	}
	defer g.remove()
	spec := func(i int) *pb.OperationSpec { return plainSMS(t.order[i]) }
	begin, before := time.Now(), g.cpu()
	err = inParallel(g.ctx, callers, len(t.seen), perCall, func(ctx context.Context, from, to int) (err error) {
		if perCall == 1 {
			_, err = g.Submit(ctx, &pb.SubmitRequest{Spec: spec(from)})
		} else {
			_, err = g.SubmitBatch(ctx, &pb.SubmitBatchRequest{Specs: each(from, to, spec)})
		}
		return err
	})
	if err != nil {
		return result, err
	}
	if result.perSecond, err = t.rate(g.ctx, begin); err != nil {
		return result, err
	}
	result.cpu, result.peakMB = g.cpu()-before, g.peakMB()
	return result, g.checkSent(len(t.seen))
}
