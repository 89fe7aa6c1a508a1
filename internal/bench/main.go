//go:build linux

// Bench measures the lwm2m-sms program, run as a separate process and driven
// through gRPC, beside a peer that does the same work:
//
//	go run ./internal/bench BENCHMARK [--json] [--beside PROGRAM]
//
// It needs Linux, whose /proc gives a process's time and memory. Stores lie
// under TMPDIR, which must be on a real disk for a sync to cost what it does.
// LWM2M_SMS_BIN names a program to measure in place of this checkout's.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"golang.org/x/sync/errgroup"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/program"
)

type options struct {
	JSON    bool          `help:"End with one line that holds every figure as a JSON object."`
	Timeout time.Duration `default:"30m" help:"Give up after this time."`
	Beside  string        `placeholder:"PROGRAM" type:"existingfile" help:"Run another build of lwm2m-sms too, in turns, and compare the two."`
	Pairs   int           `default:"5" help:"Runs of each build with --beside."`

	Read   readBench   `cmd:"" help:"Read devices over SMPP, with reports and answers, on SQLite or PostgreSQL."`
	SMPP   smppBench   `cmd:"" help:"Send binary SMS to an SMPP sink, beside Kannel."`
	AT     atBench     `cmd:"" help:"Send, receive and idle on a modem without delay, beside smstools."`
	Fleet  fleetBench  `cmd:"" help:"Queue an operation for each device of a fleet, then wake and drain some."`
	Import importBench `cmd:"" help:"Import a file of devices, and time other calls meanwhile."`
	Jobs   jobsBench   `cmd:"" help:"Accept and cancel jobs of two sizes, and read a simulated fleet into a CSV file."`
	Pages  pagesBench  `cmd:"" help:"Fetch the pages, with their filters and searches, of a large fleet."`
	Steady steadyBench `cmd:"" help:"Watch the store's size under a steady load."`
}

// run is one run of a benchmark.
type run struct {
	ctx     context.Context
	dir     string
	program string
	out     io.Writer
	figures map[string]float64
}

func main() {
	// The load shares the processors with what it measures, so it should cost little.
	debug.SetGCPercent(1000)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := bench(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func bench(ctx context.Context, args []string, out io.Writer) error {
	var o options
	command, err := kong.Must(&o, kong.Name("bench")).Parse(args)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	r := &run{ctx: ctx, dir: dir, out: out, figures: map[string]float64{}}
	r.program, err = program.Find()
	if err != nil {
		return err
	}
	r.report("load_average", procNumber("/proc/loadavg", ""), "of the machine, before the run")
	if o.Beside == "" {
		err = command.Run(r)
	} else {
		err = r.beside(o.Beside, o.Pairs, func(one *run) error { return command.Run(one) })
	}
	if err != nil || !o.JSON {
		return err
	}
	return json.NewEncoder(out).Encode(r.figures)
}

// report prints a figure, and keeps it for the JSON object.
func (r *run) report(name string, value float64, meaning string) {
	r.figures[name] = math.Round(value*1000) / 1000
	fmt.Fprintf(r.out, "%-30s %12s  %s\n", name, strconv.FormatFloat(r.figures[name], 'f', -1, 64), meaning)
}

// callers is how many calls a benchmark keeps open.
const callers = 32

// inParallel has some goroutines share the numbers up to total, step at a time.
func inParallel(ctx context.Context, goroutines, total, step int, work func(ctx context.Context, from, to int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	var next atomic.Int64
	for range goroutines {
		group.Go(func() error {
			for {
				to := int(next.Add(int64(step)))
				if to-step >= total {
					return nil
				}
				if err := work(ctx, to-step, min(to, total)); err != nil {
					return err
				}
			}
		})
	}
	return group.Wait()
}

// firstNumber is the first recipient's. Country code 999 is no country's.
const firstNumber int64 = 999_100_000_000

// number returns the digits of the i-th recipient.
func number(i int) string { return strconv.FormatInt(firstNumber+int64(i), 10) }

// recipient is the inverse of number.
func recipient(digits string) int {
	n, _ := strconv.ParseInt(strings.TrimPrefix(digits, "+"), 10, 64)
	return int(n - firstNumber)
}

// payload is the content of every message: 40 octets that are neither text nor CoAP.
var payload = slices.Repeat([]byte{0xFF, 0x00, 0x80, 0x1B}, 10)

// shuffled returns the numbers below n, in the same disorder each time.
func shuffled(n int) []int { return rand.New(rand.NewPCG(1, 2)).Perm(n) }

func median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

func microsecondsEach(d time.Duration, n int) float64 { return d.Seconds() * 1e6 / float64(n) }

func atLeastOne(sizes ...int) error {
	if slices.Min(sizes) < 1 {
		return fmt.Errorf("a size is %d; 1 is the least", slices.Min(sizes))
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
