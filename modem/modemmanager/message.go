package modemmanager

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// Values of MMSmsState and MMSmsPduType.
const (
	smsReceiving = 2
	smsReceived  = 3
	pduReport    = 3
)

// message is an Sms object.
type message struct {
	state, pduType      uint32
	number, stamp, text string
	data                []byte
	// class is -1 for none.
	class             int32
	reference, status uint32
}

func readMessage(p properties) message {
	return message{
		state: get[uint32](p, "State"), pduType: get[uint32](p, "PduType"),
		number: get[string](p, "Number"), stamp: get[string](p, "Timestamp"),
		text: get[string](p, "Text"), data: get[[]byte](p, "Data"), class: get[int32](p, "Class"),
		reference: get[uint32](p, "MessageReference"), status: get[uint32](p, "DeliveryState"),
	}
}

// time returns the SMSC's time stamp, or zero. ModemManager leaves out a zone's minutes if they are 0.
func (m message) time() time.Time {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z07"} {
		if t, err := time.Parse(layout, m.stamp); err == nil {
			return t
		}
	}
	return time.Time{}
}

// key outlasts a restart, which gives the message another path.
func (m message) key() string {
	if m.stamp == "" {
		return ""
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%d %q %q %q %x", m.state, m.number, m.stamp, m.text, m.data))
	return hex.EncodeToString(sum[:16])
}

func (m message) part() sms.Part {
	alphabet, data := sms.Binary, m.data
	if len(data) == 0 {
		alphabet, data = sms.EncodeText(m.text)
	}
	class := sms.NoClass
	if m.class >= 0 && m.class <= 3 {
		class = sms.Class0 + sms.Class(m.class)
	}
	return sms.Part{DCS: sms.DCS(alphabet, class), Data: data}
}

// inbound returns the message. With a fault, its content is only evidence.
func (m message) inbound(fault string) modem.Inbound {
	in := modem.Inbound{From: m.number, Time: m.time(), Key: m.key(), Fault: fault}
	if fault == "" && m.text != "" && len(m.data) > 0 {
		in.Fault = "ModemManager has joined parts of text with parts of 8-bit data"
	}
	if in.Fault == "" {
		in.Part = m.part()
	} else {
		in.Raw = append([]byte(m.text), m.data...)
	}
	return in
}

func (m message) report() modem.Report {
	// Values above 0xFF are ModemManager's own, and count as reserved ones.
	return causes.Report(&tpdu.StatusReport{MR: byte(m.reference), RA: m.number, SCTS: m.time(), ST: byte(min(m.status, 0xFF))})
}
