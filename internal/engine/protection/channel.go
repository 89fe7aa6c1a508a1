package protection

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Channel is the way to one number through its security mode, in one transaction.
type Channel struct {
	*peer.Peer
	outbox outbox.Recipient
	ops    *operation.Lifecycle
}

// NewChannel returns the channel to a recipient.
func NewChannel(to outbox.Recipient, ops *operation.Lifecycle) Channel {
	return Channel{to.Peer, to, ops}
}

// Mode returns the device's security mode.
func (c Channel) Mode() Mode {
	if c.Device.GetSecurity() == nil {
		return noSec{}
	}
	keys := c.Tx.Keyrings.Get(c.Device.Endpoint).GetSecurity()
	d, known := definitionOf(keys)
	if !known || c.Device.Security.Mode == nil {
		return unknownMode{c, errUnknownMode}
	}
	mode := d.use(c, keys)
	lost := func(key string) bool { return c.Tx.Associations.Get(key).GetLost() }
	if m, ok := mode.(stateful); ok && slices.ContainsFunc(m.associations(), lost) {
		return unknownMode{c, errCounterLost}
	}
	return mode
}

// Blocked returns why nothing may pass to or from a device, if its security is not known.
func Blocked(c Channel) error {
	mode, _ := c.Mode().(unknownMode)
	return mode.cause
}

// ModeFor returns the mode of an operation's messages: a device may take its triggers unprotected.
func (c Channel) ModeFor(op *record.Operation) Mode {
	if op.Api.Spec.GetWake() != nil && c.Device.GetSecurity().GetPlainTriggers() {
		return noSec{}
	}
	return c.Mode()
}

// ErrWeakened ends an exchange that has lost its protection.
var ErrWeakened = refusal.New(pb.Reason_REASON_SECURITY_FAILED,
	"the exchange began under a security mode that the number no longer has, and does not go on without it")

// Weakened reports whether the exchange with a security state has lost its
// protection: its device was deleted, or has another number or no mode now.
func (c Channel) Weakened(state []byte) bool { return len(state) > 0 && c.Mode().Traits().Clear }

// ModeForTry returns the mode for the next try of an operation's current message.
// If the device's mode has changed and cannot carry that, it must be made anew.
func (c Channel) ModeForTry(op *record.Operation) (mode Mode, anew bool, err error) {
	state := op.Request.SecurityState
	if c.Weakened(state) {
		return nil, false, ErrWeakened
	}
	mode = c.Mode()
	if wasInMessage := len(state) > 0 && !bytes.Equal(state, protectedMark()); wasInMessage != mode.Traits().InMessage {
		if !operation.Harmless(op) {
			return nil, false, errors.New("the device's security mode was changed, and under the new one a retransmission would be a new request")
		}
		return mode, true, nil
	}
	if r, ok := mode.(retransmitter); ok && op.Tries > 0 && !operation.Harmless(op) {
		return r.retransmission(op.Message), false, nil
	}
	return mode, false, nil
}

// Unanswered tells the security mode that an operation's try has timed out.
func (c Channel) Unanswered(op *record.Operation) {
	if s, ok := c.ModeFor(op).(sessions); ok {
		a := association(c.Peer, s.key(), nil)
		a.UnansweredTries++
		keep(c.Peer, a, nil)
	}
}

// MayTurnAway reports whether the device is likely to drop or challenge an operation's
// next message, because it has restarted or has never had one under its keys.
func (c Channel) MayTurnAway(op *record.Operation) bool {
	s, ok := c.ModeFor(op).(sessions)
	return ok && s.mayTurnAway(c.Absent() || op.GoesAgain)
}

// Transmit seals a datagram and puts it into the outbox. Without a secure
// session it waits there for one. previous is the message that it repeats, or 0.
func (c Channel) Transmit(mode Mode, m *record.Message, datagram []byte, frame *record.Frame, previous int64) error {
	whole, err := mode.Seal(datagram, frame)
	if errors.Is(err, errNoSession) {
		c.outbox.AwaitSession(m, datagram, frame)
		return nil
	} else if err != nil {
		return err
	}
	m.Datagram, m.Frame = nil, nil
	return c.outbox.Enqueue(m, whole, previous)
}

// sealWaiting offers the messages that wait for a session to the device's mode again.
func (c Channel) sealWaiting() {
	for _, m := range c.Tx.Messages.Unsealed(c.Number) {
		if m.Stage != record.Stage_STAGE_UNSEALED {
			continue // its operation has ended with an earlier one
		}
		if op := operation.Of(c.Tx, m); op != nil {
			operation.RenewHold(c.Peer, op, m)
		}
		if err := c.Transmit(c.Mode(), m, m.Datagram, m.Frame, 0); err != nil {
			c.failWaiting(err, m)
		}
	}
}

func (c Channel) failWaiting(cause error, waiting ...*record.Message) {
	for _, m := range waiting {
		if m.Stage != record.Stage_STAGE_UNSEALED {
			continue
		}
		op := operation.Of(c.Tx, m)
		c.outbox.Abandon(m, "not sent: "+cause.Error())
		if op != nil {
			c.ops.FailOn(c.Tx, op, cause)
		}
	}
}

// sendOwn sends a message that belongs to a security mode and to no operation.
func (c Channel) sendOwn(whole sms.Part, frame *record.Frame, validFor time.Duration) (*record.Message, error) {
	m := c.newOwn(frame, validFor)
	return m, c.outbox.Enqueue(m, whole, 0)
}

func (c Channel) newOwn(frame *record.Frame, validFor time.Duration) *record.Message {
	m := c.outbox.NewAnswer(frame)
	// An answer goes back the way it came, but a forged message must not choose
	// the sender that the device keeps.
	m.ValidFor, m.KeepsSender = int64(validFor), frame.Sender == ""
	// The deadline must neither cut the validity short nor come before the handshake's timer.
	m.Deadline = max(m.Deadline, c.Tx.After(2*validFor))
	return m
}

// LookUp foresees the look-ups of the security mode; see store.Tx.Prefetch.
func (c Channel) LookUp() {
	if m, ok := c.Mode().(stateful); ok {
		for _, key := range m.associations() {
			c.Tx.Associations.Get(key)
		}
	}
}

// stateful is a mode that keeps records.
type stateful interface {
	// associations returns their keys.
	associations() []string
}
