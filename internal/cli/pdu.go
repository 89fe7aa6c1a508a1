package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/inspect"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type decodeCmd struct {
	PDUs []string `arg:"" optional:"" name:"hex" help:"PDUs, with or without the SMSC address. Without any, PDUs or a log of AT commands are read from standard input."`
	JSON bool     `help:"Print one JSON object for each PDU."`
}

func (*decodeCmd) Help() string {
	return examples("lwm2m-sms decode 01000B915101550501F100040A50020001B13101300138", "lwm2m-sms decode --json < modem.log")
}

func (c *decodeCmd) Run(con *console) error {
	text := strings.Join(c.PDUs, "\n")
	if spaced := strings.Join(c.PDUs, " "); len(spaced) == 3*len(c.PDUs)-1 {
		text = spaced // one PDU, pasted octet by octet without quotes
	}
	if len(c.PDUs) == 0 {
		var err error
		if text, err = textfile.ReadLog("standard input", con.stdin); err != nil {
			return err
		}
	}
	var faults []error
	pdus, printed := inspect.Decode(text), false
	for i, pdu := range pdus {
		if pdu.Error != "" {
			faults = append(faults, errors.New(textIf(len(pdus) > 1, fmt.Sprintf("PDU %d: ", i+1))+pdu.Error))
		}
		if c.JSON {
			faults = append(faults, con.printJSON(pdu))
		} else if pdu.Error == "" {
			con.printLines(textIf(printed, "\n") + pdu.String())
			printed = true
		}
	}
	return errors.Join(faults...)
}

type encodeCmd struct {
	Address string `arg:"" help:"sms://NUMBER[:PORT] for a plain SMS, or coap+sms://NUMBER[:PORT]/PATH for a CoAP request."`
	Text    string `xor:"body" aliases:"payload" placeholder:"TEXT" help:"The text, or the request's payload."`
	Hex     string `xor:"body" placeholder:"HEX" help:"Bytes in hex, in place of --text."`

	Class         string `placeholder:"0|1|2|3|none" help:"The class of a plain SMS. The default is 1."`
	Reference     uint16 `placeholder:"N" help:"The reference that joins the parts of a long message."`
	WideReference bool   `help:"Join the parts of a long message with a 16-bit reference."`
	Region        string `env:"LWM2M_SMS_REGION" placeholder:"CC" help:"The country, such as DE, of a number that has no country code."`
	AT            bool   `xor:"form" help:"Print each PDU as a modem takes it: after AT+CMGS, with an empty SMSC address."`
	JSON          bool   `xor:"form" help:"Print the PDUs and their count as JSON."`

	coapFlags `group:"A CoAP request"`
}

type coapFlags struct {
	Method        string `placeholder:"get|put|post|delete" help:"The request's method. The default is get."`
	Non           bool   `help:"Make the request non-confirmable."`
	MessageID     uint16 `placeholder:"N" help:"The message id."`
	Token         string `placeholder:"HEX" help:"The token. The default is none."`
	ContentFormat string `placeholder:"FORMAT" help:"The payload's format."`
	Encoding      string `placeholder:"binary|base64|base85|ascii" help:"How the CoAP message is written in the SMS. The default is binary."`
	Framing       string `placeholder:"bare|ports|wap-push" help:"What surrounds the CoAP message in the SMS. The default is bare, or ports if the URI has a port."`
}

func (*encodeCmd) Help() string {
	return "The command prints one SMS-SUBMIT a line.\n\n" + examples(
		"lwm2m-sms encode sms://+15105550101 --text 'Hello there' --at",
		"lwm2m-sms encode coap+sms://+15105550101/1/0/8 --method post --non --framing wap-push | lwm2m-sms decode")
}

func (c *encodeCmd) Run(con *console) error {
	body := []byte(c.Text)
	if err := choose(&body, "--hex", c.Hex, textfile.Hex); err != nil {
		return err
	}
	compose := c.request
	if strings.HasPrefix(strings.ToLower(c.Address), "sms:") {
		compose = c.plain
	}
	number, whole, err := compose(body)
	if err != nil {
		return exitError{exitUsage, err}
	}
	parts, err := sms.Split(whole, c.Reference, c.WideReference || c.Reference > 255)
	if err != nil {
		return err
	}
	var pdus []string
	for _, part := range parts {
		pdu, err := tpdu.Submit{DA: number, Part: part}.Marshal()
		if err != nil {
			return err
		}
		pdus = append(pdus, fmt.Sprintf("%X", pdu))
	}
	if c.JSON {
		return con.printJSON(map[string]any{"segments": len(pdus), "pdus": pdus})
	}
	for _, pdu := range pdus {
		con.printLines(textIf(c.AT, fmt.Sprintf("AT+CMGS=%d\n00", len(pdu)/2)) + pdu)
	}
	return nil
}

// The application ports that the gateway uses.
const (
	coapPort   = 5683
	clientPort = 49152
	pushPort   = 49154
)

// plain returns what "send" would send.
func (c *encodeCmd) plain(body []byte) (number string, whole sms.Part, err error) {
	if c.coapFlags != (coapFlags{}) {
		return "", whole, errors.New("the flags of a CoAP request need a coap+sms:// URI")
	}
	class := pb.SmsClass_SMS_CLASS_MOBILE
	to, err := sms.ParseAddress(c.Address)
	if err = cmp.Or(err, choose(&class, "--class", c.Class, smsClass)); err != nil {
		return "", whole, err
	}
	alphabet := sms.Binary
	if c.Hex == "" {
		alphabet, body = sms.EncodeText(c.Text)
	}
	whole = sms.Part{DCS: sms.DCS(alphabet, sms.Class(class-pb.SmsClass_SMS_CLASS_NONE)), Data: body}
	if to.HasPort {
		whole.Header = sms.Header{sms.Ports{Destination: to.Port, Source: clientPort}.Element()}
	}
	number, err = phone.Normalize(to.Number, strings.ToUpper(c.Region))
	return number, whole, err
}

func (c *encodeCmd) request(body []byte) (number string, whole sms.Part, err error) {
	to, err := binding.ParseURI(c.Address, strings.ToUpper(c.Region))
	p := &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: to.Path, Queries: to.Queries, Payload: body}
	var frame coapsms.Frame
	var framing pb.Framing
	var token []byte
	err = errors.Join(err,
		choose(&p.Code, "--method", c.Method, enumParser(pb.Code_CODE_GET, pb.Code_CODE_POST, pb.Code_CODE_PUT, pb.Code_CODE_DELETE, pb.Code_CODE_FETCH, pb.Code_CODE_PATCH, pb.Code_CODE_IPATCH)),
		choose(&p.ContentFormat, "--content-format", c.ContentFormat, contentFormat),
		choose(&frame.Encoding, "--encoding", c.Encoding, codecEncoding),
		choose(&framing, "--framing", c.Framing, devicefile.Framing),
		choose(&token, "--token", c.Token, textfile.Hex),
	)
	switch {
	case err != nil:
		return "", whole, err
	case len(token) > message.MaxTokenSize:
		return "", whole, errors.New("--token has at most 8 bytes")
	case framing == pb.Framing_FRAMING_SIERRA || c.Class != "":
		return "", whole, errors.New("--class and --framing sierra do not go with a CoAP request")
	case to.HasPort && framing == pb.Framing_FRAMING_WAP_PUSH:
		frame.Ports = &sms.Ports{Destination: to.Port, Source: pushPort}
	case to.HasPort:
		frame.Ports = &sms.Ports{Destination: to.Port, Source: coapPort}
	case framing == pb.Framing_FRAMING_PORTS:
		frame.Ports = &sms.Ports{Destination: coapPort, Source: coapPort}
	}
	frame.WAPPush = framing == pb.Framing_FRAMING_WAP_PUSH
	m, err := coapmsg.FromProto(p)
	if err != nil {
		return "", whole, err
	}
	m.Token, m.MessageID = token, int32(c.MessageID)
	if c.Non {
		m.Type = message.NonConfirmable
	}
	return to.Number, frame.Part(coapmsg.Marshal(m)), nil
}

func codecEncoding(text string) (coapsms.Encoding, error) {
	e, err := devicefile.Encoding(text)
	return coapsms.Encoding(e - pb.Encoding_ENCODING_BINARY), err
}
