package binding

import (
	"fmt"
	"strings"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file takes what a security mode does not pass on as it is.

// unproven takes an empty message that the mode cannot protect. Only a Reset to a
// notification has an effect, as RFC 7641 §3.6 demands, and since it may be
// forged the operator is told.
func (r receiver) unproven(a *protection.Arrival) {
	m, mode := a.CoAP, a.Identity.Mode
	if x := r.observerOf(m.MessageID); x != nil && m.Type == message.Reset {
		r.endObserver(x)
		r.Notice(&pb.Notice{
			Kind:   pb.NoticeKind_NOTICE_KIND_SECURITY,
			Detail: fmt.Sprintf("a Reset, which %s cannot protect, ended the observation of request %d", strings.ToUpper(mode), x.Id),
		})
	} else if m.Type != message.Acknowledgement || r.Tx.Operations.ByMessageID(r.Number, m.MessageID) == nil {
		r.DropInsecure(mode+": a ping, a Reset or a stray ACK proves nothing", a.Parts)
	}
}

// absorb takes a response that is not passed on.
func (r receiver) absorb(a *protection.Arrival) {
	x := r.Remember(a)
	if a.CoAP.Type == message.Confirmable {
		r.sendEmpty(x, message.Acknowledgement, a.CoAP.MessageID)
	}
}

// askAgain repeats a request that the device has turned away until it has proof that the request is fresh.
func (r receiver) askAgain(op *record.Operation, a *protection.Arrival) {
	if op.Api.Done {
		// The trigger counts as sent, but has woken nothing yet.
		r.AnswerFailed(triggers(r).send(op, r.outbox.NewAnswer(a.Frame)))
		r.Tx.Operations.Put(op)
		return
	}
	if op.Request.Probing {
		r.ops.FailOn(r.Tx, op, client(r).probeAnswered(op, a))
		return
	}
	op.Api.SmsReceived += uint32(a.Parts)
	r.ops.TryAnswered(r.Peer, op)
	r.ops.Present(r.Peer)
	// A device that has restarted also challenges a copy of a request that it carried out before.
	if !operation.Harmless(op) {
		r.ops.Fail(r.Tx, op, pb.Reason_REASON_SECURITY_FAILED,
			"the device has restarted and challenged the request, but may have carried out a copy of it before the restart")
		return
	}
	r.ops.Withdraw(r.Tx, op)
	operation.TryHadNoEffect(op)
	op.WaitsForWake = false
	operation.Note(r.Tx, op, pb.StepKind_STEP_KIND_SETBACK, "the device asked for proof that the request is fresh")
	if op.Api.Spec.GetWake() != nil {
		op.Tries-- // The challenge has not used up a trigger.
		r.ops.FailOn(r.Tx, op, triggers(r).start(op))
	} else {
		r.ops.FailOn(r.Tx, op, client(r).sendNext(op))
	}
}
