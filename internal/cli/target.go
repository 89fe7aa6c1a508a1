package cli

import (
	"context"
	"regexp"
	"strings"
	"unicode"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// singleFlags describe a request for one path.
type singleFlags struct {
	requestFlags
	Path string   `arg:"" optional:"" name:"path" help:"The path, such as /3/0/9, if the first argument is a device."`
	Many jobFlags `embed:""`
}

// takeDevice turns "DEVICE PATH" into "--device DEVICE PATH".
func (f *singleFlags) takeDevice() error {
	f.selected = f.Many.selects()
	switch {
	case f.Path == "":
		return nil
	case f.hasDevice() || !namesDevice(f.Target):
		return usagef("there are too many arguments; a value with spaces needs quotes, and fetch reads several paths")
	}
	f.Devices = []string{f.Target}
	f.Target = f.Path
	f.Path = ""
	return nil
}

// takeDevice turns "DEVICE ITEM..." into "--device DEVICE ITEM...".
func (f *compositeFlags) takeDevice() {
	if f.hasDevice() || len(f.More) == 0 || !namesDevice(f.Target) {
		return
	}
	f.Devices = []string{f.Target}
	f.Target = f.More[0]
	f.More = f.More[1:]
}

// An endpoint name may be all digits, and may have a colon, as urn:imei:490154203237518 has.
var pathOrURI = regexp.MustCompile(`^$|^\d*/|://`)

// namesDevice reports whether the first of several arguments is a device.
func namesDevice(argument string) bool { return !pathOrURI.MatchString(argument) }

// resolveDevice lets the endpoint of spec be a number. A number that no device has
// must be international, so that a mistyped name of digits sends no SMS to a stranger.
func resolveDevice(ctx context.Context, api pb.GatewayServiceClient, spec *pb.OperationSpec) error {
	name := spec.GetEndpoint()
	if name == "" || strings.ContainsFunc(name, unicode.IsLetter) {
		return nil
	}
	found, err := api.GetDevice(ctx, &pb.GetDeviceRequest{Device: name})
	international := strings.HasPrefix(name, "+") || strings.HasPrefix(name, "00")
	switch {
	case err == nil:
		spec.Target = &pb.OperationSpec_Endpoint{Endpoint: found.Device.Endpoint}
	case status.Code(err) == codes.NotFound && international:
		spec.Target = &pb.OperationSpec_Address{Address: name}
	default:
		return err
	}
	return nil
}
