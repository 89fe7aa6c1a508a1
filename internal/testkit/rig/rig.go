// Package rig runs a whole gateway in a test's process: the real store in a
// file, the engine and the gRPC service, on a simulated network. It is made for
// testing/synctest, where days of SMS take no time.
package rig

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/server"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Number is the gateway's number on its default bearer.
const Number = "+15105550100"

// Config describes a rig. Its zero value is a clean link and the default settings.
type Config struct {
	Network sim.Config
	// Settings, if set, changes the default settings.
	Settings func(*settings.Settings)
	// Bearers replace the default one. Each is attached to the network at its
	// Sender, with its entry of Capabilities or else with all of them.
	Bearers      []route.Bearer
	Capabilities map[string]modem.Capabilities
	// Wrap, if set, puts a test's own behaviour around each bearer.
	Wrap func(modem.Bearer) modem.Bearer
	// Store replaces the temporary file.
	Store string
	// Restored is the flag --restored.
	Restored bool
	// DialStore, if set, makes the connections to a PostgreSQL store.
	DialStore func(ctx context.Context, network, address string) (net.Conn, error)
	// KeyEncryptionKey, if set, encrypts the keys in the store.
	KeyEncryptionKey []byte
	// Taps listen to the traffic.
	Taps tap.Taps
}

// Rig is a running gateway. The API's methods can be called on it directly.
type Rig struct {
	*server.Server
	// Config is read at each start.
	Config  Config
	Network *sim.Network
	// Bearers are those of the current run, by name.
	Bearers map[string]*sim.Bearer

	t         testing.TB
	stop      func()
	listener  atomic.Pointer[bufconn.Listener]
	lastEvent int64
	shift     atomic.Int64
}

// Test runs a test on a new rig, in virtual time.
func Test(t *testing.T, c Config, test func(t *testing.T, r *Rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, New(t, c)) })
}

// New starts a rig, which stops when the test ends.
func New(t testing.TB, c Config) *Rig {
	t.Helper()
	c.Store = cmp.Or(c.Store, filepath.Join(storeDir(t), "store.db"))
	if c.Bearers == nil {
		c.Bearers = []route.Bearer{{Name: "sim", Sender: Number}}
	}
	r := &Rig{Config: c, Network: sim.NewNetwork(c.Network), t: t}
	t.Cleanup(r.Network.Close)
	r.Start()
	t.Cleanup(r.Stop)
	return r
}

// Start starts the gateway on the rig's store.
func (r *Rig) Start() {
	r.t.Helper()
	c := server.Config{Store: r.Config.Store, Taps: r.Config.Taps, Settings: settings.Default(), Logger: slog.New(slog.NewTextHandler(r.t.Output(), nil))}
	c.KeyEncryptionKey, c.Restored = r.Config.KeyEncryptionKey, r.Config.Restored
	if r.Config.Settings != nil {
		r.Config.Settings(&c.Settings)
	}
	r.Bearers = map[string]*sim.Bearer{}
	for _, b := range r.Config.Bearers {
		can, ok := r.Config.Capabilities[b.Name]
		if !ok {
			can = sim.FullCapabilities()
		}
		bearer, err := r.Network.NewBearer(b.Sender, can)
		r.Must(err)
		b.Kind, b.Bearer, r.Bearers[b.Name] = "sim", bearer, bearer
		if r.Config.Wrap != nil {
			b.Bearer = r.Config.Wrap(bearer)
		}
		c.Bearers = append(c.Bearers, b)
	}
	opening := store.WithDialer(context.Background(), r.Config.DialStore)
	opening = store.WithClockCheck(opening, 10*time.Minute)
	s, err := server.New(store.WithClockShift(opening, r.clockShift), c)
	r.Must(err)
	api, listener := grpc.NewServer(grpc.WaitForHandlers(true)), bufconn.Listen(1<<16)
	pb.RegisterGatewayServiceServer(api, s)
	ctx, cancel := context.WithCancel(context.Background())
	var running, serving sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	serving.Go(func() { _ = api.Serve(listener) })
	r.Server = s
	r.listener.Store(listener)
	r.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		api.Stop()
		serving.Wait()
		r.Must(s.Close())
	})
}

// Stop stops the gateway without draining it. The network goes on.
func (r *Rig) Stop() { r.stop() }

// Restart is Stop and Start.
func (r *Rig) Restart() {
	r.t.Helper()
	r.Stop()
	r.Start()
}

// StepClock steps the gateway's wall clock, whether the gateway runs or not.
// The network's clock and time.Now stay as they are.
func (r *Rig) StepClock(by time.Duration) { r.shift.Add(int64(by)) }

// Now returns the time on the gateway's wall clock.
func (r *Rig) Now() time.Time { return time.Now().Add(r.clockShift()) }

func (r *Rig) clockShift() time.Duration { return time.Duration(r.shift.Load()) }

// Client returns a gRPC client, which finds the gateway again after a restart.
func (r *Rig) Client() pb.GatewayServiceClient {
	r.t.Helper()
	conn, err := grpc.NewClient("passthrough:rig", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.WaitForReady(true)),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return r.listener.Load().DialContext(ctx) }))
	r.Must(err)
	r.t.Cleanup(func() { _ = conn.Close() })
	return pb.NewGatewayServiceClient(conn)
}

// Must ends the test at an error.
func (r *Rig) Must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// Pass lets virtual time pass, and all that is due in it happen.
func Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Provision adds devices.
func (r *Rig) Provision(devices ...*pb.Device) {
	r.t.Helper()
	_, err := r.PutDevices(r.t.Context(), &pb.PutDevicesRequest{Devices: devices})
	r.Must(err)
}

// Do submits an operation, and returns its id.
func (r *Rig) Do(spec *pb.OperationSpec) int64 {
	r.t.Helper()
	got, err := r.Submit(r.t.Context(), &pb.SubmitRequest{Spec: spec})
	r.Must(err)
	return got.Operation.Id
}

// Refuses checks that an operation is refused for a reason, with a text in the error.
func (r *Rig) Refuses(spec *pb.OperationSpec, reason pb.Reason, text string) {
	r.t.Helper()
	_, err := r.Submit(r.t.Context(), &pb.SubmitRequest{Spec: spec})
	r.Refusal(err, reason, text)
}

// Refusal checks that an error has a reason and a text.
func (r *Rig) Refusal(err error, reason pb.Reason, text string) {
	r.t.Helper()
	if refusal.ReasonOf(err, 0) != reason || !strings.Contains(err.Error(), text) {
		r.t.Fatalf("got %v (%v), want %v with %q", err, refusal.ReasonOf(err, 0), reason, text)
	}
}

// Operation returns an operation once all that can happen now has.
func (r *Rig) Operation(id int64) *pb.Operation {
	r.t.Helper()
	synctest.Wait()
	got, err := r.GetOperation(r.t.Context(), &pb.GetOperationRequest{Id: id})
	r.Must(err)
	return got.Operation
}

// Expect checks an operation's state and reason, written as in "answered/response" or "queued".
func (r *Rig) Expect(id int64, want string) *pb.Operation {
	r.t.Helper()
	op := r.Operation(id)
	if got := Outcome(op); got != want {
		r.t.Fatalf("operation %d is %s (%s), want %s", id, got, op.Detail, want)
	}
	return op
}

// Outcome returns an operation's state and reason as Expect takes them.
func Outcome(op *pb.Operation) string {
	outcome := strings.TrimPrefix(op.State.String(), "OPERATION_STATE_")
	if op.Done {
		outcome += "/" + strings.TrimPrefix(op.Reason.String(), "REASON_")
	}
	return strings.ToLower(outcome)
}

// Status returns the gateway's status once all that can happen now has.
func (r *Rig) Status() *pb.GetStatusResponse {
	r.t.Helper()
	synctest.Wait()
	got, err := r.GetStatus(r.t.Context(), &pb.GetStatusRequest{IncludeTraffic: true})
	r.Must(err)
	return got
}

// Events returns the events since its last call, once all that can happen now has.
func (r *Rig) Events() []*pb.Event {
	r.t.Helper()
	synctest.Wait()
	stream := &collector{ctx: r.t.Context()}
	r.Must(r.Subscribe(&pb.SubscribeRequest{AfterId: &r.lastEvent, NoFollow: true}, stream))
	if n := len(stream.events); n > 0 {
		r.lastEvent = stream.events[n-1].Id
	}
	return stream.events
}

type collector struct {
	grpc.ServerStream
	ctx    context.Context
	events []*pb.Event
}

func (c *collector) Context() context.Context { return c.ctx }

func (c *collector) Send(r *pb.SubscribeResponse) error {
	c.events = append(c.events, r.Event)
	return nil
}

// Pick returns one kind of events, as in Pick(events, (*pb.Event).GetSms).
func Pick[T any](events []*pb.Event, kind func(*pb.Event) *T) (picked []*T) {
	for _, e := range events {
		if v := kind(e); v != nil {
			picked = append(picked, v)
		}
	}
	return picked
}

// One returns the one new event of a kind, and passes over those of other kinds.
func One[T any](r *Rig, kind func(*pb.Event) *T) *T {
	r.t.Helper()
	picked := Pick(r.Events(), kind)
	if len(picked) != 1 {
		r.t.Fatalf("got %d events of type %T, want 1: %v", len(picked), *new(T), picked)
	}
	return picked[0]
}

// Cost checks how many SMS the network has carried in all.
func (r *Rig) Cost(want int) {
	r.t.Helper()
	synctest.Wait()
	if got := r.Network.Count("", ""); got != want {
		r.t.Fatalf("it cost %d SMS, want %d", got, want)
	}
}

// Request returns the spec of a request. Its target is an endpoint, or an address if it starts with "+" or has a scheme.
func Request(target string, code pb.Code, path, payload string) *pb.OperationSpec {
	spec := For(target)
	spec.Action = &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: code, Path: path, Payload: []byte(payload)}}
	return spec
}

// Text returns the spec of a plain SMS.
func Text(target, text string) *pb.OperationSpec {
	spec := For(target)
	spec.Action = &pb.OperationSpec_Sms{Sms: &pb.OutboundSms{Body: &pb.OutboundSms_Text{Text: text}}}
	return spec
}

// Wake returns the spec of a trigger.
func Wake(target string, until pb.Until) *pb.OperationSpec {
	spec := For(target)
	spec.Action = &pb.OperationSpec_Wake{Wake: &pb.Wake{Until: until}}
	return spec
}

// For returns a spec with only its target.
func For(target string) *pb.OperationSpec {
	if strings.HasPrefix(target, "+") || strings.Contains(target, "://") {
		return &pb.OperationSpec{Target: &pb.OperationSpec_Address{Address: target}}
	}
	return &pb.OperationSpec{Target: &pb.OperationSpec_Endpoint{Endpoint: target}}
}
