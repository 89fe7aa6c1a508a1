package upgrade

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// networkDelay is how long after the restart the SMS that were under way arrive.
// A Write that did not wait for the cancelled one would overtake it in that time.
const networkDelay = 20 * time.Second

// eachFixture runs a test on each folder of a database.
func eachFixture(t *testing.T, database string, test func(t *testing.T, folder string)) {
	folders, _ := filepath.Glob("testdata/" + database + "-*")
	if len(folders) == 0 {
		t.Fatal("there is no fixture")
	}
	for _, folder := range folders {
		t.Run(filepath.Base(folder), func(t *testing.T) { test(t, folder) })
	}
}

// resumed is today's gateway on a fixture's store, among the fixture's devices.
type resumed struct {
	*rig.Rig
	t     *testing.T
	world world
	coap  map[string]*coapDevice
	pfod  map[string]*pfodDevice
}

// newResumed returns a fixture's world, with a gateway that has yet to start.
func newResumed(t *testing.T, folder string) *resumed {
	r := &resumed{Rig: rig.New(t, rig.Config{}), t: t, coap: map[string]*coapDevice{}, pfod: map[string]*pfodDevice{}}
	r.Stop()
	must(t, cbor.Unmarshal(readPacked(t, filepath.Join(folder, worldFile)), &r.world))
	r.restoreWorld()
	return r
}

func (r *resumed) start(config rig.Config) {
	r.Config = config
	configure(&r.Config)
	r.Start()
}

// finish restarts the gateway on the store of config, and checks how all its work ends.
func finish(t *testing.T, folder string, config rig.Config) {
	synctest.Test(t, func(t *testing.T) {
		r := newResumed(t, folder)
		phone := r.Peer(talkerNumber)
		triggers := r.watchFleet()
		r.start(config)

		r.checkHealthCounts()
		batch := r.repeatFleetWake()
		r.nudgeUnsettled()
		r.checkConsumer()
		r.answerTalker(phone)
		rig.Pass(2 * networkDelay)
		r.actAsHost()
		rig.Pass(25 * time.Hour) // past every deadline

		events := r.Events()
		r.checkOperations(events)
		r.checkEvents(events)
		r.checkFleet(triggers)
		r.checkBatch(batch, "0 0 3 0")
		for _, c := range cases {
			if c.pfod() {
				r.checkPfod(c)
			} else {
				r.checkCoAP(c)
			}
		}
		r.checkRepeatInDTLSSession()
	})
}

// checkRepeatInDTLSSession sends a message from before the upgrade again, in a new record of its session.
func (r *resumed) checkRepeatInDTLSSession() {
	c := cases[slices.IndexFunc(cases, func(c testCase) bool { return c.mode == dtls && c.name == "response" })]
	d, before := r.coap[c.endpoint], r.Status().Dropped.Duplicates
	d.Close()
	record, err := d.dtls.Peer.Seal(d.sentBefore[0])
	r.Must(err)
	submit(r.Rig, c.number, senders[c.bearer], sms.Part{DCS: sms.DCS(sms.Binary, sms.NoClass), Data: record}, false)
	rig.Pass(time.Minute)
	r.same("repeats in a session from before the upgrade", r.Status().Dropped.Duplicates-before, 1)
}

func (r *resumed) same(what string, got, want any) {
	r.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (r *resumed) restoreWorld() {
	r.world.replay(r.Rig, networkDelay)
	for _, c := range cases {
		if c.pfod() {
			r.pfod[c.endpoint] = startPfod(r.Rig, c, r.world.History)
		} else {
			r.coap[c.endpoint] = restoreCoAP(r.Rig, c, r.world.Devices[c.endpoint])
			r.t.Cleanup(r.coap[c.endpoint].Close)
		}
	}
}

// watchFleet returns the times at which each of the fleet's devices gets an SMS from now on.
func (r *resumed) watchFleet() [][]time.Time {
	times := make([][]time.Time, len(fleet))
	for i, d := range fleet {
		_, err := r.Network.Attach(d.Number, sim.Handler{Deliver: func(sim.Message) bool {
			times[i] = append(times[i], time.Now())
			return true
		}})
		r.Must(err)
	}
	return times
}

// repeatFleetWake repeats the call that made the fixture's batch, as a host may after the upgrade. It returns the batch's name.
func (r *resumed) repeatFleetWake() string {
	list, err := r.ListOperations(r.t.Context(), &pb.ListOperationsRequest{Device: fleet[0].Endpoint, IncludeDone: true})
	r.Must(err)
	batch := list.Operations[0].Batch
	r.checkBatch(batch, "2 0 1 0")
	_, err = r.WakeFleet(r.t.Context(), &pb.WakeFleetRequest{Batch: batch, EndpointPrefix: new("fleet-"), Wake: &pb.Wake{Until: pb.Until_UNTIL_SENT}})
	r.Must(err)
	return batch
}

func (r *resumed) checkBatch(batch, want string) {
	b, err := r.GetBatch(r.t.Context(), &pb.GetBatchRequest{Batch: batch})
	r.Must(err)
	if got := fmt.Sprint(b.Queued, b.Running, b.Succeeded, b.Failed); got != want {
		r.t.Errorf("the batch has %s queued, running, succeeded and failed triggers, want %s", got, want)
	}
}

func (r *resumed) checkFleet(times [][]time.Time) {
	if len(times[0]) != 0 || len(times[1]) != 1 || len(times[2]) != 1 {
		r.t.Errorf("the fleet got triggers at %v, want one for each device but the first", times)
	} else if pause := times[2][0].Sub(times[1][0]); pause < fleetPause/2 {
		r.t.Errorf("the fleet's triggers came %v apart, want about %v", pause, fleetPause)
	}
}

// nudgeUnsettled has the gateway decide anew whether the waiting Writes may go.
func (r *resumed) nudgeUnsettled() {
	for _, c := range cases {
		if c.name == "unsettled" {
			r.Provision(c.provisioned())
		}
	}
}

func (r *resumed) checkConsumer() {
	stream, err := r.Client().Subscribe(r.t.Context(), &pb.SubscribeRequest{Consumer: consumer})
	r.Must(err)
	next, err := stream.Recv()
	r.Must(err)
	r.same("the consumer's next event", next.Event.Id, consumerPosition+1)
}

// answerTalker answers the request that waited, and completes the text.
func (r *resumed) answerTalker(phone *rig.Peer) {
	stream, err := r.Client().Subscribe(r.t.Context(), &pb.SubscribeRequest{NoFollow: true})
	r.Must(err)
	var waiting *pb.InboundRequest
	for waiting == nil {
		next, err := stream.Recv()
		r.Must(err)
		waiting = next.Event.GetRequest()
	}
	r.same("the waiting request", []any{waiting.Message.Path, string(waiting.Message.Payload), waiting.Closed}, []any{"/dp", "a reading", false})
	_, err = r.Respond(r.t.Context(), &pb.RespondRequest{RequestId: waiting.Id, Response: &pb.CoapMessage{Code: pb.Code_CODE_CHANGED}})
	r.Must(err)
	answer := phone.Next()
	r.same("its answer", []any{answer.Code, []byte(answer.Token)}, []any{codes.Changed, waiting.Message.Token})
	phone.SendParts(half("and after", 2))
}

// actAsHost completes the old lease, reports the devices that got their trigger, and serves all new leases.
func (r *resumed) actAsHost() {
	ctx, client := r.t.Context(), r.Client()
	changed := &pb.CoapMessage{Code: pb.Code_CODE_CHANGED}
	leases, err := client.LeaseOperations(ctx, &pb.LeaseOperationsRequest{})
	r.Must(err)
	go func() {
		for {
			lease, err := leases.Recv()
			if err != nil {
				return // the test has ended
			}
			op, response := lease.Operation, changed
			switch op.Spec.GetRequest().Path {
			case read.path:
				response = &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte(read.response)}
			case namePath:
				response = &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte(op.Endpoint)}
			}
			_, err = client.CompleteLease(ctx, &pb.CompleteLeaseRequest{Lease: lease.Lease, Response: response})
			if err != nil || op.Endpoint == leased {
				r.t.Errorf("the host was given %s, and completed it with the error %v", nameOf(op), err)
			}
		}
	}()
	synctest.Wait()
	_, err = client.CompleteLease(ctx, &pb.CompleteLeaseRequest{Lease: r.world.Lease, Response: changed})
	r.Must(err)
	for _, c := range cases {
		if c.name == "asleep" && r.coap[c.endpoint].count(codes.POST, triggerPath) > 0 {
			_, err = client.ReportActivity(ctx, &pb.ReportActivityRequest{Endpoint: c.endpoint})
			r.Must(err)
		}
	}
}

// count returns how often the device has carried out a request, before the crash and since.
func (d *coapDevice) count(method codes.Code, path string) int {
	return len(slices.DeleteFunc(d.Log(), func(a device.Action) bool { return a.Method != method || a.Path != path }))
}

// result describes an operation's end: its state, its response and the mode that protected that.
func result(op *pb.Operation) string {
	switch {
	case op.State == pb.OperationState_OPERATION_STATE_UNKNOWN:
		return "unknown"
	case op.Response != nil:
		return response(op.Response.Code, string(op.Response.Payload), op.Identity.GetMode())
	case op.PfodResponse != "":
		return response(0, op.PfodResponse, op.Identity.GetMode())
	}
	return rig.Outcome(op)
}

func response(code pb.Code, payload, mode string) string {
	return fmt.Sprintf("answered %v %s (%s)", code, payload, mode)
}

// results returns how the case's operations must end, by their tags.
func (c testCase) results() map[string]string {
	mode := map[string]string{dtls: "dtls", oscoreMode: "oscore", securedPacket: "secured_packet", pfodPassword: "pfod"}[c.mode]
	want := map[string]string{}
	if c.pfod() {
		for _, tag := range []string{firstTag, stagedTag, nextTag} {
			want[tag] = response(0, "{"+tag+" done}", mode)
		}
	} else {
		want[firstTag] = response(pb.Code_CODE_CONTENT, "100", mode)
		if c.name == "asleep" {
			mode = "" // the host brings the other responses
			want[triggerTag] = "answered/heard"
		}
		want[stagedTag] = response(pb.Code_CODE_CHANGED, "", mode)
		if c.request.code == pb.Code_CODE_GET {
			want[stagedTag] = response(pb.Code_CODE_CONTENT, c.request.response, mode)
		}
		want[nextTag] = response(pb.Code_CODE_CONTENT, c.endpoint, mode)
	}
	switch {
	case c.handshake:
		delete(want, firstTag)
	case c.unknown:
		want[stagedTag] = "unknown"
	case c.name == "unsettled":
		want[cancelledTag] = "cancelled/cancelled"
	}
	return want
}

func (r *resumed) checkOperations(events []*pb.Event) {
	want := map[string]string{
		leased + " " + stagedTag:   response(pb.Code_CODE_CHANGED, "", ""),
		unleased + " " + stagedTag: response(pb.Code_CODE_CHANGED, "", ""),
		talker + " " + stagedTag:   "sent/delivered",
	}
	for _, d := range fleet {
		want[d.Endpoint+" "+triggerTag] = "sent/accepted"
	}
	for _, c := range cases {
		for tag, result := range c.results() {
			want[c.endpoint+" "+tag] = result
		}
	}
	ends := map[int64]int{}
	for _, op := range rig.Pick(events, (*pb.Event).GetOperation) {
		ends[op.Id]++
	}
	list, err := r.ListOperations(r.t.Context(), &pb.ListOperationsRequest{IncludeDone: true, PageSize: 1000})
	r.Must(err)
	got := map[string]string{}
	for _, op := range list.Operations {
		got[nameOf(op)] = result(op)
		r.same("the events for the end of "+nameOf(op), ends[op.Id], 1)
	}
	compare(r.t, "in the end", got, want)
}

func (r *resumed) checkEvents(events []*pb.Event) {
	var texts []string
	notified := map[string][]string{}
	for _, e := range events {
		switch {
		case e.GetSms() != nil:
			texts = append(texts, e.GetSms().GetText())
		case e.GetNotification() != nil:
			notified[e.Endpoint] = append(notified[e.Endpoint], string(e.GetNotification().Message.Payload))
		case e.GetNotice().GetKind() == pb.NoticeKind_NOTICE_KIND_SECURITY:
			r.t.Errorf("the gateway refused an SMS of %s: %s", e.Endpoint, e.GetNotice().Detail)
		}
	}
	r.same("the inbound texts", texts, []string{"before and after"})
	for _, c := range cases {
		if c.name == "parked" {
			r.same("the notifications of "+c.endpoint, notified[c.endpoint], []string{"42", lastBattery})
		}
	}
}

func (r *resumed) checkCoAP(c testCase) {
	d := r.coap[c.endpoint]
	executes := 0
	if c.request == execute && !c.unknown {
		executes = 1
	}
	r.same("the Executes on "+c.endpoint, d.count(codes.POST, rebootPath), executes)
	if c.request.code == pb.Code_CODE_PUT {
		value, _ := d.Get(c.request.path)
		r.same("the written value on "+c.endpoint, value, c.request.payload)
	}
	// A stored handshake needs the gateway's last flight, and a card refuses
	// the cancelled Write if a Read has overtaken it.
	allowed := 0
	if c.name == "hello" || c.name == "unsettled" && c.mode == securedPacket {
		allowed = 1
	}
	if d.refused > allowed {
		r.t.Errorf("%s got %d SMS with a used nonce or counter, or outside its session", c.endpoint, d.refused)
	}
}

func (r *resumed) checkPfod(c testCase) {
	d := r.pfod[c.endpoint]
	commands := slices.DeleteFunc(d.commands, func(command string) bool { return command == "{"+firstTag+"}" })
	r.same("the commands on "+c.endpoint, commands, []string{"{" + stagedTag + "}", "{" + nextTag + "}"})
	r.same("the new connections to "+c.endpoint, d.reconnections, 0)
}
