package binding

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// triggers sends wake-up triggers.
type triggers struct{ *conversation }

func (t triggers) cost(op *record.Operation) (int, error) {
	own := framing.Of(t.Peer, op).Trigger
	if own == nil {
		_, cost, err := t.sizerFor(op).cheapest(t.upper.Trigger(t.Tx, op))
		return cost, err
	}
	whole, err := own(t.Peer, true)
	if err == nil {
		_, _, err = t.outbox.Lane(operation.NewTry(t.Peer, op), whole, 1)
	}
	return 1, err
}

// start sends a trigger. Each is a new message: a device that got the last one
// and then failed to reach its server would ignore a repeat.
func (t triggers) start(op *record.Operation) error {
	m := operation.NewTry(t.Peer, op)
	// A job's triggers are bulk work, unless another caller waits for the same one.
	m.Bulk = (op.Bulk || op.Api.Batch != "") && (op.Queue == "" || t.Tx.Operations.QueueLength(op.Queue) == 1)
	m.Urgent = !m.Bulk
	if op.Goal == record.Goal_GOAL_HEARD {
		// The report of its expiry is to come before it would be repeated.
		m.ValidFor = int64(max(settings.Doubled(t.Settings.TriggerBackoff, op.Tries+1), t.SlowRoundTrip()))
	}
	if err := t.send(op, m); err != nil {
		return err
	}
	t.ops.BeginTry(t.Tx, op, m)
	if !op.Api.Spec.GetWake().GetBootstrap() {
		p := t.Edit()
		p.LastTrigger = op.Api.Id
		p.LastTriggerTime = t.Tx.After(0)
	}
	return nil
}

func (t triggers) send(op *record.Operation, m *record.Message) error {
	if own := framing.Of(t.Peer, op).Trigger; own != nil {
		whole, err := own(t.Peer, false)
		if err != nil {
			return err
		}
		return t.outbox.Enqueue(m, whole, 0)
	}
	request := t.upper.Trigger(t.Tx, op)
	request.MessageID = t.NextMessageID()
	addEcho(request, op.Request.GetEcho())
	frame, _, err := t.sizerFor(op).cheapest(request)
	if err != nil {
		return err
	}
	mode := t.channel.ModeFor(op)
	datagram, state, err := mode.Protect(request, op.Request.GetSecurityState())
	if err != nil {
		return err
	}
	op.Request = &record.Request{MessageId: uint32(request.MessageID), SecurityState: state}
	return t.channel.Transmit(mode, m, datagram, frame, 0)
}

func (t triggers) timeout(op *record.Operation) error {
	if op.GoesAgain {
		return t.start(op)
	}
	if int(op.Tries) >= t.Settings.TriggerTries {
		return refusal.New(pb.Reason_REASON_NOT_HEARD, "the device was not heard from after %s; the setting trigger_tries allows no more",
			textfile.Plural(op.Tries, "trigger"))
	}
	operation.Note(t.Tx, op, pb.StepKind_STEP_KIND_SETBACK, fmt.Sprintf("not heard from after trigger %d", op.Tries))
	return t.start(op)
}
