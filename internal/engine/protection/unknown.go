package protection

import (
	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/inbox"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// unknownMode stands for a mode that a newer program has stored, or whose record
// was damaged. It lets nothing pass in either direction.
type unknownMode struct {
	Channel
	cause error
}

var (
	errUnknownMode = refusal.New(pb.Reason_REASON_SECURITY_FAILED,
		"the device has a security mode that this program does not know, or its record in the store was damaged; "+
			"upgrade the program, or add the device again with its mode and keys")
	errCounterLost = refusal.New(pb.Reason_REASON_SECURITY_FAILED,
		"the record of the counters for the device's keys was damaged; give the device new keys")
)

func (unknownMode) Traits() Traits { return Traits{} }

func (u unknownMode) Protect(*message.Message, []byte) (datagram, newState []byte, err error) {
	return nil, nil, u.cause
}

func (u unknownMode) Seal([]byte, *record.Frame) (sms.Part, error) { return sms.Part{}, u.cause }

func (u unknownMode) Estimate([]byte, *record.Frame) (sms.Part, error) {
	return sms.Part{}, u.cause
}

func (u unknownMode) Open(in inbox.Message, _ Exchanges) []Result {
	u.DropInsecure(u.cause.Error(), in.Parts)
	return nil
}
