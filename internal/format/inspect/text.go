package inspect

import (
	"fmt"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// String returns the description a field a line, safe to print on a terminal.
func (p PDU) String() string {
	var lines []string
	add := func(name string, values ...string) {
		for _, v := range values {
			if v != "" {
				lines, name = append(lines, fmt.Sprintf("%-11s%s", name, payload.Escape(v))), ""
			}
		}
	}
	add("error", p.Error)
	add("type", p.Type)
	add("smsc", p.SMSC)
	add("address", show("%s", p.Address))
	add("reference", show("%d", p.MR))
	if p.Status != nil {
		// The ranges of 23.040 §9.2.3.15.
		meaning := [...]string{"completed", "the SMSC is still trying", "failed for good", "failed, the SMSC has given up", "reserved"}
		add("status", fmt.Sprintf("0x%02X, %s", *p.Status, meaning[min(*p.Status>>5, 4)]))
	}
	add("time", showTime(p.Time))
	add("discharged", showTime(p.Discharged))
	add("validity", p.Validity)
	add("pid", show("0x%02X", p.PID))
	add("dcs", show("0x%02X, ", p.DCS)+p.Alphabet+show(", class %d", p.Class))
	add("header", p.UDHHex)
	add("ports", show("%v", p.Ports))
	add("part", show("%v", p.Concat))
	add("text", show("%s", p.Text))
	add("data", show("%s", p.DataHex))
	if c := p.CoAP; c != nil {
		add("coap", c.summary())
		add("options", c.Options...)
		add("payload", strings.Split(c.Payload, "\n")...)
	}
	add("warning", p.Warnings...)
	return strings.Join(lines, "\n")
}

func (p Ports) String() string { return fmt.Sprintf("%d to %d", p.Src, p.Dst) }

func (c Concat) String() string { return fmt.Sprintf("%d of %d, reference %d", c.Seq, c.Total, c.Ref) }

func show[T any](format string, v *T) string {
	if v == nil {
		return ""
	}
	return fmt.Sprintf(format, *v)
}

func showTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339)
}

// Line describes a short message in one line, safe to print on a terminal. It
// leaves out CoAP payloads and binary data, which can hold keys.
func Line(part sms.Part) string {
	var p PDU
	p.setPart(part)
	var s string
	switch {
	case p.CoAP != nil:
		s = p.CoAP.summary()
		if n := len(p.CoAP.PayloadHex) / 2; n > 0 {
			s += fmt.Sprintf(", %d-byte payload", n)
		}
	case p.Text != nil && p.Concat == nil:
		const shown = 160
		s = fmt.Sprintf("text %.*q", shown, *p.Text)
		if n := len([]rune(*p.Text)); n > shown {
			s += " and " + textfile.Plural(n-shown, "more character")
		}
	case p.Text != nil: // perhaps a piece of encoded CoAP
		s = fmt.Sprintf("%d-character text", len([]rune(*p.Text)))
	default:
		s = fmt.Sprintf("%d-byte data", len(part.Data))
	}
	return payload.Escape(s + show(", port %v", p.Ports) + show(", part %v", p.Concat))
}
