package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type devicesExportCmd struct {
	YAML bool `name:"yaml" xor:"format" help:"Print YAML."`
	CSV  bool `name:"csv" xor:"format" help:"Print CSV, which is the default."`
	filterFlags
	clientFlags
}

func (*devicesExportCmd) Help() string {
	return `"devices import" reads the output back. Keys and passwords are left out; a gateway that has them keeps them.` + "\n\n" +
		examples("lwm2m-sms devices export > fleet.csv", "lwm2m-sms devices export --yaml --label site=north")
}

func (c *devicesExportCmd) Run(ctx context.Context, con *console) error {
	filter, err := c.filter()
	if err != nil {
		return exitError{exitUsage, err}
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	out := devicefile.NewCSVWriter(con)
	if c.YAML {
		out = devicefile.NewYAMLWriter(con)
	}
	exported, withKeys := 0, 0
	request := &pb.ListDevicesRequest{Filter: filter, PageSize: pageSize}
	for more := true; more; more = request.PageToken != "" {
		page, err := api.ListDevices(ctx, request)
		if err != nil && exported > 0 {
			return errors.Join(fmt.Errorf("the export is incomplete after %s: %w", plural(exported, "device"), err), out.Flush())
		}
		if err != nil {
			return err
		}
		for _, d := range page.Devices {
			if err := out.Write(d); err != nil {
				return err
			}
			exported++
			if d.Security != nil || d.Framing == pb.Framing_FRAMING_SIERRA {
				withKeys++
			}
		}
		request.PageToken = page.NextPageToken
	}
	if withKeys > 0 {
		con.progressf("the keys and passwords of %s are left out; add them before you import this into another gateway", plural(withKeys, "device"))
	}
	return out.Flush()
}
