package crash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/host/hostloop"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	instances = 3
	// Each caller has a phone for plain SMS and a meter for CoAP to itself.
	callers     = 6
	meterPrefix = "+1510556000"
)

func modemNumber(i int) string { return fmt.Sprint("+1510555020", i%instances) }

// cluster is three processes on one PostgreSQL, each with a modem, and all that the test has seen of them.
type cluster struct {
	t        *testing.T
	gateways [instances]*gateway
	stop     atomic.Bool
	traffic  sync.WaitGroup
	nonces   rig.Nonces

	mu sync.Mutex
	// accepted has the text of each operation, and onAir the texts that each number was sent, in order.
	accepted map[int64]string
	onAir    map[string][]string
	inbound  map[string]int
	// heard has the events that a consumer got from each instance.
	heard [instances][]*pb.Event
	// strike, if set, is given each plain SMS while its modem has not yet answered, until it returns true.
	strike func(from, text string) bool
}

func newCluster(t *testing.T, store string) *cluster {
	c := &cluster{t: t, accepted: map[int64]string{}, onAir: map[string][]string{}, inbound: map[string]int{}}
	network := sim.NewNetwork(sim.Config{})
	t.Cleanup(network.Close)
	network.Tap(func(m sim.Message) {
		if strings.HasPrefix(m.To, securedPrefix) {
			c.nonces.Note(m)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if at := bytes.Index(m.Part.Data, []byte("out ")); at >= 0 {
			text := string(m.Part.Data[at:])
			c.onAir[m.To] = append(c.onAir[m.To], text)
			if at == 0 && c.strike != nil && c.strike(m.From, text) {
				c.strike = nil
			}
		}
	})
	for i := range c.gateways {
		parameters := fmt.Sprintf("?name=m%d&number=%s", i, modemNumber(i))
		c.gateways[i] = attachGateway(t, network, modemNumber(i), parameters, store, atmodem.Config{SendDelay: 2 * time.Millisecond})
	}
	return c
}

func (c *cluster) until(what string, holds func() bool) {
	c.t.Helper()
	locked := func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return holds()
	}
	for end := time.Now().Add(3 * time.Minute); !locked(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			c.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// follow is a consumer that resumes after its last event whenever its stream breaks.
func (c *cluster) follow(ctx context.Context, i int) {
	for after := int64(0); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		stream, err := c.gateways[i].Subscribe(ctx, &pb.SubscribeRequest{AfterId: new(after)})
		for err == nil {
			var got *pb.SubscribeResponse
			if got, err = stream.Recv(); err == nil {
				c.mu.Lock()
				after, c.heard[i] = got.Event.Id, append(c.heard[i], got.Event)
				c.mu.Unlock()
			}
		}
	}
}

// submit takes a call from instance to instance, under one idempotency key, until it has an answer.
func (c *cluster) submit(spec *pb.OperationSpec, key string, instance int) {
	spec.IdempotencyKey = key
	var got *pb.SubmitResponse
	for ; got == nil && c.t.Context().Err() == nil; instance++ {
		ctx, cancel := context.WithTimeout(c.t.Context(), 500*time.Millisecond)
		got, _ = c.gateways[instance%instances].Submit(ctx, &pb.SubmitRequest{Spec: spec})
		cancel()
		time.Sleep(40 * time.Millisecond)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	id := got.GetOperation().GetId()
	if earlier, taken := c.accepted[id]; taken && got != nil {
		c.t.Errorf("%q was accepted as operation %d and lost, for %q has that id too", earlier, id, key)
	}
	c.accepted[id] = key
}

// call is a host that keeps calling. Its phone writes back, each part to another modem.
func (c *cluster) call(caller int, phone *sim.Station) {
	for i := 0; !c.stop.Load(); i++ {
		text, meter := fmt.Sprintf("out %06d %d", i, caller), fmt.Sprint("m", caller)
		spec := rig.Text(phone.Number(), text)
		switch i % 4 {
		case 1:
			spec = rig.Request(meter, pb.Code_CODE_GET, "/3/0/0", text) // the payload only marks it on the air
		case 3:
			// An Execute behind one that ended as unknown waits out its validity, and may expire unsent.
			spec = rig.Request(meter, pb.Code_CODE_POST, "/3/0/4", text)
			spec.Timeout = durationpb.New(3 * time.Second)
		}
		c.submit(spec, text, i)
		c.mu.Lock()
		text = fmt.Sprint("in ", caller, " ", i, strings.Repeat(fmt.Sprint(" ", i), i%4/3*90))
		c.inbound[text] = 1
		c.mu.Unlock()
		parts, err := sms.Split(rig.TextPart(text), uint16(i), true)
		for n := 0; n < len(parts) && err == nil; n++ {
			_, err = phone.Submit(modem.Outbound{To: modemNumber(i + n), Part: parts[n]})
		}
		if err != nil {
			c.t.Error(err)
		}
	}
}

// work waits until some more operations have been accepted.
func (c *cluster) work() {
	goal := -1
	c.until("the instances work", func() bool {
		if goal < 0 {
			goal = len(c.accepted) + testenv.Scale(40, 400)
		}
		return len(c.accepted) >= goal
	})
}

// interrupt signals an instance in the middle of sending a plain SMS, and waits
// until another has taken over and ended that operation.
func (c *cluster) interrupt(i int, signal syscall.Signal) {
	var caught string
	process := c.gateways[i].cmd.Process
	c.mu.Lock()
	c.strike = func(from, text string) bool {
		if from == modemNumber(i) && process.Signal(signal) == nil {
			// Its threads run on until one of them has taken the signal.
			for errors.Is(unix.Waitid(unix.P_PID, process.Pid, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
			}
			caught = text
		}
		return caught != ""
	}
	c.mu.Unlock()
	c.until("another instance takes over", func() bool {
		return caught != "" && slices.ContainsFunc(c.heard[(i+1)%instances], func(e *pb.Event) bool {
			return e.GetOperation().GetSpec().GetIdempotencyKey() == caught
		})
	})
}

func TestThreeInstancesOutliveAKillAStallAndARestartOfPostgres(t *testing.T) {
	postgres := testenv.StartPostgres(t, "fsync=off") // the machine itself stays up
	c := newCluster(t, postgres.NewStore()+"&lease=2s")
	c.load()

	rounds := testenv.Scale(1, 5)
	for round := range rounds {
		killed, paused := round%instances, (round+1)%instances
		c.work()
		c.interrupt(killed, syscall.SIGKILL)
		c.gateways[killed].kill()
		c.gateways[killed].start()
		c.work()
		c.interrupt(paused, syscall.SIGSTOP)
		must(t, c.gateways[paused].cmd.Process.Signal(syscall.SIGCONT))
		c.work()
		postgres.Crash()
		postgres.Start()
	}
	c.finish(2 * rounds)
}

// provision repeats its call as a host does, since PostgreSQL ends a transaction that stalls for half a lease.
func (g *gateway) provision(d *pb.Device) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(g.t.Context(), time.Minute)
	defer cancel()
	_, err := hostloop.Retry(ctx, func() (*pb.PutDevicesResponse, error) {
		return g.PutDevices(ctx, &pb.PutDevicesRequest{Devices: []*pb.Device{d}})
	})
	must(g.t, err)
}

// load starts the consumers, the callers and their devices.
func (c *cluster) load() {
	t := c.t
	first := c.gateways[0]
	first.until("it knows every modem", func(s *pb.GetStatusResponse) bool { return len(s.Bearers) == instances })
	var consumers sync.WaitGroup
	t.Cleanup(func() { c.stop.Store(true); c.traffic.Wait(); consumers.Wait() })
	for i := range instances {
		consumers.Go(func() { c.follow(t.Context(), i) })
	}
	for i := range callers {
		endpoint, number := fmt.Sprint("m", i), fmt.Sprint(meterPrefix, i)
		meter, err := device.Start(first.network, device.Config{Endpoint: endpoint, Number: number, Server: modemNumber(i)})
		must(t, err)
		t.Cleanup(meter.Close)
		first.provision(&pb.Device{Endpoint: endpoint, Number: number, Bearers: []string{fmt.Sprint("m", i%instances)}})
		phone, err := first.network.Attach(fmt.Sprint("+1510557000", i), sim.Handler{})
		must(t, err)
		c.traffic.Go(func() { c.call(i, phone) })
	}
}

// finish stops the callers, waits for the end of their work, and checks it.
func (c *cluster) finish(interruptions int) {
	t, first := c.t, c.gateways[0]
	c.work()
	c.stop.Store(true)
	c.traffic.Wait()
	c.until("every consumer has heard of everything", func() bool {
		return !slices.ContainsFunc(c.heard[:], func(events []*pb.Event) bool {
			return len(rig.Pick(events, (*pb.Event).GetOperation)) < len(c.accepted) || len(rig.Pick(events, (*pb.Event).GetSms)) < len(c.inbound)
		})
	})
	for _, g := range c.gateways {
		g.until("all is done and every modem is back", func(s *pb.GetStatusResponse) bool {
			return s.Queue.OpenOperations == 0 && g.modem.Stats().Stored == 0 &&
				len(s.Bearers) == instances && !slices.ContainsFunc(s.Bearers, func(b *pb.BearerStatus) bool { return !b.Ready })
		})
	}
	if got := first.texts(); !maps.Equal(got, c.inbound) {
		t.Errorf("%d inbound messages gave events for %d, the most of them %d", len(c.inbound), len(got), slices.Max(slices.Collect(maps.Values(got))))
	}
	c.check(first.events(), interruptions)
}

func (c *cluster) check(events []*pb.Event, interruptions int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, heard := range c.heard {
		for n, e := range heard[:min(len(heard), len(events))] {
			if e.Id != int64(n+1) || !proto.Equal(e, events[n]) {
				c.t.Fatalf("event %d from instance %d is %v, and the store has %v", n+1, i, e, events[n])
			}
		}
	}
	sent := map[string]int{}
	for number, texts := range c.onAir {
		// Plain SMS wait in no queue: a pool's modems send them side by side.
		if strings.HasPrefix(number, meterPrefix) && !slices.IsSorted(texts) {
			c.t.Errorf("%s was sent its requests out of order: %q", number, texts)
		}
		for _, text := range texts {
			sent[text]++
		}
	}
	outcomes := checkOutcomes(c.t, events, c.accepted, sent)
	if outcomes["unknown/send_uncertain"] < interruptions || outcomes["answered/response"] == 0 {
		c.t.Errorf("%d sends were interrupted, and the outcomes are %v", interruptions, outcomes)
	}
	c.t.Logf("%d events; %d inbound messages; outbound %v", len(events), len(c.inbound), outcomes)
}

func TestCopiedStoreGoesOnWhereTheFileLeftOff(t *testing.T) {
	postgres := testenv.StartPostgres(t, "fsync=off")
	dir, url := t.TempDir(), postgres.NewStore()
	file, backup := filepath.Join(dir, "store.db"), filepath.Join(dir, "backup.db")
	store := func(want string, args ...string) {
		t.Helper()
		out, _ := exec.Command(testenv.Binary(t), append([]string{"store"}, args...)...).CombinedOutput()
		if !bytes.Contains(out, []byte(want)) || bytes.Contains(out, []byte(testenv.PostgresPassword)) {
			t.Fatalf("store %s printed %q, want %q", args[0], out, want)
		}
	}
	g := newGateway(t, dir, atmodem.Config{})
	_, err := g.network.Attach(phoneNumber, sim.Handler{})
	must(t, err)
	g.modem.StallSends(true)
	for _, text := range []string{"under way", "waiting"} {
		_, err := g.Submit(t.Context(), &pb.SubmitRequest{Spec: rig.Text(phoneNumber, text)})
		must(t, err)
	}
	g.until("the first is on its way", func(*pb.GetStatusResponse) bool { return g.network.Count(gatewayNumber, "") == 1 })
	store("in use by another process", "copy", file, url)
	store("copy takes a file", "copy", url, file)
	store("use pg_dump", "backup", url, backup)
	store("wrote", "backup", file, backup)
	g.kill()
	g.modem.StallSends(false)

	at := slices.Index(g.args, file)
	const restored = "[unknown/store_restored unknown/store_restored] 2"
	for _, c := range []struct {
		from  string
		flags []string
		want  string
	}{
		{file, nil, "[unknown/send_uncertain sent/accepted] 2"},
		{backup, nil, restored}, // its mark goes with it
		{file, []string{"--restored"}, restored},
	} {
		store("copied", "copy", c.from, url)
		g.args[at] = url
		g.args = append(g.args, c.flags...)
		g.start()
		g.until("all is done", func(s *pb.GetStatusResponse) bool { return s.Queue.OpenOperations == 0 })
		var got []string
		for _, op := range rig.Pick(g.events(), (*pb.Event).GetOperation) {
			got = append(got, rig.Outcome(op))
		}
		if got := fmt.Sprint(got, g.network.Count(gatewayNumber, "")); got != c.want {
			t.Errorf("from %s %v, the outcomes and the SMS sent are %s", filepath.Base(c.from), c.flags, got)
		}
		g.kill()
		url = postgres.NewStore()
	}
}
