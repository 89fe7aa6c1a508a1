package protection

import (
	"errors"
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/format/dtlssms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// handshakeState is where our handshake as client stands in the retransmission
// state machine of RFC 6347 §4.2.4. By SMS, SENDING takes long and can fail, so
// it has several states.
type handshakeState uint8

const (
	// idle is FINISHED: we wait for no flight, and no timer runs.
	idle handshakeState = iota
	// noFlightYet is PREPARING: messages wait, and our first flight has been put off.
	noFlightYet
	// flightQueued is SENDING: our flight waits for a bearer.
	flightQueued
	// flightHeld is SENDING too: our flight waits for a budget.
	flightHeld
	// flightDropped is PREPARING again: our flight was given up before any of it went out.
	flightDropped
	// awaitingFlight is WAITING: our flight went out, and the device's is due.
	awaitingFlight
)

// handshakeOf reads the state from the timer and from the last message of our flight.
func (d dtlsMode) handshakeOf(a *record.Association) handshakeState {
	if a.Due == 0 {
		return idle
	}
	switch last := d.Tx.Messages.Get(a.Message); {
	case a.Message == 0:
		return noFlightYet
	case last == nil:
		return awaitingFlight
	case last.Stage == record.Stage_STAGE_HELD:
		return flightHeld
	case last.Stage != record.Stage_STAGE_DONE:
		return flightQueued
	case last.Accepted+last.UncertainSends == 0 && last.Api.Delivery != pb.Delivery_DELIVERY_FAILED:
		return flightDropped
	}
	return awaitingFlight
}

// HandshakeDue acts on a handshake's timer.
func (c Channel) HandshakeDue(a *record.Association) {
	switch d, ok := c.Mode().(dtlsMode); {
	case !ok:
		a.Due = 0
		c.failWaiting(errors.New("the device was changed during a DTLS handshake"), c.Tx.Messages.Unsealed(c.Number)...)
	case d.key() != a.Key:
		a.Due = 0
		c.sealWaiting() // under the new keys
	default:
		d.handshakeDue(a)
	}
	c.Tx.Associations.Put(a)
}

// beginHandshake sends our first flight, or leaves that to the timer.
func (d dtlsMode) beginHandshake(a *record.Association, p *dtlssms.Peer, frame *record.Frame) (err error) {
	a.Frame, a.Message = frame, 0
	a.Tries, a.AwaitsReturn = 0, false
	if d.keys.NeverInitiate || d.Absent() || d.yields(a) {
		a.Due = d.Tx.After(0)
	} else {
		p.MTU = mtu(frame)
		err = d.sendClientFlight(a, p.Connect(), record.Hold_HOLD_UNSPECIFIED)
	}
	d.keepHandshake(a, p)
	return err
}

// handshakeDue waits on, sends our next flight, or gives the handshake up.
func (d dtlsMode) handshakeDue(a *record.Association) {
	waiting := d.Tx.Messages.Unsealed(d.Number)
	if d.handshakeOf(a) == flightHeld {
		d.explainHeld(d.Tx.Messages.Get(a.Message), waiting)
	}
	state := d.handshakeOf(a)
	a.Due = d.flightAwaitedUntil(a, state, waiting)
	if a.Due != 0 {
		return
	}
	_, p := d.load()
	p.MTU = mtu(a.Frame)
	flight := p.Retransmit
	// A flight counts as a try only once it has been sent, and not if the device is absent.
	if unsent := state == noFlightYet || state == flightDropped; unsent || d.Absent() {
		a.Tries = 0
		if unsent || p.Answered() {
			flight = p.Connect // By then the device will have given up its side of the handshake.
		}
	}
	var err error
	switch spent := int(a.Tries) >= d.Settings.Tries; {
	case len(waiting) == 0:
	case p.Established() && (spent || d.keys.NeverInitiate):
		// A device that is never a DTLS server may have its session after all.
		a.UnansweredTries = 0
		d.keepHandshake(a, p)
		d.sealWaiting()
		return
	case d.keys.NeverInitiate:
		a.Message, a.Due = 0, d.nextLook()
		d.explain(waiting, "handshake the device must begin (dtls.never_initiate)")
	case d.yields(a):
		a.Yields++
		a.Due = a.YieldUntil
		d.explain(waiting, "handshake the device has begun")
	case d.Absent() && !d.Tx.Passed(d.NextHeld(latestDeadline(waiting))):
		a.Due = d.nextLook()
		d.explain(waiting, absentWords)
	case d.Absent():
		err = d.sendClientFlight(a, flight(), record.Hold_HOLD_ALWAYS)
		d.explain(waiting, absentWords)
	case spent:
		err = fmt.Errorf("the DTLS handshake got no valid answer in %s: the device is out of reach, or has another identity or key",
			textfile.Plural(a.Tries, "try"))
	case int(a.Tries)+1 == d.Settings.Tries && !p.Answered() && !p.Established():
		// Where no report can tell that the device is absent, the last ClientHello waits for it.
		err = d.sendClientFlight(a, flight(), record.Hold_HOLD_WITHOUT_REPORTS)
	default:
		err = d.sendClientFlight(a, flight(), record.Hold_HOLD_UNSPECIFIED)
	}
	d.keepHandshake(a, p)
	if err != nil {
		d.failWaiting(err, waiting...)
	}
}

// keepHandshake saves a peer, whose handshake as client ends with its timer.
func (d dtlsMode) keepHandshake(a *record.Association, p *dtlssms.Peer) {
	if d.handshakeOf(a) == idle {
		p.GiveUp()
	}
	keep(d.Peer, a, p.State)
}

// sendClientFlight sends handshake datagrams that are valid for as long as their answer is
// awaited (RFC 7925 §A.4), or that the SMSC holds for as long as a message waits for the session.
func (d dtlsMode) sendClientFlight(a *record.Association, datagrams [][]byte, hold record.Hold) error {
	timeout := max(settings.Doubled(d.ResponseTimeout(), a.Tries+1), peer.CycleValidity(d.Peer))
	for _, datagram := range datagrams {
		m := d.newOwn(a.Frame, timeout)
		m.WantReport, m.Hold = true, hold
		if hold != record.Hold_HOLD_UNSPECIFIED {
			m.Deadline = max(m.Deadline, latestDeadline(d.Tx.Messages.Unsealed(d.Number)))
		}
		if err := d.outbox.Enqueue(m, framing.Part(a.Frame, datagram), 0); err != nil {
			return err
		}
		a.Message = m.Api.Id
	}
	a.Tries++
	a.Due = d.Tx.After(timeout)
	a.Yields, a.AwaitsReturn = 0, hold == record.Hold_HOLD_ALWAYS
	return nil
}

func (d dtlsMode) sendServerFlight(datagrams [][]byte, frame *record.Frame) error {
	for _, datagram := range datagrams {
		if _, err := d.sendOwn(framing.Part(frame, datagram), frame, d.ResponseTimeout()); err != nil {
			return err
		}
	}
	return nil
}

// advance stores what a datagram led to, and sends what can now be sent.
func (d dtlsMode) advance(a *record.Association, p *dtlssms.Peer, result dtlssms.Result, frame *record.Frame) {
	if len(result.Reply) > 0 && !result.Unsolicited && !result.Proven {
		a.Tries = 0
		d.AnswerFailed(d.sendClientFlight(a, result.Reply, record.Hold_HOLD_UNSPECIFIED))
	} else {
		d.AnswerFailed(d.sendServerFlight(result.Reply, frame))
	}
	if result.Unsolicited {
		d.beginYield(a, p)
	}
	if result.Established {
		a.Allowance = 0
		a.YieldUntil, a.Yields = 0, 0
	}
	if result.Proven {
		a.UnansweredTries = 0
	}
	if result.Proven && !p.Connecting() {
		a.Due = 0
	}
	keep(d.Peer, a, p.State)
	if result.Proven {
		d.ops.Present(d.Peer)
		d.sealWaiting()
	}
}
