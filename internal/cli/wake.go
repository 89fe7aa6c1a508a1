package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type wakeCmd struct {
	Device    string  `arg:"" optional:"" name:"number|endpoint" help:"The device."`
	Named     string  `name:"device" short:"d" placeholder:"ENDPOINT|NUMBER" help:"The device, in place of the argument."`
	Framing   string  `placeholder:"bare|ports|wap-push|sierra" help:"The framing, in place of the device's."`
	Encoding  string  `placeholder:"binary|base64|base85|ascii" help:"The encoding, in place of the device's."`
	Instance  *uint32 `placeholder:"N" help:"The instance of the Server object, in place of the device's."`
	Bootstrap bool    `help:"Ask for a bootstrap rather than an Update."`
	Until     string  `placeholder:"sent|delivered|heard" help:"When it is done. The default is heard where the device's presence is reported, else sent."`
	Hold      bool    `help:"Have the network hold the first trigger until the deadline, for a device that is off."`
	All       bool    `xor:"fleet" group:"A fleet" help:"Wake every device that has a number."`
	Prefix    string  `xor:"fleet" group:"A fleet" placeholder:"TEXT" help:"Wake every device whose endpoint name starts so."`
	Rate      float64 `group:"A fleet" placeholder:"N" help:"Triggers a second. The default is 10."`
	operationFlags
}

func (*wakeCmd) Help() string {
	return examples("lwm2m-sms wake +15105550101 --framing wap-push", "lwm2m-sms wake --prefix meter- --rate 2")
}

func (c *wakeCmd) Run(ctx context.Context, con *console) error {
	if c.Named != "" && c.Device != "" {
		return usagef("name the device as the argument or with --device, but not both")
	}
	c.Device += c.Named
	wake := &pb.Wake{Bootstrap: c.Bootstrap, ServerInstance: c.Instance}
	spec := &pb.OperationSpec{Action: &pb.OperationSpec_Wake{Wake: wake}, Hold: c.Hold}
	err := errors.Join(
		choose(&wake.Until, "--until", c.Until, enumParser(pb.Until_UNTIL_SENT, pb.Until_UNTIL_DELIVERED, pb.Until_UNTIL_HEARD)),
		choose(&spec.Framing, "--framing", c.Framing, devicefile.Framing),
		choose(&spec.Encoding, "--encoding", c.Encoding, devicefile.Encoding),
	)
	fleet := c.All || c.Prefix != ""
	switch {
	case err != nil:
		return err
	case fleet == (c.Device != ""):
		return usagef("name one device, or give --all or --prefix")
	case fleet && (c.Framing+c.Encoding+c.Tag != "" || c.Hold):
		return usagef("--framing, --encoding, --hold and --tag are for one device; a fleet is woken with each device's own settings")
	case !fleet && c.Rate != 0:
		return usagef("--rate goes with --all or --prefix")
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	if fleet {
		return c.wakeFleet(ctx, con, api, wake)
	}
	if err := setTarget(ctx, api, spec, c.Device); err != nil {
		return err
	}
	_, err = c.run(ctx, con, api, spec)
	return err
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

func (c *wakeCmd) wakeFleet(ctx context.Context, con *console, api pb.GatewayServiceClient, wake *pb.Wake) error {
	fleet, err := api.WakeFleet(ctx, &pb.WakeFleetRequest{EndpointPrefix: &c.Prefix, Wake: wake, Rate: c.Rate, Timeout: c.timeout(), Batch: c.Key})
	switch {
	case err != nil:
		return err
	case fleet.Devices == 0:
		return fmt.Errorf("there is no device with a number%s", textIf(c.Prefix != "", fmt.Sprintf(" whose name starts with %q", c.Prefix)))
	case c.NoWait && c.JSON:
		return con.printJSON(plain(fleet.ProtoReflect()))
	case c.NoWait:
		con.printf("%s", fleet.Batch)
		return nil
	}
	var last, now *pb.GetBatchResponse
	pauses := backoff.ExponentialBackOff{InitialInterval: 100 * time.Millisecond, MaxInterval: 2 * time.Second, Multiplier: 2}
	for {
		err := acrossRestarts(ctx, con, func() (err error) {
			now, err = api.GetBatch(ctx, &pb.GetBatchRequest{Batch: fleet.Batch})
			return err
		})
		if ctx.Err() != nil {
			return exitError{exitInterrupted, errors.New(`interrupted; the triggers go on; "lwm2m-sms queue list" shows them, and "lwm2m-sms queue cancel --batch ` + fleet.Batch + `" cancels them`)}
		}
		if err != nil {
			return err
		}
		if !c.Quiet && !proto.Equal(now, last) {
			con.progressf("%s %d waiting, %d under way, %d succeeded, %d failed", time.Now().Format(time.TimeOnly), now.Queued, now.Running, now.Succeeded, now.Failed)
		}
		last = now
		if now.Queued+now.Running == 0 {
			break
		}
		sleep(ctx, pauses.NextBackOff())
	}
	if c.JSON {
		err = con.printJSON(plain(now.ProtoReflect()))
	} else {
		con.printf("%d of %s succeeded", now.Succeeded, plural(int(now.Succeeded+now.Failed), "trigger"))
	}
	if now.Failed > 0 {
		return fmt.Errorf("%s failed; \"lwm2m-sms queue list --all\" gives the causes", plural(int(now.Failed), "trigger"))
	}
	return err
}
