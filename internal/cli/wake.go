package cli

import (
	"context"
	"errors"
	"slices"
	"strings"
	"unicode"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type wakeCmd struct {
	Device    string   `arg:"" optional:"" name:"number|endpoint" help:"The device."`
	Named     []string `name:"device" short:"d" sep:"none" placeholder:"ENDPOINT|NUMBER" help:"The device, in place of the argument. Repeat it for several."`
	Framing   string   `placeholder:"bare|ports|wap-push|sierra" help:"What surrounds the CoAP message in the SMS. The default is the device's framing."`
	Encoding  string   `placeholder:"binary|base64|base85|ascii" help:"How the CoAP message is written in the SMS. The default is the device's encoding."`
	Instance  *uint32  `placeholder:"N" help:"The x in /1/x/8, the resource that the trigger executes. The default is the device's server_instance."`
	Bootstrap bool     `help:"Ask the device to bootstrap (/1/x/9) rather than to send an Update."`
	Until     string   `placeholder:"sent|delivered|heard" help:"How long to wait: until the trigger is sent or delivered, or the device is heard from. The default is heard if a host has reported on the device, and otherwise sent."`
	Hold      bool     `help:"Have the network keep the first trigger until the deadline. This saves an SMS if the device is off."`
	operationFlags
	Many jobFlags `embed:""`
}

func (*wakeCmd) Help() string {
	return examples("lwm2m-sms wake +15105550101 --framing wap-push", "lwm2m-sms wake --prefix meter- --rate 2")
}

func (c *wakeCmd) Run(ctx context.Context, con *console) error {
	named := c.Named
	if c.Device != "" {
		if len(named) > 0 {
			return usagef("name the device as the argument or with --device, but not both")
		}
		named = []string{c.Device}
	}
	wake := &pb.Wake{Bootstrap: c.Bootstrap, ServerInstance: c.Instance}
	spec := &pb.OperationSpec{Action: &pb.OperationSpec_Wake{Wake: wake}, Hold: c.Hold}
	err := errors.Join(
		choose(&wake.Until, "--until", c.Until, enumParser(pb.Until_UNTIL_SENT, pb.Until_UNTIL_DELIVERED, pb.Until_UNTIL_HEARD)),
		choose(&spec.Framing, "--framing", c.Framing, devicefile.Framing),
		choose(&spec.Encoding, "--encoding", c.Encoding, devicefile.Encoding),
	)
	switch {
	case err != nil:
		return err
	case len(named) == 0 && !c.Many.selects(), slices.Contains(named, ""):
		return usagef("name a device, or give --all, --prefix, --label or --from")
	case c.Many.makesJob(named):
		return c.runJob(ctx, con, &c.Many, named, spec)
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	if err := setTarget(ctx, api, spec, named[0]); err != nil {
		return err
	}
	_, err = c.run(ctx, con, api, spec)
	return err
}

// needlessWake reports whether a wake has all that it asks for without an SMS, since the device
// has a trigger for this sleep cycle or is due to send an Update. That is no proof of a delivery.
func needlessWake(spec *pb.OperationSpec, ended pb.Reason) bool {
	wake := spec.GetWake()
	return wake != nil && ended == pb.Reason_REASON_NOT_NEEDED && wake.Until != pb.Until_UNTIL_DELIVERED
}

// setTarget sets the target of spec. An endpoint name goes first, as one may be all digits.
func setTarget(ctx context.Context, api pb.GatewayServiceClient, spec *pb.OperationSpec, numberOrEndpoint string) error {
	found, err := api.GetDevice(ctx, &pb.GetDeviceRequest{Device: numberOrEndpoint})
	code := status.Code(err)
	couldBeAddress := strings.Contains(numberOrEndpoint, "://") || !unicode.IsLetter([]rune(numberOrEndpoint + " ")[0])
	switch {
	case err == nil:
		spec.Target = &pb.OperationSpec_Endpoint{Endpoint: found.Device.Endpoint}
	case couldBeAddress && (code == codes.NotFound || code == codes.InvalidArgument):
		spec.Target = &pb.OperationSpec_Address{Address: numberOrEndpoint}
	default:
		return err
	}
	return nil
}
