package binding

import (
	"fmt"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file takes what a device answers to a trigger, which has no token.

// answersTrigger reports whether m may be the answer that LwM2M 1.0 gives to a trigger that it accepts.
func (c *conversation) answersTrigger(m *message.Message) bool {
	return len(m.Token) == 0 && len(m.Options) == 0 && len(m.Payload) == 0 && m.Code == codes.Changed && c.Tx.Operations.Asked(c.Number)
}

// refusedTrigger returns the trigger that m answers with an error or a Reset, or nil.
func (r receiver) refusedTrigger(m *message.Message) *record.Operation {
	failure := coapmsg.IsResponse(m.Code) && !coapmsg.IsSuccess(m.Code) && len(m.Token) == 0
	if !failure && (m.Type != message.Reset || r.observerOf(m.MessageID) != nil) {
		return nil
	}
	var op *record.Operation
	if m.Type == message.Reset || m.Type == message.Acknowledgement {
		op = r.Tx.Operations.ByMessageID(r.Number, m.MessageID)
	}
	// An operation keeps only the message id of its latest trigger, and a NON names none.
	if op == nil && failure {
		op = r.Tx.Operations.Tokenless(r.Number)
	}
	if op.GetApi().GetSpec().GetWake() == nil {
		return nil
	}
	return op
}

// triggerRefused fails a trigger, unless the device only wants proof that it is fresh.
// Neither answer ends a trigger as heard.
func (r receiver) triggerRefused(op *record.Operation, a *protection.Arrival) {
	m, x := a.CoAP, r.Remember(a)
	if client(r).dropWeakened(a, op.Request.SecurityState) {
		return
	}
	if m.Type == message.Confirmable {
		r.sendEmpty(x, message.Acknowledgement, m.MessageID)
	}
	sent := op.Api.Reason == pb.Reason_REASON_ACCEPTED || op.Api.Reason == pb.Reason_REASON_DELIVERED
	if (!op.Api.Done || sent) && isChallenge(r.channel, op, m) {
		op.Request.Echo = echoOf(m)
		r.askAgain(op, a)
		op.Request.MeetsChallenge = true
		r.Tx.Operations.Put(op)
		return
	}
	reason, answer := pb.Reason_REASON_TRIGGER_REFUSED, coapmsg.CodeString(m.Code)
	if m.Type == message.Reset {
		reason, answer = pb.Reason_REASON_RESET, "a Reset"
	}
	detail := fmt.Sprintf("the device answered the trigger %s with %s; check that server_instance is the instance of its Server object",
		coapmsg.Path(r.upper.Trigger(r.Tx, op), message.URIPath), answer)
	switch {
	case !op.Api.Done:
		op.Api.SmsReceived += uint32(a.Parts)
		r.ops.TryAnswered(r.Peer, op)
		r.ops.Withdraw(r.Tx, op)
		operation.TryHadNoEffect(op)
		r.ops.Fail(r.Tx, op, reason, detail)
	case op.Api.Reason != reason:
		r.ThrottledNotice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_TRIGGER_REFUSED, Detail: fmt.Sprintf("operation %d: %s", op.Api.Id, detail)})
	}
	r.MarkHeard()
	r.ops.Present(r.Peer)
	r.upper.Unblocked(r.Tx, r.Number)
}

// takeUnprotectedRefusal acts on a refusal that a secured device has no way to protect, and reports
// whether it did: any answer to a plain trigger, and a Reset under OSCORE. A forged one can only fail the trigger.
func (r receiver) takeUnprotectedRefusal(in inbox.Message) bool {
	if r.Device.GetSecurity() == nil {
		return false
	}
	for _, c := range coapsms.Candidates(in.Whole) {
		m, err := coapmsg.Parse(c.Data)
		// A CON would be owed an ACK, and a forged message is to cost nothing.
		if err != nil || m.Type == message.Confirmable || m.Options.HasOption(coapmsg.Echo) {
			continue
		}
		op := r.refusedTrigger(m)
		if op == nil {
			continue
		}
		if mode := r.channel.ModeFor(op).Traits(); mode.Clear || mode.InMessage && m.Type == message.Reset {
			r.handle(&protection.Arrival{Message: in, CoAP: m, Datagram: c.Data, Frame: framing.Answer(r.Peer, in, c.Encoding, c.WAPPush)})
			return true
		}
	}
	return false
}
