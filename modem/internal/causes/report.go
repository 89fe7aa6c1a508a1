package causes

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

var (
	temporaryCauses = []string{
		"congestion", "recipient busy", "no response from the recipient", "service rejected",
		"quality of service not available", "error in the recipient",
	}
	// statuses holds the states and causes of TP-ST (23.040 §9.2.3.15), in blocks of 32.
	statuses = [4]struct {
		state  modem.Delivery
		causes []string
	}{
		{modem.Delivered, []string{"received", "forwarded, without confirmation", "replaced by a later message"}},
		{modem.Pending, temporaryCauses},
		{modem.Undeliverable, []string{
			"remote procedure error", "incompatible destination", "connection rejected by the recipient",
			"not obtainable", "quality of service not available", "no interworking available",
			"validity period expired", "deleted by the sender", "deleted by the SMSC's administration",
			"the message does not exist",
		}},
		{modem.Lapsed, temporaryCauses},
	}
)

// Report says what a status report means.
func Report(t *tpdu.StatusReport) modem.Report {
	r := modem.Report{ID: MessageID(int(t.MR), t.RA), To: t.RA, National: t.National, Submitted: t.SCTS}
	// A reserved value counts as 0x63, "service rejected", whichever block it is in.
	cause := "reserved"
	r.State, r.Uncertain = modem.Lapsed, true
	if t.ST < 0x80 {
		if block, n := statuses[t.ST>>5], int(t.ST&31); n < len(block.causes) {
			cause = block.causes[n]
			r.State, r.Uncertain = block.state, false
		} else if n >= 16 {
			cause = "the SMSC's own"
			r.State, r.Uncertain = block.state, block.state == modem.Lapsed || block.state == modem.Undeliverable
		}
	}
	switch t.ST {
	case 0x02: // The recipient never gets it, and a repeat would replace the later one.
		r.State = modem.Undeliverable
	case 0x46, 0x48: // The standard calls these permanent, but a new message may get through.
		r.State = modem.Lapsed
	case 0x49: // The SMSC may have forgotten it because it was delivered.
		r.State, r.Uncertain = modem.Lapsed, true
	}
	r.Detail = fmt.Sprintf("%s (status 0x%02X)", cause, t.ST)
	return r
}

// MessageID joins TP-MR to the end of the recipient's number. A report may spell
// that in national form, and only the end is the same in every spelling.
func MessageID(reference int, number string) string {
	digits := make([]byte, 0, len(number))
	for _, c := range []byte(number) {
		if c >= '0' && c <= '9' {
			digits = append(digits, c)
		}
	}
	return fmt.Sprintf("%d/%s", reference, digits[max(0, len(digits)-6):])
}
