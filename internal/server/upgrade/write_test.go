package upgrade

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// newFolder makes the folder of a new fixture, or skips the test if none is asked for.
func newFolder(t *testing.T, database string) string {
	format := os.Getenv("LWM2M_SMS_WRITE_FIXTURE")
	if format == "" {
		t.Skip("LWM2M_SMS_WRITE_FIXTURE names no format")
	}
	folder := filepath.Join("testdata", database+"-"+format)
	must(t, os.Mkdir(folder, 0o755))
	return folder
}

// writer brings every case to its stage.
type writer struct {
	*rig.Rig
	t       *testing.T
	devices map[string]*coapDevice
	// crashed is closed once the store is saved.
	crashed chan struct{}

	mu    sync.Mutex
	world world
	// staged holds the cases whose SMS meet their stage's fates, by number.
	staged map[string]*testCase
}

// writeFixture writes the world into a folder. It calls saveStore while sends are under way.
func writeFixture(t *testing.T, folder string, config rig.Config, saveStore func()) {
	configure(&config)
	config.Network.Delay = time.Second
	config.Network.RefuseRecall = true // so that a cancelled Write stays unsettled
	config.Settings = func(s *settings.Settings) { s.BudgetPerPrefix = heldBudgets(1000) }
	synctest.Test(t, func(t *testing.T) {
		// The budgets' next day is near, so that held messages need not wait long.
		time.Sleep(23*time.Hour + 55*time.Minute)
		w := &writer{Rig: rig.New(t, config), t: t, devices: map[string]*coapDevice{}, staged: map[string]*testCase{}, crashed: make(chan struct{})}
		defer close(w.crashed)
		w.Network.SetFilter(w.record)
		w.beginSessions()
		w.stageParked()
		w.stageOthers()
		w.stageWorkWithoutMode()
		rig.Pass(10 * time.Second)

		w.world.Crash = time.Now().UnixNano()
		w.world.Devices = map[string]memory{}
		for endpoint, d := range w.devices {
			w.world.Devices[endpoint] = d.memory()
		}
		slices.SortFunc(w.world.History, func(a, b sentSMS) int { return cmp.Compare(a.ID, b.ID) })
		data, err := cbor.Marshal(w.world)
		must(t, err)
		writePacked(t, filepath.Join(folder, worldFile), data)
		saveStore()
	})
}

func heldBudgets(limit int) map[string]int {
	budgets := map[string]int{}
	for _, c := range cases {
		if c.name == "held" {
			budgets[c.number] = limit
		}
	}
	return budgets
}

// record is the network's filter. It notes each SMS, and keeps back those that are to be lost or under way.
func (w *writer) record(m sim.Message) sim.Fate {
	w.mu.Lock()
	f := arrived
	recipient, sender := w.staged[m.To], w.staged[m.From]
	switch {
	case m.To == talkerNumber:
		f = reportUnderWay
	case recipient != nil:
		f = recipient.toDevice
	case sender != nil && sender.passed > 0:
		sender.passed--
	case sender != nil:
		f = sender.fromDevice
	}
	w.world.History = append(w.world.History, sentSMS{m.ID, time.Now().UnixNano(), m.From, m.To, m.Part, f})
	w.mu.Unlock()
	if recipient != nil && recipient.bearer == "stuck" {
		<-w.crashed
	}
	return sim.Fate{Drop: f == lost || f == underWay, DropReport: f == underWay || f == reportUnderWay}
}

func (w *writer) applyFates(c testCase) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.staged[c.number] = &c
}

func (c testCase) spec(tag string, q request) *pb.OperationSpec {
	spec := rig.Request(c.endpoint, q.code, q.path, q.payload)
	if c.pfod() {
		spec.Action = &pb.OperationSpec_PfodCommand{PfodCommand: "{" + tag + "}"}
	}
	spec.Tag = tag
	return spec
}

func (w *writer) submitStaged(c testCase) {
	w.Do(c.spec(stagedTag, c.request))
	w.Do(c.spec(nextTag, request{code: pb.Code_CODE_GET, path: namePath}))
}

// beginSessions has each device answer its first operation, which for CoAP begins an observation.
func (w *writer) beginSessions() {
	for _, c := range cases {
		w.Provision(c.provisioned())
		first := c.spec(firstTag, request{code: pb.Code_CODE_GET, path: batteryPath})
		if c.pfod() {
			startPfod(w.Rig, c, nil)
		} else {
			w.devices[c.endpoint] = startCoAP(w.Rig, c, memory{})
			w.t.Cleanup(w.devices[c.endpoint].Close)
			first.GetRequest().Observe = proto.Uint32(0)
		}
		if !c.handshake {
			w.Do(first)
		}
	}
	rig.Pass(30 * time.Second)
	for _, c := range cases {
		if c.settings != nil {
			d := c.provisioned()
			proto.Merge(d, c.settings)
			w.Provision(d)
		}
	}
}

// stageParked wakes each device by a notification, and loses the request that it is then sent.
func (w *writer) stageParked() {
	parked := slices.DeleteFunc(slices.Clone(cases), func(c testCase) bool { return c.name != "parked" })
	for _, c := range parked {
		w.devices[c.endpoint].Set(batteryPath, "42")
		rig.Pass(time.Second)
		w.applyFates(c)
		w.submitStaged(c)
	}
	rig.Pass(90 * time.Second)
	for _, c := range parked {
		w.devices[c.endpoint].Set(batteryPath, lastBattery)
	}
}

func (w *writer) stageOthers() {
	w.Bearers["down"].SetDown("the cable is cut")
	w.Bearers["busy"].FailSends(&modem.SendError{Outcome: modem.Retry, Blame: modem.BlameRecipient, Err: errors.New("the queue is full")})
	for _, c := range cases {
		if c.name == "parked" {
			continue
		}
		w.applyFates(c)
		switch c.name {
		case "unsettled":
			id := w.Do(c.spec(cancelledTag, request{code: pb.Code_CODE_PUT, path: zonePath, payload: stalePayload}))
			synctest.Wait()
			_, err := w.CancelOperation(w.t.Context(), &pb.CancelOperationRequest{Id: id})
			w.Must(err)
		case "held":
			// The budget shrinks while the staged operation waits behind this one.
			w.Do(c.spec(firstTag, request{code: pb.Code_CODE_GET, path: batteryPath}))
		}
		w.submitStaged(c)
	}
	spent := settings.Default()
	spent.BudgetPerPrefix = heldBudgets(1)
	w.Must(w.Reload(spent))
}

func (w *writer) stageWorkWithoutMode() {
	ctx := w.t.Context()
	w.Provision(&pb.Device{Endpoint: leased}, &pb.Device{Endpoint: unleased}, &pb.Device{Endpoint: talker, Number: talkerNumber, Bearers: []string{"sim"}})
	w.Do(testCase{endpoint: leased}.spec(stagedTag, execute))
	leases, err := w.Client().LeaseOperations(ctx, &pb.LeaseOperationsRequest{MaxLeases: 1, LeaseDuration: durationpb.New(time.Hour)})
	w.Must(err)
	lease, err := leases.Recv()
	w.Must(err)
	w.world.Lease = lease.Lease
	w.Do(testCase{endpoint: unleased}.spec(stagedTag, execute))

	for _, d := range fleet {
		w.Provision(&pb.Device{Endpoint: d.Endpoint, Number: d.Number, Bearers: []string{"sim"}})
		w.Peer(d.Number)
	}
	_, err = w.WakeFleet(ctx, &pb.WakeFleetRequest{EndpointPrefix: new("fleet-"), Rate: 1 / fleetPause.Seconds(), Wake: &pb.Wake{Until: pb.Until_UNTIL_SENT}})
	w.Must(err)

	text := rig.Text(talker, "reported")
	text.Tag = stagedTag
	text.GetSms().UntilDelivered = true
	w.Do(text)
	phone := w.Peer(talkerNumber)
	phone.SendParts(half("before ", 1))
	phone.Send(phone.Request(codes.POST, "/dp", "a reading"))

	_, err = w.Acknowledge(ctx, &pb.AcknowledgeRequest{Consumer: consumer, EventId: consumerPosition})
	w.Must(err)
}
