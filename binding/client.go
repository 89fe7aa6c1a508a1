package binding

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const tokenLength = store.TokenLength

// client makes CoAP requests.
type client struct{ *conversation }

// whole returns an operation's request before any splitting into blocks.
func (c client) whole(op *record.Operation) (*message.Message, error) {
	spec := op.Api.Spec
	m, err := coapmsg.FromProto(spec.GetRequest())
	if err != nil {
		return nil, refusal.Invalid("request: %v", err)
	}
	m.Token = op.Request.GetToken()
	if m.Token == nil {
		m.Token = bytes.Repeat([]byte{0x88}, tokenLength) // as long as any in every encoding
	}
	m.MessageID = 0x8888
	addEcho(m, op.Request.GetEcho())
	if spec.RespondOverUdp {
		if err := c.askForUDP(m); err != nil {
			return nil, err
		}
	}
	// A device that is known to join few parts is asked for blocks that fit
	// (RFC 7959 §2.4). Any other chooses, since asking could only cost SMS.
	if c.Device.GetMaxParts() != 0 && !spec.ManualBlocks && !operation.Modifies(op) && !spec.RespondOverUdp {
		coapmsg.SetBlock(m, message.Block2, coapmsg.Block{SZX: c.sizerFor(op).largestBlock(m)})
	}
	return m, nil
}

// plan returns the block size exponent for an operation's body, and the SMS that it takes.
func (c client) plan(op *record.Operation) (szx, cost int, err error) {
	m, err := c.whole(op)
	if err != nil {
		return 0, 0, err
	}
	if len(m.Payload) > c.Settings.MaxBody {
		return 0, 0, refusal.New(pb.Reason_REASON_TOO_LARGE, "the body has %d bytes, and max_body is %d", len(m.Payload), c.Settings.MaxBody)
	}
	f := c.sizerFor(op)
	if op.Api.Spec.ManualBlocks {
		f.maxParts = cmp.Or(int(c.Device.GetMaxParts()), maxSegments)
		_, cost, err = f.cheapest(m)
		return unsplit, cost, err
	}
	return f.blockSize(m, coapmsg.MaxSZX, func(num, szx int) *message.Message { return block1(m, num, szx) })
}

func (c client) cost(op *record.Operation) (int, error) {
	_, cost, err := c.plan(op)
	return cost, err
}

func (c client) start(op *record.Operation) error {
	if op.Request == nil {
		op.Request = &record.Request{}
	}
	if op.Request.Token == nil {
		op.Request.Token = c.newToken()
	}
	if op.Request.Block2 == nil {
		szx, cost, err := c.plan(op)
		if err == nil && szx != unsplit {
			// Half a transfer is money thrown away, so it starts only if all of it is paid for.
			op.Request.Block1 = &record.Block{Szx: uint32(szx)}
			err = c.Budgets().Require(cost)
		}
		if err != nil {
			return err
		}
	}
	return c.sendNext(op)
}

func (c *conversation) newToken() []byte {
	token := c.Tx.FirstToken(c.Number)
	for len(c.Tx.Operations.ByToken(token)) > 0 || c.Tx.Observations.ByToken(c.Number, token) != nil {
		_, _ = rand.Read(token) // it never fails
	}
	return token
}

// sendNext sends an operation's request, or its current block, as a message that
// the device cannot take for one that it has had, or for a part of one.
func (c client) sendNext(op *record.Operation) error {
	operation.BeginRequest(op)
	c.considerProbe(op)
	// The doubling timeouts of the first send and of each retransmission add up to less than this.
	op.Request.RetransmitUntil = c.Tx.After(settings.Doubled(c.ResponseTimeout(), c.Device.GetRetransmissions()+2))
	if err := c.compose(op); err != nil {
		return err
	}
	return c.try(op)
}

func (c client) compose(op *record.Operation) error {
	m, err := c.whole(op)
	if err != nil {
		return err
	}
	r := op.Request
	m = currentBlock(m, r)
	if r.Probing {
		m = probeFor(m)
	}
	m.MessageID = c.NextMessageID()
	f := c.sizerFor(op)
	f.maxParts = maxSegments // the plan has kept to the limit
	r.Frame, _, err = f.cheapest(m)
	if err != nil {
		return err
	}
	r.MessageId = uint32(m.MessageID)
	r.Confirmable, r.Acknowledged = m.Type == message.Confirmable, false
	r.Datagram, r.SecurityState, err = c.channel.Mode().Protect(m, r.SecurityState)
	return err
}

// try sends the current message once more.
func (c client) try(op *record.Operation) error {
	m, r := operation.NewTry(c.Peer, op), op.Request
	m.Try = op.Tries + 1
	m.Bulk = op.Bulk
	m.CarriesEffect = !r.Block1.GetMore() && !r.Probing
	m.Modifies = operation.Modifies(op) && r.Block2 == nil && !r.Probing
	m.Repeatable = operation.Harmless(op)
	if m.Modifies {
		if err := operation.Superseded(c.Tx, op); err != nil {
			return err
		}
	}
	var giveUp int64
	if op.Tries > 0 && !m.Repeatable {
		// A retransmission that went out much later would be carried out again.
		giveUp = r.RetransmitUntil
		m.Deadline = min(m.Deadline, giveUp)
	}
	mode, anew, err := c.channel.ModeForTry(op)
	if anew {
		err = c.compose(op)
	}
	if err != nil {
		return err
	}
	if err := c.channel.Transmit(mode, m, r.Datagram, r.Frame, op.Message); err != nil {
		return err
	}
	c.ops.BeginTry(c.Tx, op, m)
	operation.SetTimer(op, record.Timer_TIMER_RETRANSMISSION, giveUp)
	return nil
}

func (c client) timeout(op *record.Operation) error {
	if op.GoesAgain && len(op.Copies) == 0 {
		return c.sendNext(op)
	}
	if !op.GoesAgain && !operation.MayRetry(c.Peer, op) {
		limit := "the request is not safe to send again"
		if operation.Harmless(op) {
			limit = "the setting tries allows no more"
		}
		return refusal.New(pb.Reason_REASON_NO_RESPONSE, "no response after %s; %s", textfile.Plural(op.Tries, "try"), limit)
	}
	if !op.GoesAgain {
		operation.Note(c.Tx, op, pb.StepKind_STEP_KIND_SETBACK, fmt.Sprintf("no response to try %d", op.Tries))
	}
	// A device that has acknowledged a message id would only acknowledge it again,
	// and under some security modes it would drop the repeat as a replay.
	if op.Request.Acknowledged || c.channel.Mode().Traits().InMessage && !operation.Retransmits(c.Peer, op) {
		if err := c.compose(op); err != nil {
			return err
		}
	}
	return c.try(op)
}
