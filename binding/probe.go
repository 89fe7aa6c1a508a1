package binding

import (
	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// A device that has restarted drops a request in a DTLS session that it has lost,
// and challenges one under OSCORE. It does the same to a copy of an Execute that it
// ran before the restart, so an unsafe request cannot be repeated then. Where that is
// likely, a probe goes first: a harmless request, which may be repeated.

// maxProbes allows for a new OSCORE context, an Echo, and a device that goes away twice more.
const maxProbes = 5

// considerProbe makes an operation's next message a probe if it needs one.
func (c client) considerProbe(op *record.Operation) {
	r := op.Request
	if operation.Harmless(op) || op.Goal != record.Goal_GOAL_RESPONSE || r.Probes >= maxProbes || !c.channel.MayTurnAway(op) {
		return
	}
	r.Probing = true
	r.Probes++
	operation.Note(c.Tx, op, pb.StepKind_STEP_KIND_WAITING, "a probe goes first: the device may have lost its security state, and this request is not safe to repeat")
}

// probeFor returns a GET without a path to the endpoint of a request. An LwM2M
// client refuses it in one short SMS, and any protected answer will do.
func probeFor(request *message.Message) *message.Message {
	probe := &message.Message{Type: request.Type, Code: codes.GET, Token: request.Token}
	for _, o := range request.Options {
		if o.ID == message.URIHost || o.ID == message.URIPort || o.ID == message.ProxyScheme {
			probe.Options = append(probe.Options, o)
		}
	}
	return probe
}

// probeAnswered sends the request that has waited for its probe.
func (c client) probeAnswered(op *record.Operation, a *protection.Arrival) error {
	op.Api.SmsReceived += uint32(a.Parts)
	c.ops.TryAnswered(c.Peer, op)
	c.ops.Withdraw(c.Tx, op)
	c.ops.Present(c.Peer)
	op.WaitsForWake, op.GoesAgain = false, false
	op.Request.Probing = false
	// The answer to another copy of the probe must not pass for that to the request.
	// Protection within the message tells the two apart by itself.
	if !c.channel.Mode().Traits().InMessage {
		op.Request.Token = c.newToken()
	}
	if op.Request.Block1 == nil {
		return c.start(op) // With an Echo value the body may need blocks.
	}
	return c.sendNext(op)
}
