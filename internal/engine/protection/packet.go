package protection

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/securedpacket"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/framing"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// maxOwn bounds the digests by which our own packets are known.
	maxOwn = 1024
	// maxLeap is how far a device's counter may rise at once, to a value that we may have
	// used ourselves. It is more than a card counts in its life, or a clock in seconds,
	// and less than a sixth of what our own counter jumps at its first restore.
	maxLeap = 1 << 36
	// latestPackets is how far back a number's messages are searched for our packets.
	latestPackets = 32
)

// packetMode is LwM2M's SMS security mode 2.
type packetMode struct {
	Channel
	profile *securedpacket.Profile
	// err is why there is no profile.
	err      error
	settings *pb.SecuredPacket
}

func usePacket(c Channel, s *pb.Security) Mode {
	profile, err := PacketProfile(s.GetSecuredPacket())
	return packetMode{c, profile, err, s.GetSecuredPacket()}
}

func checkPacket(s *pb.Security) error {
	p, sizes := s.GetSecuredPacket(), []int{16, 24, 32}
	if p.Cipher == pb.Cipher_CIPHER_TRIPLE_DES {
		sizes = []int{24}
	}
	switch {
	case pb.Cipher_name[int32(p.Cipher)] == "":
		return fmt.Errorf("secured_packet cipher %d is not known", p.Cipher)
	case !slices.Contains(sizes, len(p.CipherKey)) || !slices.Contains(sizes, len(p.ChecksumKey)):
		return fmt.Errorf("secured_packet keys have %d and %d bytes; this cipher takes %v", len(p.CipherKey), len(p.ChecksumKey), sizes)
	case len(p.Tar) != 0 && len(p.Tar) != 3:
		return fmt.Errorf("secured_packet tar has %d bytes, not 3", len(p.Tar))
	case p.KeyNumber > 15:
		return fmt.Errorf("secured_packet key_number is %d; 15 is the most", p.KeyNumber)
	case p.GetTag() > 255:
		return fmt.Errorf("secured_packet tag is %d; 255 is the most", p.GetTag())
	}
	_, err := PacketProfile(p)
	return err
}

func copyPacketKeys(to, from *pb.Security) {
	p := to.GetSecuredPacket()
	p.CipherKey, p.ChecksumKey = from.GetSecuredPacket().GetCipherKey(), from.GetSecuredPacket().GetChecksumKey()
}

func (packetMode) Traits() Traits { return Traits{} }

// PacketProfile returns a device's settings ready for use, or their fault.
func PacketProfile(s *pb.SecuredPacket) (*securedpacket.Profile, error) {
	algorithm := securedpacket.AES
	if s.Cipher == pb.Cipher_CIPHER_TRIPLE_DES {
		algorithm = securedpacket.TripleDES
	}
	keys, err := securedpacket.NewKeys(algorithm, int(s.KeyNumber), s.CipherKey, s.ChecksumKey)
	if err != nil {
		return nil, err
	}
	p := &securedpacket.Profile{Keys: keys, TAR: securedpacket.DefaultTAR(), Tag: securedpacket.DefaultTag, WantReceipt: s.ProofOfReceipt}
	copy(p.TAR[:], s.Tar)
	if s.Tag != nil {
		p.Tag = byte(*s.Tag)
	}
	return p, nil
}

func (p packetMode) key() string { return fingerprint("packet", p.settings.ChecksumKey) }

func (p packetMode) associations() []string { return []string{p.key()} }

func (p packetMode) load() *record.Association { return association(p.Peer, p.key(), nil) }

func (packetMode) Protect(m *message.Message, _ []byte) (datagram, state []byte, err error) {
	return coapmsg.Marshal(m), protectedMark(), nil
}

// Estimate ignores the frame, as Seal does: the packet's header element is its framing.
func (p packetMode) Estimate(datagram []byte, _ *record.Frame) (sms.Part, error) {
	if p.err == nil {
		if whole, err := p.profile.Seal(1, datagram); err == nil {
			return whole, nil
		}
	}
	return framing.Part(&record.Frame{}, datagram), nil // Seal will name the fault
}

// Seal gives each transmission its own counter, since the card drops a repeat.
func (p packetMode) Seal(datagram []byte, _ *record.Frame) (sms.Part, error) {
	if p.err != nil {
		return sms.Part{}, p.err
	}
	a := p.load()
	counter := sentCount(p.Peer, a) + 1
	whole, err := p.profile.Seal(counter, datagram)
	if err != nil {
		return sms.Part{}, err
	}
	a.Sent = counter
	a.Own = append(a.Own, packetDigest(whole))
	p.save(a)
	p.hurryEarlier()
	return whole, nil
}

// hurryEarlier keeps the next packet, which may be urgent, from overtaking those
// that are still in the outbox, as the card would then drop them.
func (p packetMode) hurryEarlier() {
	for _, m := range p.Tx.Messages.Latest(p.Number, latestPackets) {
		outbox.Hurry(p.Tx, m)
	}
}

func (p packetMode) save(a *record.Association) {
	ahead := min(a.Sent-min(a.Received, a.Sent), maxOwn, uint64(len(a.Own)))
	a.Own = a.Own[len(a.Own)-int(ahead):]
	keep(p.Peer, a, nil)
}

func packetDigest(whole sms.Part) uint64 {
	sum := sha256.Sum256(whole.Data)
	return binary.BigEndian.Uint64(sum[:])
}

func (p packetMode) Open(in inbox.Message, seen Exchanges) (results []Result) {
	err := p.err
	if err == nil && securedpacket.IsReceipt(in.Whole) {
		err = p.acceptReceipt(in, seen)
	} else if err == nil {
		results, err = p.acceptCommand(in)
	}
	if err != nil {
		p.DropInsecure(err.Error(), in.Parts)
	}
	return results
}

func (p packetMode) acceptCommand(in inbox.Message) ([]Result, error) {
	c, err := p.profile.Open(in.Whole)
	if err != nil {
		return nil, err
	}
	a := p.load()
	if c.Counter <= a.Received {
		return nil, replayed(p.Peer, a, fmt.Errorf("securedpacket: counter %d is not above %d: the packet is a replay, or was overtaken", c.Counter, a.Received))
	}
	if err := p.refuseOwn(a, in.Whole, c.Counter); err != nil {
		return nil, err
	}
	a.Received = c.Counter
	p.save(a)

	frame := framing.Answer(p.Peer, in, coapsms.Binary, false)
	if c.SPI.WantsReceipt() {
		receipt, err := p.profile.Receipt(c.Counter, securedpacket.StatusOK)
		if err == nil {
			_, err = p.sendOwn(receipt, frame, 0)
		}
		p.AnswerFailed(err)
	}
	m, err := coapmsg.Parse(c.Data)
	if err != nil {
		p.Notice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_UNDECODABLE, Bearer: in.Bearer, Detail: "within a Secured Packet: " + err.Error()})
		return nil, nil
	}
	identity := &pb.Identity{Mode: "secured_packet", Name: strconv.Itoa(int(p.settings.KeyNumber))}
	return found(Authentic, &Arrival{Message: in, CoAP: m, Datagram: c.Data, Frame: frame, Identity: identity, SecurityState: protectedMark()}), nil
}

// refuseOwn refuses a packet of ours, whose counter would lock the device out. Both
// directions have the same keys and format. counter is above the last one accepted.
func (p packetMode) refuseOwn(a *record.Association, whole sms.Part, counter uint64) error {
	if slices.Contains(a.Own, packetDigest(whole)) {
		return errors.New("securedpacket: our own packet was sent back to us")
	}
	// Up to here the digests are too old to be kept, or were lost in a restore.
	forgotten := max(a.Sent-uint64(len(a.Own)), p.Tx.Meta().CounterFloor)
	if counter <= forgotten && counter-a.Received > maxLeap {
		return fmt.Errorf("securedpacket: counter %d is far above the device's %d, and among ours: the packet is taken for our own, sent back to us", counter, a.Received)
	}
	return nil
}

// acceptReceipt passes a proof of receipt to the operation whose packet it names.
func (p packetMode) acceptReceipt(in inbox.Message, seen Exchanges) error {
	r, err := p.profile.OpenReceipt(in.Whole)
	if err != nil {
		return err
	}
	// It can only be our own, which is byte for byte what the card will send later.
	if r.Counter > p.load().Sent {
		return fmt.Errorf("securedpacket: a proof of receipt for counter %d, which has not been used", r.Counter)
	}
	a := &Arrival{Message: in, Datagram: in.Whole.Data}
	if seen.Repeated(a) {
		return nil
	}
	seen.Remember(a)
	var op *record.Operation
	for _, m := range p.Tx.Messages.Latest(p.Number, latestPackets) {
		if c, err := p.profile.Open(record.Part(m.Api.Content)); err == nil && !m.Api.Inbound && c.Counter == r.Counter {
			op = operation.Of(p.Tx, m)
		}
	}
	taken := r.Status.Taken()
	detail := fmt.Sprintf("the card refused the packet with counter %d: %s", r.Counter, r.Status)
	if !taken {
		p.ThrottledNotice(&pb.Notice{Kind: pb.NoticeKind_NOTICE_KIND_SECURITY, Bearer: in.Bearer, Detail: detail})
	}
	if op == nil {
		return nil
	}
	op.Api.SmsReceived += uint32(in.Parts)
	switch {
	case taken:
		p.ops.TryAnswered(p.Peer, op)
		p.ops.Delivered(p.Peer, op)
	case r.Status == securedpacket.StatusCounterLow:
		// The network may have delivered the packet twice, so this is no
		// proof that it had no effect; and the next try has a higher counter.
		operation.Note(p.Tx, op, pb.StepKind_STEP_KIND_SETBACK, detail)
	default:
		p.ops.TryAnswered(p.Peer, op)
		p.ops.Withdraw(p.Tx, op)
		operation.TryHadNoEffect(op)
		p.ops.Fail(p.Tx, op, pb.Reason_REASON_SECURITY_FAILED, detail)
	}
	return nil
}
