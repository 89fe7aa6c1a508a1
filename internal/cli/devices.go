package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type devicesCmd struct {
	List   devicesListCmd   `cmd:"" default:"1" help:"List devices."`
	Show   devicesShowCmd   `cmd:"" help:"Show a device, what it waits for, and its timeline."`
	Add    devicesAddCmd    `cmd:"" help:"Add a device, or replace its settings."`
	Set    devicesSetCmd    `cmd:"" help:"Change some settings or labels of a device, and keep the others."`
	Remove devicesRemoveCmd `cmd:"" help:"Remove devices, and cancel their operations."`
	Import devicesImportCmd `cmd:"" help:"Add or replace the devices in a CSV, .xlsx or YAML file. If one has a fault, none is imported."`
	Export devicesExportCmd `cmd:"" help:"Print devices as CSV or YAML, without keys."`
}

func (*devicesCmd) Help() string {
	return examples("lwm2m-sms devices import fleet.csv", "lwm2m-sms devices show meter-7")
}

type devicesListCmd struct {
	filterFlags
	listFlags
}

func (*devicesListCmd) Help() string {
	return examples("lwm2m-sms devices list --prefix meter-", "lwm2m-sms devices list --health absent,failing --label site=north", "lwm2m-sms devices list --search 555-0107")
}

func (c *devicesListCmd) Run(ctx context.Context, con *console) error {
	filter, err := c.filter()
	if err != nil {
		return err
	}
	// A gateway of an earlier release knows only this prefix.
	if filter != nil {
		filter.Prefix = ""
	}
	return list(ctx, con, &c.listFlags, listing[*pb.Device]{
		page: func(api pb.GatewayServiceClient, token string) ([]*pb.Device, string, error) {
			r, err := api.ListDevices(ctx, &pb.ListDevicesRequest{Prefix: c.Prefix, Filter: filter, PageSize: pageSize, PageToken: token})
			return r.GetDevices(), r.GetNextPageToken(), err
		},
		object:   func(d *pb.Device) any { return plain(d.ProtoReflect()) },
		headings: []string{"ENDPOINT", "NUMBER", "BINDING", "SECURITY", "REGISTRATION", "PRESENCE", "LAST HEARD", "HEALTH"},
		row: func(d *pb.Device) []string {
			return []string{d.Endpoint, d.Number, bindingOf(d), modeOf(d), d.Registration.GetLocation(), flat.Presence(d), when(d.HeardTime), healthOf(d)}
		},
	})
}

func bindingOf(d *pb.Device) string { return cmp.Or(d.Registration.GetBinding(), d.Binding) }

// healthOf returns a device's health with its time and the reason of its failure.
func healthOf(d *pb.Device) string {
	health := flat.Health(d.Health) + textIf(d.HealthTime != nil, " since "+when(d.HealthTime))
	return join(": ", health, strings.ReplaceAll(flat.Name(d.Failure.GetReason()), "_", " "))
}

func modeOf(d *pb.Device) string {
	s := d.Security.ProtoReflect()
	if mode := s.WhichOneof(s.Descriptor().Oneofs().ByName("mode")); mode != nil {
		return string(mode.Name())
	}
	return "none"
}

type devicesShowCmd struct {
	Device string `arg:"" name:"endpoint|number" help:"An endpoint name, or any phone number."`
	Limit  int32  `placeholder:"N" default:"50" help:"Show at most this many timeline entries, the newest ones."`
	JSON   bool   `help:"Print JSON."`
	clientFlags
}

func (*devicesShowCmd) Help() string { return examples("lwm2m-sms devices show meter-7") }

func (c *devicesShowCmd) Run(ctx context.Context, con *console) error {
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	timeline, err := api.GetTimeline(ctx, &pb.GetTimelineRequest{Device: c.Device, Limit: c.Limit})
	switch {
	case err != nil:
		return err
	case timeline.Device == nil && len(timeline.Entries) == 0:
		return fmt.Errorf("there is no device %q, and no traffic with it is kept; of the SMS from strangers only the last few are", c.Device)
	case c.JSON:
		return con.printJSON(plain(timeline.ProtoReflect()))
	}
	t := con.table()
	if timeline.Device != nil {
		describeDevice(t, timeline.Device)
	} else {
		t.namedValue("number", c.Device+" (not a known device)")
	}
	t.namedValue("waiting for", cmp.Or(inLocalZone(timeline.WaitingFor), "nothing"))
	if err := t.flush(); err != nil || len(timeline.Entries) == 0 {
		return err
	}
	con.printf("")
	t.row("TIME", "OPERATION", "WHAT HAPPENED")
	for _, e := range timeline.Entries {
		summary := e.Sms.GetSummary()
		t.row(when(e.Time), textIf(e.OperationId != 0, fmt.Sprint(e.OperationId)), join(": ", inLocalZone(e.Text), textIf(!strings.Contains(e.Text, summary), summary)))
	}
	return t.flush()
}

func describeDevice(t table, d *pb.Device) {
	count := func(n uint32) string { return textIf(n != 0, fmt.Sprint(n)) }
	t.namedValue("endpoint", d.Endpoint+textIf(!d.Provisioned, " (learned from its registration)"))
	t.namedValue("number", d.Number)
	t.namedValue("health", healthOf(d))
	if f := d.Failure; f != nil {
		t.namedValue("last failure", fmt.Sprintf("%s, operation %d: %s", when(f.Time), f.OperationId, inLocalZone(f.Detail)))
		t.namedValue("likely cause", f.LikelyCause)
	}
	t.namedValue("ICCID", d.Iccid)
	t.namedValue("IMSI", d.Imsi)
	t.namedValue("IMEI", d.Imei)
	for _, key := range slices.Sorted(maps.Keys(d.Labels)) {
		t.namedValue("label", key+"="+d.Labels[key])
	}
	t.namedValue("binding", bindingOf(d))
	t.namedValue("server instance", textIf(d.ServerInstance != nil, fmt.Sprint(d.GetServerInstance())))
	var encodings []string
	for _, e := range d.Encodings {
		encodings = append(encodings, flat.Name(e))
	}
	t.namedValue("encoding", strings.Join(encodings, ", "))
	t.namedValue("framing", strings.ReplaceAll(flat.Name(d.Framing), "_", "-"))
	t.namedValue("port", count(d.Port))
	t.namedValue("max parts", count(d.MaxParts))
	t.namedValue("references", textIf(d.WideReference, "16-bit"))
	t.namedValue("awake time", textIf(d.AwakeTime != nil, textfile.FormatDuration(d.AwakeTime.AsDuration())))
	t.namedValue("reachable every", textIf(d.ReachableEvery != nil, textfile.FormatDuration(d.ReachableEvery.AsDuration())))
	t.namedValue("response timeout", textIf(d.ResponseTimeout != nil, textfile.FormatDuration(d.ResponseTimeout.AsDuration())))
	t.namedValue("hold", textIf(d.Hold, "yes"))
	t.namedValue("retransmissions", count(d.Retransmissions))
	t.namedValue("bearers", strings.Join(d.Bearers, ", "))
	dtls := d.Security.GetDtls()
	t.namedValue("security", join(", ", modeOf(d), dtls.GetIdentity(),
		textIf(dtls.GetNeverInitiate(), "only the device begins a handshake"), textIf(dtls.GetAlwaysCookie(), "always with a cookie"),
		textIf(d.Security.GetOscore().GetSendKidContext(), "kid context in every request"), textIf(d.Security.GetPlainTriggers(), "plain triggers")))
	if r := d.Registration; r != nil {
		t.namedValue("registration", join(", ", r.Location, textIf(r.Version != "", "LwM2M "+r.Version), "by "+flat.Name(r.Transport), textIf(r.ExpireTime != nil, "until "+when(r.ExpireTime))))
	}
	var paths []string
	for _, o := range d.Objects {
		paths = append(paths, flat.ObjectPaths(o)...)
	}
	t.namedValue("objects", strings.Join(paths, " ")+textIf(d.ObjectsTruncated, " and more"))
	t.namedValue("presence", flat.Presence(d)+textIf(d.AbsentTime != nil, " since "+when(d.AbsentTime)+": it is off or out of coverage"))
	t.namedValue("last heard", cmp.Or(when(d.HeardTime), "never"))
}

type devicesRemoveCmd struct {
	Devices []string `arg:"" name:"endpoint|number" help:"The devices."`
	clientFlags
}

func (*devicesRemoveCmd) Help() string { return examples("lwm2m-sms devices remove meter-7") }

func (c *devicesRemoveCmd) Run(ctx context.Context, con *console) error {
	return forEach(ctx, con, &c.clientFlags, c.Devices, func(api pb.GatewayServiceClient, device string) error {
		_, err := api.DeleteDevice(ctx, &pb.DeleteDeviceRequest{Device: device})
		if err == nil {
			con.printf("removed %s", device)
		}
		return err
	})
}
