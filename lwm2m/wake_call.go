package lwm2m

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// A server that keeps its own queue asks for a trigger with every command, and
// may never say that the device has woken. This file decides which calls cost an SMS.

// WakeDevice sends a device a trigger, unless it is awake or has one already. It
// returns the new trigger, or the earlier one if the store still has that.
func WakeDevice(tx *store.Tx, e *Engine, req *pb.WakeDeviceRequest) (pb.WakeOutcome, *record.Operation, error) {
	endpoint := req.Endpoint
	if checkEndpoint(endpoint) != nil {
		return 0, nil, noDevice(endpoint)
	}
	d := tx.Devices.Get(endpoint)
	if d == nil {
		return 0, nil, noDevice(endpoint)
	}
	call := wakeCall{engine: e, tx: tx, device: d, key: req.IdempotencyKey}
	if first, err := call.repeated(); first != nil || err != nil {
		return pb.WakeOutcome_WAKE_OUTCOME_ALREADY_TRIGGERED, first, err
	}
	running := runningTrigger(tx, endpoint)
	cycle := cycleOf(tx, e.ops, d)
	if !req.Force {
		if call.knownAwake() {
			return pb.WakeOutcome_WAKE_OUTCOME_AWAKE, nil, nil
		}
		if running != nil && (call.mayStillWake(running) || cycle != nil && !running.WaitsForHost) {
			// It may be a job's, which waits behind other work.
			outbox.Hurry(tx, tx.Messages.Get(running.Message))
			return pb.WakeOutcome_WAKE_OUTCOME_ALREADY_TRIGGERED, running, nil
		}
		if last, recent := call.lastTrigger(); recent {
			return pb.WakeOutcome_WAKE_OUTCOME_ALREADY_TRIGGERED, last, nil
		}
	}
	op, err := call.submit(running != nil && !running.WaitsForHost || req.Force && cycle != nil)
	return pb.WakeOutcome_WAKE_OUTCOME_TRIGGERED, op, err
}

// wakeCall is one call of WakeDevice.
type wakeCall struct {
	engine *Engine
	tx     *store.Tx
	device *record.Device
	key    string
}

// repeated returns the trigger that was made under the call's idempotency key, or nil.
func (c wakeCall) repeated() (*record.Operation, error) {
	if c.key == "" {
		return nil, nil
	}
	if err := checkKey("idempotency_key", c.key); err != nil {
		return nil, refusal.Invalid("%v", err)
	}
	first := c.tx.Operations.ByIdempotencyKey(c.key)
	if first != nil && (first.Api.Endpoint != c.device.Api.Endpoint || first.Api.Spec.GetWake() == nil) {
		return nil, keyMismatch(first)
	}
	return first, nil
}

// knownAwake reports whether the device was heard from within its awake time. Its
// presence does not tell: a device that is not in queue mode counts as awake unheard.
func (c wakeCall) knownAwake() bool {
	d := c.device
	switch {
	case d.Api.Presence != pb.Presence_PRESENCE_AWAKE || d.Api.HeardTime == nil || d.Api.Failure != nil:
		return false
	case d.AwakeUntil != 0:
		return !c.tx.Passed(d.AwakeUntil)
	}
	awakeTime := cmp.Or(d.Api.AwakeTime.AsDuration(), c.engine.settings.Load().AwakeTime)
	return !c.tx.Passed(store.Nanos(d.Api.HeardTime) + int64(awakeTime))
}

// runningTrigger returns the trigger that sends for all that wait to hear from a device, or nil.
func runningTrigger(tx *store.Tx, endpoint string) *record.Operation {
	for _, op := range tx.Operations.RunningFor(endpoint, "") {
		if op.Queue == store.WakeQueue(false, endpoint, "") {
			return op
		}
	}
	return nil
}

// mayStillWake reports whether a running trigger makes another one needless. It does not
// if it is paused, or if it is held on a bearer that cannot tell whether it arrived long ago.
func (c wakeCall) mayStillWake(op *record.Operation) bool {
	if operation.TimerOf(op) == record.Timer_TIMER_HELD {
		bearer := c.engine.routes.Named(c.tx.Messages.Get(op.Message).GetApi().GetBearer())
		return bearer == nil || bearer.Capabilities().Reports
	}
	return !op.WaitsForHost
}

// lastTrigger returns the device's latest trigger, whoever asked for it, and
// whether that is about to be sent or was sent within trigger_backoff.
func (c wakeCall) lastTrigger() (op *record.Operation, recent bool) {
	p := c.tx.Peers.Get(c.device.Api.Number)
	if p.GetLastTrigger() == 0 {
		return nil, false
	}
	sent := p.LastTriggerTime
	op = c.tx.Operations.Get(p.LastTrigger)
	if op != nil {
		if op.Api.SmsSent == 0 {
			return op, !op.Api.Done
		}
		sent = max(sent, c.tx.Messages.Get(op.Message).GetAcceptTime())
	}
	return op, !c.tx.Passed(sent + int64(c.engine.settings.Load().TriggerBackoff))
}

// submit accepts a trigger that waits to hear from the device. Such a trigger would only
// share the SMS of one that is running, so an extra one is a single SMS that is out of date
// as soon as the device could have taken it.
func (c wakeCall) submit(extra bool) (*record.Operation, error) {
	wake := &pb.Wake{Until: pb.Until_UNTIL_HEARD}
	spec := &pb.OperationSpec{
		Target: &pb.OperationSpec_Endpoint{Endpoint: c.device.Api.Endpoint},
		Action: &pb.OperationSpec_Wake{Wake: wake},

		IdempotencyKey: c.key,
	}
	if extra {
		wake.Until = pb.Until_UNTIL_SENT
		spec.Timeout = durationpb.New(c.extraValidity())
	}
	draft, err := c.engine.NewDraft(spec)
	if err != nil {
		return nil, err
	}
	op, err := c.engine.Submit(c.tx, draft)
	if err != nil {
		return nil, err
	}
	op.Once = !c.device.Reported
	c.tx.Operations.Put(op)
	return op, nil
}

func (c wakeCall) extraValidity() time.Duration {
	set := c.engine.settings.Load()
	cycle := peer.CycleValidity(c.engine.ops.Peer(c.tx, c.device.Api.Number))
	if cycle > 0 {
		// The time that it waits for a bearer comes off its validity.
		cycle += minTriggerTime
	}
	return max(set.TriggerBackoff, minTriggerTime, min(cycle, cmp.Or(set.MaxHold, cycle)))
}

// arrivedOnce reports whether a trigger that is to arrive only once has done so, as far as its bearer can tell.
func arrivedOnce(tx *store.Tx, op *record.Operation) bool {
	if !op.Once || op.GoesAgain {
		return false
	}
	bearer := tx.Messages.Get(op.Message).GetApi().GetBearer()
	reports := tx.Meta().Bearers[bearer].GetReports()
	return op.Api.Delivery == pb.Delivery_DELIVERY_DELIVERED || op.Api.Delivery == pb.Delivery_DELIVERY_ACCEPTED && !reports
}

// endOnce ends such a trigger.
func endOnce(tx *store.Tx, ops *operation.Lifecycle, op *record.Operation) {
	reason := pb.Reason_REASON_ACCEPTED
	if op.Api.Delivery == pb.Delivery_DELIVERY_DELIVERED {
		reason = pb.Reason_REASON_DELIVERED
	}
	ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_SENT, reason, "sent, and not repeated, since no server has ever reported hearing from this device")
}
