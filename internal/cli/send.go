package cli

import (
	"context"
	"errors"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type sendCmd struct {
	Address       string  `arg:"" name:"address" help:"sms://NUMBER[:PORT]."`
	Text          *string `xor:"body" placeholder:"TEXT" help:"The text to send. It goes in the GSM alphabet if possible, and otherwise in UCS-2."`
	Hex           *string `xor:"body" placeholder:"HEX" help:"Bytes in hex, to send as 8-bit data."`
	Class         string  `placeholder:"0|1|2|3|none" help:"The message class. The default is 1."`
	WideReference bool    `help:"Join the parts of a long message with a 16-bit reference."`
	Until         string  `placeholder:"sent|delivered" help:"How long to wait: until the SMSC has accepted the SMS (sent, the default), or has delivered it."`
	AllowRepeat   bool    `help:"Send the SMS again if the gateway cannot tell whether the first one went out. It may then arrive twice."`
	operationFlags
}

func (*sendCmd) Help() string {
	return examples("lwm2m-sms send sms://+15105550101 --text 'Hello there'", "lwm2m-sms send sms://+15105550101:16000 --hex 01ff")
}

func (c *sendCmd) Run(ctx context.Context, con *console) error {
	message, err := c.message()
	if err != nil {
		return err
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	_, err = c.run(ctx, con, api, &pb.OperationSpec{
		Target: &pb.OperationSpec_Address{Address: c.Address}, Action: &pb.OperationSpec_Sms{Sms: message}, AllowRepeat: c.AllowRepeat,
	})
	return err
}

func (c *sendCmd) message() (*pb.OutboundSms, error) {
	m := &pb.OutboundSms{WideReference: c.WideReference}
	var until pb.Until
	err := errors.Join(
		choose(&until, "--until", c.Until, enumParser(pb.Until_UNTIL_SENT, pb.Until_UNTIL_DELIVERED)),
		choose(&m.SmsClass, "--class", c.Class, smsClass),
	)
	m.UntilDelivered = until == pb.Until_UNTIL_DELIVERED
	switch {
	case err != nil:
	case c.Hex != nil:
		data := &pb.OutboundSms_Data{}
		m.Body, err = data, choose(&data.Data, "--hex", *c.Hex, textfile.Hex)
	case c.Text == nil:
		err = usagef("give the message with --text or --hex")
	default:
		m.Body = &pb.OutboundSms_Text{Text: *c.Text}
	}
	return m, err
}

func smsClass(text string) (pb.SmsClass, error) {
	if len(text) == 1 && text[0] >= '0' && text[0] <= '3' {
		return pb.SmsClass_SMS_CLASS_FLASH + pb.SmsClass(text[0]-'0'), nil
	}
	if strings.EqualFold(text, "none") {
		return pb.SmsClass_SMS_CLASS_NONE, nil
	}
	return 0, errors.New("must be 0, 1, 2, 3 or none")
}

type pfodCmd struct {
	Device  string `arg:"" name:"number|endpoint" help:"The device."`
	Command string `arg:"" help:"The command, with its braces."`
	operationFlags
}

func (*pfodCmd) Help() string { return examples("lwm2m-sms pfod +12125550101 '{.}'") }

func (c *pfodCmd) Run(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	spec := &pb.OperationSpec{Action: &pb.OperationSpec_PfodCommand{PfodCommand: c.Command}}
	if err := setTarget(ctx, api, spec, c.Device); err != nil {
		return err
	}
	_, err = c.run(ctx, con, api, spec)
	return err
}
