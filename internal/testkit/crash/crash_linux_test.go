package crash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const gatewayNumber, phoneNumber = "+15105550100", "+15105550101"

// gateway is the program as a child process, on a modem that outlives it.
type gateway struct {
	pb.GatewayServiceClient
	t       *testing.T
	network *sim.Network
	modem   *atmodem.Modem
	args    []string
	cmd     *exec.Cmd
	// log is the file that takes the latest process's stderr.
	log string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newGateway(t *testing.T, storeDir string, c atmodem.Config) *gateway {
	network := sim.NewNetwork(sim.Config{})
	t.Cleanup(network.Close)
	// The bearer's pause after a message that the store refuses begins at retry, and doubles.
	return attachGateway(t, network, gatewayNumber, "?retry=50ms", filepath.Join(storeDir, "store.db"), c)
}

// attachGateway starts a gateway whose bearer's URL ends in parameters.
func attachGateway(t *testing.T, network *sim.Network, number, parameters, store string, c atmodem.Config) *gateway {
	g := &gateway{t: t, network: network}
	var err error
	g.modem, err = atmodem.New(g.network, number, c)
	must(t, err)
	t.Cleanup(g.modem.Close)
	port, err := g.modem.ServePTY("")
	must(t, err)
	g.launch("at://"+port+parameters, store)
	return g
}

// launch starts the program for the first time.
func (g *gateway) launch(bearer, store string) {
	t := g.t
	dir, err := os.MkdirTemp("", "crash") // t.TempDir is too long for a socket
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket := "unix://" + filepath.Join(dir, "api")
	g.args = []string{
		testenv.Binary(t), "serve", "--bearer", bearer, "--store", store, "--listen", socket,
		"--allow", "*", "--budget-per-number", "0", "--budget-total", "0", "--inbound-rate", "0", "--response-timeout", "20s",
	}
	conn, err := grpc.NewClient(socket, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 5 * time.Millisecond, Multiplier: 1, MaxDelay: time.Second}, MinConnectTimeout: time.Minute}))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	g.GatewayServiceClient = pb.NewGatewayServiceClient(conn)
	g.start()
	t.Cleanup(g.kill)
}

func (g *gateway) start() {
	g.cmd = exec.Command(g.args[0], g.args[1:]...)
	home := g.t.TempDir()
	g.cmd.Env = []string{"HOME=" + home}
	g.log = filepath.Join(home, "stderr")
	stderr, err := os.Create(g.log)
	must(g.t, err)
	defer stderr.Close()
	g.cmd.Stderr = stderr
	must(g.t, g.cmd.Start())
	g.until("the bearer is ready", func(s *pb.GetStatusResponse) bool { return s.Bearers[0].Ready })
}

func (g *gateway) kill() {
	_ = g.cmd.Process.Kill()
	_ = g.cmd.Wait()
}

func (g *gateway) until(what string, holds func(*pb.GetStatusResponse) bool) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), 3*time.Minute)
	defer cancel()
	for {
		status, err := g.GetStatus(ctx, &pb.GetStatusRequest{IncludeTraffic: true})
		if err == nil && holds(status) {
			return
		} else if ctx.Err() != nil {
			log, _ := os.ReadFile(g.log)
			g.t.Fatalf("gave up waiting until %s: %v, %v; the gateway's log ends with:\n%s", what, status, err, log[max(len(log)-8000, 0):])
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (g *gateway) events() (events []*pb.Event) {
	stream, err := g.Subscribe(g.t.Context(), &pb.SubscribeRequest{NoFollow: true})
	must(g.t, err)
	for {
		got, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return events
		}
		must(g.t, err)
		events = append(events, got.Event)
	}
}

// texts counts the plain SMS events by their text.
func (g *gateway) texts() map[string]int {
	counts := map[string]int{}
	for _, in := range rig.Pick(g.events(), (*pb.Event).GetSms) {
		counts[in.GetText()]++
	}
	return counts
}

func sendText(t *testing.T, from *sim.Station, text string, reference int) {
	parts, err := sms.Split(rig.TextPart(text), uint16(reference), true)
	for i := 0; i < len(parts) && err == nil; i++ {
		_, err = from.Submit(modem.Outbound{To: gatewayNumber, Part: parts[i]})
	}
	if err != nil {
		t.Error(err)
	}
}

func TestKillsLoseNothingAndRepeatNothingUnsafe(t *testing.T) {
	g := newGateway(t, t.TempDir(), atmodem.Config{SendDelay: 2 * time.Millisecond})
	phone, err := g.network.Attach(phoneNumber, sim.Handler{})
	must(t, err)
	const meters = 8
	for i := range meters {
		d, err := device.Start(g.network, device.Config{Endpoint: "m", Number: fmt.Sprint("+1510556000", i), Server: gatewayNumber})
		must(t, err)
		t.Cleanup(d.Close)
	}
	var mu sync.Mutex
	onAir := map[string]int{}
	g.network.Tap(func(m sim.Message) {
		mu.Lock()
		defer mu.Unlock()
		if at := bytes.Index(m.Part.Data, []byte("out ")); at >= 0 {
			onAir[string(m.Part.Data[at:])]++
		}
	})

	// A host repeats each call until it has an answer, under one idempotency key.
	var stop atomic.Bool
	var traffic sync.WaitGroup
	accepted, inbound := map[int64]string{}, map[string]int{}
	traffic.Go(func() {
		for i := 0; !stop.Load(); i++ {
			text, meter := fmt.Sprint("out ", i), fmt.Sprint("+1510556000", i/4%meters)
			spec := rig.Text(phoneNumber, text)
			switch i % 4 {
			case 1:
				spec = rig.Request(meter, pb.Code_CODE_GET, "/3/0/0", "")
			case 3:
				// An Execute behind one that ended as unknown waits out its validity, and may expire unsent.
				spec = rig.Request(meter, pb.Code_CODE_POST, "/3/0/4", text)
				spec.Timeout = durationpb.New(3 * time.Second)
			}
			spec.IdempotencyKey = text
			got, err := g.Submit(t.Context(), &pb.SubmitRequest{Spec: spec})
			for err != nil && t.Context().Err() == nil {
				got, err = g.Submit(t.Context(), &pb.SubmitRequest{Spec: spec})
			}
			accepted[got.GetOperation().GetId()] = text
			text = fmt.Sprint("in ", i, strings.Repeat(fmt.Sprint(" ", i), i%3/2*90))
			inbound[text] = 1
			sendText(t, phone, text, i)
			time.Sleep(8 * time.Millisecond)
		}
	})
	kills, random := testenv.Scale(12, 200), rand.New(rand.NewPCG(3, 3))
	for range kills {
		time.Sleep(time.Duration(random.IntN(150_000)) * time.Microsecond)
		g.kill()
		g.start()
	}
	stop.Store(true)
	traffic.Wait()
	g.until("all is done", func(s *pb.GetStatusResponse) bool {
		return s.Queue.OpenOperations == 0 && g.modem.Stats().Stored == 0 && len(g.texts()) >= len(inbound)
	})

	if got := g.texts(); !maps.Equal(got, inbound) {
		t.Errorf("%d inbound messages gave events for %d, the most of them %d", len(inbound), len(got), slices.Max(slices.Collect(maps.Values(got))))
	}
	mu.Lock()
	defer mu.Unlock()
	t.Logf("%d kills; %d inbound messages; outbound %v", kills, len(inbound), checkOutcomes(t, g.events(), accepted, onAir))
}

// checkOutcomes holds the end of each accepted operation against how often its
// text was on the air, and counts the outcomes. It empties accepted.
func checkOutcomes(t *testing.T, events []*pb.Event, accepted map[int64]string, onAir map[string]int) map[string]int {
	outcomes := map[string]int{}
	for _, op := range rig.Pick(events, (*pb.Event).GetOperation) {
		text, ok := accepted[op.Id]
		delete(accepted, op.Id)
		outcome := rig.Outcome(op)
		outcomes[outcome]++
		read, sent := op.Spec.GetRequest().GetCode() == pb.Code_CODE_GET, onAir[text]
		switch {
		case !ok:
			t.Errorf("operation %d ended twice, or was never accepted", op.Id)
		case read && outcome == "answered/response":
		case read && outcome == "failed/send_uncertain" && op.SmsSent == 4: // a kill met each of its tries
		case !read && sent == 1 && (outcome == "answered/response" || outcome == "sent/accepted"):
		case !read && sent <= 1 && op.State == pb.OperationState_OPERATION_STATE_UNKNOWN:
		case op.Spec.GetRequest().GetCode() == pb.Code_CODE_POST && sent == 0 && outcome == "expired/deadline":
		default:
			t.Errorf("%q ended as %s (%s), and went out %d times", text, outcome, op.Detail, sent)
		}
	}
	if len(accepted) > 0 {
		t.Errorf("accepted operations were lost: %v", accepted)
	}
	return outcomes
}

func TestFullDiskRefusesWorkKeepsTheModemsMessagesAndRecovers(t *testing.T) {
	disk := t.TempDir()
	if err := syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=4m"); err != nil {
		testenv.Missing(t, "this test needs the right to mount a small tmpfs: %v", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(disk, syscall.MNT_DETACH) })
	g := newGateway(t, disk, atmodem.Config{})
	phone, err := g.network.Attach(phoneNumber, sim.Handler{})
	must(t, err)
	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 4<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the disk did not fill: %v", err)
	}

	submit := func() error {
		_, err := g.Submit(t.Context(), &pb.SubmitRequest{Spec: rig.Text(phoneNumber, "out")})
		return err
	}
	if err := submit(); !strings.Contains(fmt.Sprint(err), "Unavailable") || !strings.Contains(fmt.Sprint(err), "disk is full") {
		t.Fatalf("got %v", err)
	}
	for i := range 3 {
		sendText(t, phone, fmt.Sprint("in ", i), 0)
	}
	g.until("the modem holds them all", func(*pb.GetStatusResponse) bool { return g.modem.Stats().Stored == 3 })
	commands := g.modem.Stats().Commands
	g.until("the modem has been read", func(s *pb.GetStatusResponse) bool {
		return g.modem.Stats().Commands > commands+3 && strings.Contains(s.StoreError, "disk is full")
	})
	if stats := g.modem.Stats(); stats.Stored != 3 || g.network.Count(gatewayNumber, "") != 0 {
		t.Fatalf("the modem holds %d messages, and %d went out", stats.Stored, g.network.Count(gatewayNumber, ""))
	}

	must(t, os.Remove(filler))
	must(t, submit())
	g.until("it has recovered", func(s *pb.GetStatusResponse) bool {
		return s.StoreError == "" && s.Queue.OpenOperations == 0 && g.modem.Stats().Stored == 0
	})
	if got := fmt.Sprint(g.texts(), g.network.Count(gatewayNumber, "")); got != "map[in 0:1 in 1:1 in 2:1] 1" {
		t.Errorf("events and SMS sent: %s", got)
	}
}
