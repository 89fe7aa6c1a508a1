package modemmanager

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// longest is the most characters or octets of one message. It holds the largest CoAP message of RFC 7252 §4.6 in Base64.
const longest = 1600

// request is a call of Send.
type request struct {
	to         string
	properties map[string]any
	// result has room for its one value.
	result chan result
}

type result struct {
	receipt modem.Receipt
	err     error
}

// validity is ModemManager's (uv): kind 1 is a number of minutes.
type validity struct {
	Kind    uint32
	Minutes dbus.Variant
}

func failure(outcome modem.Outcome, err error) *modem.SendError {
	return &modem.SendError{Outcome: outcome, Err: err}
}

// Send implements modem.Bearer.
func (b *bearer) Send(ctx context.Context, m modem.Outbound) (modem.Receipt, error) {
	properties, err := b.config.encode(m)
	if err != nil {
		return modem.Receipt{}, failure(modem.Rejected, err)
	}
	if err := b.notReady(); err != nil {
		return modem.Receipt{}, err
	}
	r := request{m.To, properties, make(chan result, 1)}
	select {
	case b.requests <- r:
	case <-b.stopped:
		return modem.Receipt{}, failure(modem.Retry, errors.New("the bearer has stopped"))
	case <-ctx.Done():
		return modem.Receipt{}, failure(modem.Retry, ctx.Err())
	}
	select {
	case done := <-r.result:
		return done.receipt, done.err
	case <-ctx.Done():
		return modem.Receipt{}, failure(modem.Unknown, ctx.Err())
	}
}

func (b *bearer) notReady() error {
	if s := b.Status(); s.State != modem.Ready {
		return failure(modem.Retry, errors.New("the modem is not ready: "+s.Detail))
	}
	return nil
}

// encode returns the properties of a new Sms object, unless ModemManager would alter the message.
func (c config) encode(m modem.Outbound) (map[string]any, error) {
	p := m.Part
	alphabet, class := p.Alphabet(), sms.ClassOf(p.DCS)
	size := len(p.Data)
	if alphabet == sms.UCS2 {
		size /= 2
	}
	switch {
	case !numberPattern.MatchString(m.To):
		return nil, fmt.Errorf("the recipient %q is not up to 20 digits, with an optional + before them", m.To)
	case len(p.Header) > 0:
		return nil, errors.New("ModemManager carries no user data header, so no ports")
	case p.PID != 0:
		return nil, errors.New("ModemManager carries no TP-PID")
	case p.DCS != sms.DCS(alphabet, class) && p.DCS&0xF8 != 0xF0:
		return nil, fmt.Errorf("ModemManager cannot send the TP-DCS 0x%02X, only an alphabet and a class", p.DCS)
	case size == 0 || size > longest:
		return nil, fmt.Errorf("a message through ModemManager has 1 to %d characters or octets, not %d", longest, size)
	}
	properties := map[string]any{"number": m.To, "delivery-report-request": m.WantReport && c.reports}
	if text, isText := p.Text(); isText {
		if err := survives(text, p); err != nil {
			return nil, err
		}
		properties["text"] = text
	} else {
		properties["data"] = p.Data
	}
	if class != sms.NoClass {
		properties["class"] = int32(class - sms.Class0)
	}
	if m.Validity > 0 {
		// ModemManager would round up.
		minutes := sms.ValidityOf(sms.RelativeValidity(m.Validity)) / time.Minute
		properties["validity"] = validity{1, dbus.MakeVariant(uint32(minutes))}
	}
	if c.smsc != "" {
		properties["smsc"] = c.smsc
	}
	return properties, nil
}

// survives returns an error unless ModemManager, which takes characters and
// chooses the alphabet itself, turns text into the part's data again.
func survives(text string, p sms.Part) error {
	switch alphabet, data := sms.EncodeText(text); {
	case strings.ContainsRune(text, 0):
		return errors.New("ModemManager cannot take a text with the character U+0000")
	case alphabet == sms.GSM7 && p.Alphabet() == sms.UCS2:
		return errors.New("ModemManager sends UCS-2 only for a text that the GSM alphabet cannot hold")
	case !bytes.Equal(data, p.Data):
		return errors.New("the data holds a code that is no character, and ModemManager takes text as characters")
	}
	return nil
}

// submit sends one message.
func submit(ctx context.Context, s service, at address, r request) result {
	path, err := s.create(ctx, at, r.properties)
	if errorName(err) == "Core.InvalidArgs" {
		return result{err: failure(modem.Rejected, fmt.Errorf("ModemManager refuses the message: %w", err))}
	}
	if err != nil {
		return result{err: notTaken(err)}
	}
	// The object is not in the modem's store, so one that stays costs only ModemManager's memory.
	defer func() { _ = s.remove(ctx, at, path) }()
	if err := s.send(ctx, at, path); err != nil {
		return result{err: classify(err)}
	}
	// The message has gone. If its reference cannot be read, no report will match.
	reference := -1
	if sent, err := s.read(ctx, at, path); err == nil {
		reference = int(sent.reference)
	}
	return result{receipt: modem.Receipt{ID: causes.MessageID(reference, r.to)}}
}

func notTaken(err error) *modem.SendError {
	e := failure(modem.Retry, fmt.Errorf("ModemManager does not take the message: %w", needs("Messaging", err)))
	if denied(err) {
		e.Blame = modem.BlameBearer
	}
	return e
}

// cmsCodes holds the code of +CMS ERROR behind each of ModemManager's errors that proves that nothing was sent.
var cmsCodes = map[string]int{
	"Message.SmsServiceReserved": 301, "Message.NotAllowed": 302, "Message.NotSupported": 303,
	"Message.InvalidPduParameter": 304, "Message.InvalidTextParameter": 305,
	"Message.SimNotInserted": 310, "Message.SimPin": 311, "Message.PhSimPin": 312, "Message.SimFailure": 313, "Message.SimBusy": 314,
	"Message.SimWrong": 315, "Message.SimPuk": 316, "Message.SimPin2": 317, "Message.SimPuk2": 318,
	"Message.SmscAddressUnknown": 330, "Message.NoNetwork": 331,
}

// classify says what became of a message whose Send method failed. If a later
// part of a long message is refused, the earlier ones never make a message.
func classify(err error) *modem.SendError {
	if denied(err) || absent(err) {
		return notTaken(err)
	}
	code := cmsCodes[errorName(err)]
	if errorName(err) == "Message.Unknown" {
		// The network's own causes have no name. Any other text leaves the code 0, whose outcome is open.
		_, _ = fmt.Sscanf(err.Error(), "Unknown message error: %d", &code)
	}
	return causes.Refusal(code, fmt.Errorf("sending through ModemManager: %w", err))
}
