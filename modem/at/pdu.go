package at

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// errOutgoing marks an SMS-SUBMIT, which is the modem owner's and stays where it is.
var errOutgoing = errors.New("not a received message")

func encode(m modem.Outbound) ([]byte, error) {
	if !numberPattern.MatchString(m.To) {
		return nil, fmt.Errorf("the recipient %q is not up to 20 digits, with an optional + before them", m.To)
	}
	if err := m.Part.Fits(); err != nil {
		return nil, err
	}
	return tpdu.Submit{SRR: m.WantReport, DA: m.To, VP: tpdu.Validity{Period: max(m.Validity, 0)}, Part: m.Part}.Marshal()
}

// decode reads a PDU as the modem printed it, and returns its octets too.
func decode(text string, length int) (tpdu.TPDU, []byte, error) {
	raw, err := hex.DecodeString(text)
	if err != nil {
		return nil, []byte(text), fmt.Errorf("the modem's PDU is not hexadecimal: %w", err)
	}
	decoded, err := tpdu.DecodeStrict(raw, max(length, 0))
	return decoded, raw, err
}

// isReceived reports whether text is the PDU of a message or a report.
func isReceived(text string) bool {
	decoded, _, err := decode(text, 0)
	_, outgoing := decoded.(*tpdu.Submit)
	return err == nil && !outgoing
}

// hand gives the Sink a PDU, be it decodable or not.
func (b *bearer) hand(ctx context.Context, text string, length int) error {
	decoded, raw, err := decode(text, length)
	if err != nil {
		return b.handFault(ctx, modem.Inbound{Key: key(raw), Fault: err.Error(), Raw: raw})
	}
	switch t := decoded.(type) {
	case *tpdu.Deliver:
		b.warn(topicUnreadable, "")
		m := modem.Inbound{From: t.OA, National: t.National, Part: t.Part, Time: t.SCTS}
		// The SMSC address, padding and TP-MMS may differ when a message is
		// offered again. An unreadable time stamp survives only in the raw form.
		// Keys that are stored already leave the type of number out.
		t.More, t.National = false, false
		if bare, err := t.Marshal(); err == nil && !t.SCTS.IsZero() {
			raw = bare
		}
		m.Key = key(raw)
		return b.sink.Receive(ctx, m)
	case *tpdu.StatusReport:
		return b.sink.Report(ctx, causes.Report(t))
	}
	return errOutgoing
}

func (b *bearer) handFault(ctx context.Context, m modem.Inbound) error {
	b.warn(topicUnreadable, "the last message could not be read, and is kept in a notice: "+m.Fault)
	return b.sink.Receive(ctx, m)
}

func key(pdu []byte) string {
	sum := sha256.Sum256(pdu)
	return hex.EncodeToString(sum[:16])
}
