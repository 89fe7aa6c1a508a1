package protection

import (
	"cmp"
	"errors"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/wappush"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/dtlssms"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxRecord is the most data that a DTLS record holds (RFC 5246 §6.2.1).
const maxRecord = 1 << 14

// dtlsMode is LwM2M's SMS security mode 1. Whichever side has something to
// send and no session is the client, unless the device is set to never_initiate.
type dtlsMode struct {
	Channel
	keys *pb.Dtls
}

func useDTLS(c Channel, s *pb.Security) Mode { return dtlsMode{c, s.GetDtls()} }

func checkDTLS(s *pb.Security) error {
	// RFC 4279 §5.3
	return cmp.Or(checkLength("dtls identity", []byte(s.GetDtls().Identity), 1, 128), checkLength("dtls key", s.GetDtls().Key, 1, 64))
}

func copyDTLSKeys(to, from *pb.Security) { to.GetDtls().Key = from.GetDtls().GetKey() }

func (dtlsMode) Traits() Traits { return Traits{} }

func (d dtlsMode) key() string {
	return fingerprint("dtls", []byte(d.Number), []byte(d.keys.Identity), d.keys.Key)
}

func (d dtlsMode) load() (*record.Association, *dtlssms.Peer) {
	p := &dtlssms.Peer{Identity: d.keys.Identity, Key: d.keys.Key, AlwaysCookie: d.keys.AlwaysCookie}
	return association(d.Peer, d.key(), &p.State), p
}

// mtu returns the size of the longest datagram that takes one SMS in a frame
// (RFC 7925 §A.1).
func mtu(frame *record.Frame) int {
	n := 140
	for sms.Count(framing.Part(frame, filler(n)), false) > 1 {
		n--
	}
	return n
}

func (dtlsMode) Protect(m *message.Message, _ []byte) (datagram, state []byte, err error) {
	datagram = coapmsg.Marshal(m)
	if len(datagram) > maxRecord {
		return nil, nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "a CoAP message of %d bytes does not fit in a DTLS record of %d", len(datagram), maxRecord)
	}
	return datagram, protectedMark(), nil
}

func (dtlsMode) Estimate(datagram []byte, frame *record.Frame) (sms.Part, error) {
	return framing.Part(frame, filler(len(datagram)+dtlssms.Overhead)), nil
}

func (d dtlsMode) Seal(datagram []byte, frame *record.Frame) (sms.Part, error) {
	a, p := d.load()
	// A POST or a PATCH has one try, which is not spent on a session that is in doubt.
	code := codes.Code(datagram[1])
	doubtful := a.UnansweredTries >= lostAfter || a.UnansweredTries > 0 && (code == codes.POST || code == coapmsg.PATCH)
	if p.Established() && (!doubtful || d.keys.NeverInitiate) {
		return d.sealIn(a, p, datagram, frame)
	}
	if d.handshakeOf(a) == idle {
		if err := d.beginHandshake(a, p, frame); err != nil {
			return sms.Part{}, err
		}
	}
	return sms.Part{}, errNoSession
}

// mayTurnAway is false without a session, and where Seal would make a new one: the handshake is probe enough.
func (d dtlsMode) mayTurnAway(away bool) bool {
	a, p := d.load()
	if a.UnansweredTries > 0 {
		return p.Established() && d.keys.NeverInitiate
	}
	return p.Established() && away
}

func (d dtlsMode) sealIn(a *record.Association, p *dtlssms.Peer, datagram []byte, frame *record.Frame) (sms.Part, error) {
	sealed, err := p.Seal(datagram)
	keep(d.Peer, a, p.State)
	return framing.Part(frame, sealed), err
}

// dtlsRepeat seals the retransmission of a request that must not run twice. A
// device knows a message id only within one session (RFC 7252 §9.1.1).
type dtlsRepeat struct {
	dtlsMode
	// previous is the message of the last try.
	previous int64
}

func (d dtlsMode) retransmission(previous int64) Mode { return dtlsRepeat{d, previous} }

func (d dtlsRepeat) Seal(datagram []byte, frame *record.Frame) (sms.Part, error) {
	a, p := d.load()
	if m := d.Tx.Messages.Get(d.previous); m != nil {
		for _, c := range readings(record.Part(m.Api.Content)) {
			if p.SealedNow(c.Data) {
				return d.sealIn(a, p, datagram, frame)
			}
		}
	}
	return sms.Part{}, refusal.New(pb.Reason_REASON_NO_RESPONSE, "no response, and in another DTLS session a retransmission would be a new request")
}

// readings returns what a message holds in each encoding that it can be in.
func readings(whole sms.Part) (all []coapsms.Candidate) {
	for _, e := range []coapsms.Encoding{coapsms.Binary, coapsms.Base64, coapsms.Base85, coapsms.ASCII} {
		data, err := coapsms.Decode(e, whole.Alphabet(), whole.Data)
		if err != nil {
			continue
		}
		c := coapsms.Candidate{Encoding: e, Data: data}
		if body, err := wappush.Unwrap(data); err == nil {
			c.WAPPush, c.Data = true, body
		}
		all = append(all, c)
	}
	return all
}

func (d dtlsMode) Open(in inbox.Message, _ Exchanges) (results []Result) {
	for _, c := range readings(in.Whole) {
		a, p := d.load()
		frame := framing.Answer(d.Peer, in, c.Encoding, c.WAPPush)
		p.MTU = mtu(frame)
		result, err := p.Receive(c.Data)
		if errors.Is(err, dtlssms.ErrNotDTLS) && !result.Proven {
			continue
		}
		if result.Unsolicited {
			if err := allowUnproven(d.Peer, a); err != nil {
				d.DropInsecure(err.Error(), in.Parts)
				return nil
			}
		}
		if err != nil {
			d.DropInsecure(err.Error(), in.Parts)
		}
		d.advance(a, p, result, frame)
		for i, data := range result.Data {
			if m, err := coapmsg.Parse(data); err != nil {
				d.Notice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_UNDECODABLE, Bearer: in.Bearer, Detail: "within DTLS: " + err.Error()})
			} else {
				identity := &pb.Identity{Mode: "dtls", Name: d.keys.Identity}
				results = append(results, Result{Verdict: Authentic, Arrival: &Arrival{
					Message: in, CoAP: m, Datagram: data, Session: result.Sessions[i], Frame: frame, Identity: identity, SecurityState: protectedMark(),
				}})
			}
		}
		return results
	}
	d.DropInsecure(dtlssms.ErrNotDTLS.Error(), in.Parts)
	return nil
}

func (d dtlsMode) associations() []string { return []string{d.key()} }
