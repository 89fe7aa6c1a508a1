package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/alecthomas/kong"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type devicesSetCmd struct {
	Device string `arg:"" name:"endpoint|number" help:"The device."`
	kong.Plugins
	Label       []string `group:"Settings" sep:"none" placeholder:"KEY=VALUE" help:"A label to set. Repeat it for more."`
	RemoveLabel []string `group:"Settings" sep:"none" placeholder:"KEY" help:"Remove a label. Repeat it for more."`
	Clear       []string `group:"Settings" placeholder:"SETTING" help:"Return settings to their defaults, such as framing, iccid or labels."`
	JSON        bool     `help:"Print the device afterwards, as JSON."`
	clientFlags
}

func (c *devicesSetCmd) init() { c.Plugins = settingFlags() }

func (*devicesSetCmd) Help() string {
	return "Turn a switch off with =false, as in --hold=false.\n\n" + examples(
		"lwm2m-sms devices set meter-7 --number +15105550199",
		"lwm2m-sms devices set meter-7 --label site=north --remove-label trial",
		"lwm2m-sms devices set meter-7 --clear framing")
}

func (c *devicesSetCmd) request() (*pb.UpdateDeviceRequest, error) {
	given, d := givenSettings(c.Plugins), &pb.Device{}
	if len(given)+len(c.Label)+len(c.RemoveLabel)+len(c.Clear) == 0 {
		return nil, errors.New("there is nothing to change; give a setting, such as --binding UQS or --label site=north")
	}
	var paths []string
	for _, name := range slices.Sorted(maps.Keys(given)) {
		switch value := given[name]; {
		case value == "":
			return nil, fmt.Errorf("--%s is empty; --clear %[1]s returns it to its default", flagSpelling.Replace(name))
		case value == "false" && settingField(name).Switch():
			// Setting it would also choose its security mode.
			delete(given, name)
		}
		paths = append(paths, settingField(name).Path())
	}
	if err := applySettings(d, given, c.Label); err != nil {
		return nil, err
	}
	req := &pb.UpdateDeviceRequest{Device: c.Device, Settings: d, ClearFields: defaultsAmong(d, paths)}
	for _, key := range c.RemoveLabel {
		req.ClearFields = append(req.ClearFields, "labels."+key)
	}
	for _, name := range c.Clear {
		switch f := settingField(name); {
		case name == "labels":
			req.ClearFields = append(req.ClearFields, name)
		case f == nil:
			return nil, fmt.Errorf("--clear: there is no setting %q; it takes labels, or a flag's name such as framing", name)
		default:
			req.ClearFields = append(req.ClearFields, f.Path())
		}
	}
	return req, nil
}

func (c *devicesSetCmd) Run(ctx context.Context, con *console) error {
	req, err := c.request()
	if err != nil {
		return exitError{exitUsage, err}
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	updated, err := api.UpdateDevice(ctx, req)
	if err != nil {
		return err
	}
	if c.JSON {
		return con.printJSON(plain(updated.Device.ProtoReflect()))
	}
	con.printf("changed %s", updated.Device.Endpoint)
	return nil
}
