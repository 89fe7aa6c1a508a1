package binding

import (
	"cmp"
	"slices"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// handler is the Binding as the inbox sees it.
type handler struct{ b *Binding }

func (h handler) Expected(p *peer.Peer) bool {
	return p.Number != "" && (p.Tx.Operations.Asked(p.Number) || speaksPfod(p) || len(p.Tx.Observations.List(p.Number, 0, 1)) > 0)
}

// Arrived passes a whole message to pfod, to its port's listener, or else to the device's security mode.
func (h handler) Arrived(p *peer.Peer, in inbox.Message) {
	c := h.b.with(p)
	if speaksPfod(p) && (controller{c}).arrived(in) {
		p.MarkHeard()
		c.ops.Present(p)
		return
	}
	ports, hasPorts := in.Whole.Header.Ports()
	switch {
	case p.Device.GetSecurity().GetPfod() != nil:
		controller{c}.stray(in)
	case p.Device.GetSecurity() == nil && hasPorts && p.Tx.Listeners.Get(int64(ports.Destination)) != nil:
		plain{c}.arrived(in)
	default:
		if (receiver{c}).takeUnprotectedRefusal(in) {
			return
		}
		for _, result := range c.channel.Mode().Open(in, c) {
			receiver{c}.act(result)
		}
	}
}

// receiver sorts the CoAP messages that arrive.
type receiver struct{ *conversation }

// act follows the verdict of the security mode.
func (r receiver) act(result protection.Result) {
	switch a := result.Arrival; result.Verdict {
	case protection.Clear:
		if coap := r.recognise(a.Message); coap != nil {
			r.handle(coap)
		} else {
			plain(r).arrived(a.Message)
		}
	case protection.Authentic:
		r.handle(a)
	case protection.Unproven:
		r.unproven(a)
	case protection.Challenge:
		if result.Reply.Type == message.NonConfirmable {
			result.Reply.MessageID = r.NextMessageID()
		}
		x := r.Remember(a)
		x.Reply = coapmsg.Marshal(result.Reply)
		r.AnswerFailed(r.sendReply(x))
	case protection.Superseded:
		r.absorb(a)
	case protection.Challenged:
		r.absorb(a)
		r.askAgain(result.Operation, a)
	}
}

// recognise returns the CoAP message that an SMS holds, or nil. Words such as
// ALARM are well-formed responses in a text encoding, so text counts as CoAP only
// if it is a request, belongs to an exchange or an observation, or is a
// notification in an encoding that the device is set to. In 8-bit data a stray
// response counts too, if it has an assigned code and no other application's port.
func (r receiver) recognise(in inbox.Message) *protection.Arrival {
	for _, c := range coapsms.Candidates(in.Whole) {
		m, err := coapmsg.Parse(c.Data)
		if err != nil {
			continue
		}
		a := &protection.Arrival{Message: in, CoAP: m, Datagram: c.Data, Frame: framing.Answer(r.Peer, in, c.Encoding, c.WAPPush)}
		switch {
		case coapmsg.IsRequest(m.Code), c.Encoding == coapsms.Binary && r.plausibleStray(a):
		case m.Code == codes.Empty && m.Type != message.Confirmable && (r.Tx.Operations.ByMessageID(r.Number, m.MessageID) != nil || r.observerOf(m.MessageID) != nil):
		case coapmsg.IsResponse(m.Code) && (r.operationFor(m.Token) != nil || r.Tx.Observations.ByToken(r.Number, m.Token) != nil || r.answersTrigger(m)):
		case r.refusedTrigger(m) != nil:
		case m.Options.HasOption(message.Observe) && slices.Contains(r.Device.GetEncodings(), a.Frame.Encoding):
		default:
			continue
		}
		return a
	}
	return nil
}

func (r receiver) plausibleStray(a *protection.Arrival) bool {
	_, assigned := pb.Code_name[int32(a.CoAP.Code)]
	f := a.Frame
	return assigned && (!f.Ports || f.WapPush || f.SourcePort == framing.DefaultPort || f.DestinationPort == cmp.Or(r.Device.GetPort(), framing.DefaultPort))
}

// handle acts on an authentic CoAP message, unless it has come before. Only a request, a CON or a stray
// notification is ever answered, and the answer is never one of those, so two
// gateways cannot keep each other talking.
func (r receiver) handle(a *protection.Arrival) {
	if r.Repeated(a) {
		return
	}
	m := a.CoAP
	r.Spoke(a.Stamp())
	if op := r.refusedTrigger(m); op != nil {
		r.triggerRefused(op, a)
		return
	}
	switch ping := m.Code == codes.Empty && m.Type == message.Confirmable; {
	case (ping || coapmsg.IsRequest(m.Code)) && !r.Admitted():
		inbox.Reject(r.Peer, a.Message)
		return
	case ping:
		r.sendEmpty(r.Remember(a), message.Reset, m.MessageID)
	case coapmsg.IsRequest(m.Code):
		r.outbox.KeepSender(a.Frame.Sender)
		responder(r).requestArrived(a)
	case m.Code == codes.Empty:
		r.Remember(a)
		client(r).emptyArrived(a)
	default:
		client(r).responseArrived(a)
	}
	r.upper.Heard(r.Tx, r.Number, m)
}
