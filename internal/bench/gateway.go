//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// gateway is lwm2m-sms as a process.
type gateway struct {
	pb.GatewayServiceClient
	*process
	run  *run
	dir  string
	args []string
	conn *grpc.ClientConn
}

// newGateway returns a gateway whose bearer is ready. Its budgets are counted
// as ever, but are too high to be reached.
func (r *run) newGateway(bearer string, flags ...string) (*gateway, error) {
	return r.newGatewayOn("", bearer, flags...)
}

// newGatewayOn is newGateway for the store at a location, unless that is empty.
func (r *run) newGatewayOn(store, bearer string, flags ...string) (*gateway, error) {
	dir, err := os.MkdirTemp(r.dir, "")
	if err != nil {
		return nil, err
	}
	g := &gateway{run: r, dir: dir}
	g.args = append([]string{
		"serve", "--bearer", bearer, "--store", cmp.Or(store, filepath.Join(dir, "store.db")), "--listen", g.socket(),
		"--budget-total", "1000000000", "--budget-per-number", "1000000",
	}, flags...)
	_, err = g.start()
	return g, err
}

func (g *gateway) socket() string { return "unix://" + filepath.Join(g.dir, "api") }

// start returns the time from the program's launch until it says that its bearer is ready.
func (g *gateway) start() (_ time.Duration, err error) {
	g.conn, err = grpc.NewClient(g.socket(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithInitialWindowSize(1<<20), grpc.WithInitialConnWindowSize(4<<20),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.Config{BaseDelay: 2 * time.Millisecond, Multiplier: 1, MaxDelay: time.Second}, MinConnectTimeout: time.Minute,
		}))
	if err != nil {
		return 0, err
	}
	g.GatewayServiceClient = pb.NewGatewayServiceClient(g.conn)
	begin := time.Now()
	if g.process, err = spawn(g.run.ctx, g.dir, g.run.program, g.args...); err != nil {
		return 0, errors.Join(err, g.conn.Close())
	}
	if err = g.untilStatus("the bearer is ready", func(s *pb.GetStatusResponse) bool { return s.Bearers[0].Ready }); err != nil {
		g.stop()
	}
	return time.Since(begin), err
}

func (g *gateway) stop() {
	_ = g.conn.Close()
	g.kill()
}

// remove stops the gateway, and frees the disk of its store.
func (g *gateway) remove() {
	g.stop()
	_ = os.RemoveAll(g.dir) // the run's end tries again
}

func (g *gateway) untilStatus(what string, holds func(*pb.GetStatusResponse) bool) error {
	return g.until(what, func() bool {
		status, err := g.GetStatus(g.ctx, &pb.GetStatusRequest{})
		return err == nil && holds(status)
	})
}

// storeMB returns the size of the database with its log.
func (g *gateway) storeMB() (size float64) {
	files, _ := filepath.Glob(filepath.Join(g.dir, "store.db*"))
	for _, file := range files {
		if info, err := os.Stat(file); err == nil {
			size += float64(info.Size()) / 1e6
		}
	}
	return size
}

// checkEnded fails unless the events tell of exactly want operations that ended in a state.
func (g *gateway) checkEnded(state pb.OperationState, want int) error {
	events, err := g.Subscribe(g.ctx, &pb.SubscribeRequest{NoFollow: true})
	count := 0
	for err == nil {
		var got *pb.SubscribeResponse
		if got, err = events.Recv(); got.GetEvent().GetOperation().GetState() == state {
			count++
		}
	}
	switch {
	case !errors.Is(err, io.EOF):
		return err
	case count != want:
		return fmt.Errorf("%d operations have ended as %v, and not %d", count, state, want)
	}
	return nil
}

// checkSent waits for every operation to end, and fails unless want of them were sent.
func (g *gateway) checkSent(want int) error {
	if err := g.untilStatus("all operations have ended", func(s *pb.GetStatusResponse) bool { return s.Queue.OpenOperations == 0 }); err != nil {
		return err
	}
	return g.checkEnded(pb.OperationState_OPERATION_STATE_SENT, want)
}

func plainSMS(i int) *pb.OperationSpec {
	return &pb.OperationSpec{
		Target: &pb.OperationSpec_Address{Address: "sms://+" + number(i)},
		Action: &pb.OperationSpec_Sms{Sms: &pb.OutboundSms{Body: &pb.OutboundSms_Data{Data: payload}}},
	}
}

// each returns what build makes of the numbers in a range.
func each[T any](from, to int, build func(int) T) []T {
	all := make([]T, to-from)
	for i := range all {
		all[i] = build(from + i)
	}
	return all
}
