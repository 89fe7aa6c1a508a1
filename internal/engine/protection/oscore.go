package protection

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/oscore"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// oscoreMode is OSCORE (RFC 8613) over the NoSec mode.
type oscoreMode struct {
	Channel
	keys           oscore.Keys
	sendKIDContext bool
}

func useOSCORE(c Channel, s *pb.Security) Mode {
	o := s.GetOscore()
	return oscoreMode{c, oscore.Keys{
		MasterSecret: o.MasterSecret, MasterSalt: o.MasterSalt, SenderID: o.SenderId, RecipientID: o.RecipientId, IDContext: o.IdContext,
	}, o.SendKidContext}
}

func checkOSCORE(s *pb.Security) error {
	o := s.GetOscore()
	if bytes.Equal(o.SenderId, o.RecipientId) {
		return errors.New("oscore sender_id and recipient_id must differ")
	}
	// An ID has at most the nonce's length less 6 (RFC 8613 §3.3).
	return cmp.Or(checkLength("oscore master_secret", o.MasterSecret, 1, 255), checkLength("oscore id_context", o.IdContext, 0, 64),
		checkLength("oscore sender_id", o.SenderId, 0, 7), checkLength("oscore recipient_id", o.RecipientId, 0, 7))
}

func copyOSCOREKeys(to, from *pb.Security) {
	o := to.GetOscore()
	o.MasterSecret, o.MasterSalt = from.GetOscore().GetMasterSecret(), from.GetOscore().GetMasterSalt()
}

func (oscoreMode) Traits() Traits { return Traits{InMessage: true} }

// oscoreRequest is what is kept of an OSCORE request.
type oscoreRequest struct {
	// Exchanges are those of the request's latest tries, the newest first.
	Exchanges []*oscore.Exchange `cbor:"1,keyasint"`
	// Challenges counts those that the request has met in a row.
	Challenges int `cbor:"2,keyasint,omitempty"`
	// Current counts the Exchanges that carried the message with Digest. The
	// others carried earlier blocks.
	Current int    `cbor:"3,keyasint,omitempty"`
	Digest  []byte `cbor:"4,keyasint,omitempty"`
}

const keptTries = 4

func (t *oscoreRequest) add(x *oscore.Exchange, request message.Message) {
	request.MessageID = 0
	if sum := store.Digest(coapmsg.Marshal(&request)); !bytes.Equal(sum, t.Digest) {
		t.Current, t.Digest = 0, sum
	}
	t.Current++
	t.Exchanges = append([]*oscore.Exchange{x}, t.Exchanges[:min(len(t.Exchanges), keptTries-1)]...)
}

// The sequence number belongs to the sender's key and the window to the
// recipient's, and a change of settings may renew one key and not the other.

func (o oscoreMode) senderKey() string {
	return fingerprint("oscore sender", o.keys.MasterSecret, o.keys.SenderID)
}

func (o oscoreMode) key() string {
	return fingerprint("oscore", o.keys.MasterSecret, o.keys.MasterSalt, o.keys.IDContext, o.keys.RecipientID)
}

func (o oscoreMode) load() (*record.Association, *oscore.Endpoint) {
	e := &oscore.Endpoint{Keys: o.keys, Sequence: sentCount(o.Peer, association(o.Peer, o.senderKey(), nil)), SendKIDContext: o.sendKIDContext}
	return association(o.Peer, o.key(), &e.State), e
}

func (o oscoreMode) save(a *record.Association, e *oscore.Endpoint) {
	sender := association(o.Peer, o.senderKey(), nil)
	sender.Sent = e.Sequence
	keep(o.Peer, sender, nil)
	keep(o.Peer, a, e.State)
}

func (o oscoreMode) Protect(m *message.Message, state []byte) (datagram, newState []byte, err error) {
	if m.Code == codes.Empty {
		return coapmsg.Marshal(m), nil, nil // OSCORE leaves the message layer alone (§4.2).
	}
	var t oscoreRequest
	decodeState(state, &t)
	a, e := o.load()
	var outer *message.Message
	switch {
	case coapmsg.IsRequest(m.Code):
		// A device that has agreed on one context can agree on another.
		if a.UnansweredTries >= lostAfter && len(e.State.IDContext) > 0 {
			e.Renew()
			a.UnansweredTries, a.MayChallenge = 0, true
		}
		var x *oscore.Exchange
		outer, x, err = e.ProtectRequest(m)
		t.add(x, *m)
	case len(t.Exchanges) == 0:
		err = refusal.Invalid("an OSCORE response is bound to a request under the same keys; answer that with Respond")
	default:
		outer, err = e.ProtectResponse(m, t.Exchanges[0])
	}
	if err != nil {
		return nil, nil, err
	}
	o.save(a, e)
	return coapmsg.Marshal(outer), encodeState(t), nil
}

func (oscoreMode) Seal(datagram []byte, frame *record.Frame) (sms.Part, error) {
	if m, err := coapmsg.Parse(datagram); err != nil || m.Code != codes.Empty && !m.Options.HasOption(oscore.Option) {
		return sms.Part{}, errors.New("the message was made before the device was set to OSCORE")
	}
	return framing.Part(frame, datagram), nil
}

func (o oscoreMode) Estimate(datagram []byte, frame *record.Frame) (sms.Part, error) {
	size := len(datagram)
	if m, err := coapmsg.Parse(datagram); err == nil {
		// The endpoint is a copy, and what it protects is only measured. The
		// sequence number may grow by a byte during a transfer.
		_, e := o.load()
		e.Sequence += 1 << 12
		var outer *message.Message
		if coapmsg.IsRequest(m.Code) {
			outer, _, _ = e.ProtectRequest(m)
		} else {
			outer, _ = e.ProtectResponse(m, &oscore.Exchange{Answered: true})
		}
		if outer != nil {
			size = len(coapmsg.Marshal(outer))
		}
	}
	return framing.Part(frame, filler(size)), nil
}

func (o oscoreMode) Open(in inbox.Message, seen Exchanges) (results []Result) {
	cause := oscore.ErrUnprotected
	for _, c := range coapsms.Candidates(in.Whole) {
		m, err := coapmsg.Parse(c.Data)
		if err != nil {
			continue
		}
		if m.Code != codes.Empty && !m.Options.HasOption(oscore.Option) {
			cause = fmt.Errorf("%w: it is a plain %s", oscore.ErrUnprotected, coapmsg.CodeString(m.Code))
			continue
		}
		results, cause = o.accept(seen, &Arrival{
			Message: in, CoAP: m, Datagram: c.Data, Frame: framing.Answer(o.Peer, in, c.Encoding, c.WAPPush),
			Identity: &pb.Identity{Mode: "oscore", Name: hex.EncodeToString(o.keys.RecipientID)},
		})
		break
	}
	if cause != nil {
		o.DropInsecure(cause.Error(), in.Parts)
	}
	return results
}

func (o oscoreMode) accept(seen Exchanges, a *Arrival) ([]Result, error) {
	switch m := a.CoAP; {
	case m.Code == codes.Empty:
		return found(Unproven, a), nil
	case m.Type == message.Confirmable && seen.Repeated(a):
		// A CON is retransmitted byte for byte, and is owed its ACK again.
		return nil, nil
	case o.Tx.Exchanges.ByKey(a.Key(o.Number)) != nil:
		return nil, oscore.ErrReplay
	case coapmsg.IsRequest(m.Code):
		return o.acceptRequest(a)
	default:
		return o.acceptResponse(a)
	}
}

func (o oscoreMode) acceptRequest(in *Arrival) ([]Result, error) {
	a, e := o.load()
	before := e.State
	r, err := e.OpenRequest(in.CoAP)
	if errors.Is(err, oscore.ErrReplay) {
		return nil, replayed(o.Peer, a, err)
	} else if err != nil {
		return nil, err
	}
	if r.Challenge != nil {
		if err := allowUnproven(o.Peer, a); err != nil {
			return nil, err
		}
		o.save(a, e)
		return []Result{{Verdict: Challenge, Arrival: in, Reply: r.Challenge}}, nil
	}
	// The device's own request does not show that it has kept its window for ours.
	renewed := !bytes.Equal(before.IDContext, e.State.IDContext)
	a.MayChallenge = a.MayChallenge || renewed || a.UnansweredTries > 0
	a.UnansweredTries = 0
	if !before.Synchronized || renewed {
		a.Allowance = 0 // A challenge was met.
	}
	o.save(a, e)
	// Every response takes a sequence number, so that one counter guards all our nonces.
	r.Exchange.Answered = true
	in.CoAP, in.SecurityState = r.Message, encodeState(oscoreRequest{Exchanges: []*oscore.Exchange{r.Exchange}})
	return found(Authentic, in), nil
}

func (o oscoreMode) associations() []string { return []string{o.key(), o.senderKey()} }
