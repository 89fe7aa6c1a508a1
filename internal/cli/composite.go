package cli

import (
	"cmp"
	"context"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// compositeFlags describe a request whose body may be a list of paths, or of paths with values.
type compositeFlags struct {
	requestFlags
	More []string `arg:"" optional:"" name:"more" help:"Further paths, or for ipatch further PATH=VALUE items."`
	Root string   `placeholder:"PATH" help:"The device's root path, such as /lwm2m, for a composite request with --device."`
}

// compositeCmd is a composite request for one device or for many.
type compositeCmd struct {
	compositeFlags
	Many jobFlags `embed:""`
}

type (
	fetchCmd  struct{ compositeCmd }
	ipatchCmd struct{ compositeCmd }
)

func (*fetchCmd) Help() string {
	return "The paths are sent as SenML JSON, or as CBOR with --content-format senml+cbor.\n" +
		"With --payload, --file or --hex, that is the body, and the one argument is the request's URI or path.\n\n" +
		examples("lwm2m-sms fetch --device meter-7 /3/0/0 /3/0/9 /1/0", "lwm2m-sms fetch coap+sms://0015105550101 /3/0/0 /3/0/9")
}

func (*ipatchCmd) Help() string {
	return "Each item is PATH=VALUE or PATH:TYPE=VALUE. TYPE is string, number, boolean, opaque (in hex) or objlnk.\n" +
		"Without a TYPE, true and false are booleans, 12 and -0.5 are numbers, and all else is a string.\n" +
		"The items are sent as SenML JSON, or as CBOR with --content-format senml+cbor.\n" +
		"With --payload, --file or --hex, that is the body, and the one argument is the request's URI or path.\n\n" +
		examples("lwm2m-sms ipatch --device meter-7 /1/0/1=3600 /3/0/15=Europe/Oslo /3/0/14:string=-05",
			"lwm2m-sms ipatch --device meter-7 / --file values.cbor --content-format senml+cbor")
}

func (c *fetchCmd) Run(ctx context.Context, con *console) error {
	return c.request(ctx, con, pb.Code_CODE_FETCH)
}

func (c *ipatchCmd) Run(ctx context.Context, con *console) error {
	return c.request(ctx, con, pb.Code_CODE_IPATCH)
}

func (c *compositeCmd) request(ctx context.Context, con *console, code pb.Code) error {
	c.selected = c.Many.selects()
	c.takeDevice()
	spec, err := c.compositeSpec(con, code)
	if err != nil {
		return err
	}
	return c.send(ctx, con, &c.Many, spec)
}

// compositeSpec describes a FETCH or an iPATCH.
func (f *compositeFlags) compositeSpec(con *console, code pb.Code) (*pb.OperationSpec, error) {
	request := f.requestFlags
	if f.Payload != nil || f.File != nil || f.Hex != nil {
		if len(f.More) > 0 || f.Root != "" {
			return nil, usagef("with --payload, --file or --hex, give only the request's URI or path, such as /")
		}
		return request.spec(con, code)
	}
	items := f.More
	switch {
	case !isURI(f.Target) && !f.hasDevice():
		return nil, usagef("name the device: its endpoint name, its number or coap+sms://NUMBER goes before the paths")
	case !isURI(f.Target):
		items = slices.Concat([]string{f.Target}, items)
		request.Target = cmp.Or(f.Root, "/")
	case f.Root != "":
		return nil, usagef("--root goes with --device; a URI holds the root path itself")
	case len(items) == 0:
		return nil, usagef("the paths follow the URI, as in coap+sms://NUMBER /3/0/0 /3/0/9")
	}
	records, err := recordsOf(code, items)
	if err != nil {
		return nil, usagef("%w", err)
	}
	request.ContentFormat = cmp.Or(f.ContentFormat, "senml+json")
	if code == pb.Code_CODE_FETCH {
		request.Accept = cmp.Or(f.Accept, request.ContentFormat)
	}
	spec, err := request.spec(con, code)
	if err != nil {
		return nil, err
	}
	m := spec.GetRequest()
	m.Payload, err = payload.SenML(int(m.GetContentFormat()), records)
	if err != nil {
		return nil, usagef("--content-format: %w", err)
	}
	return spec, nil
}

func recordsOf(code pb.Code, items []string) ([]payload.Record, error) {
	parse := payload.ParsePath
	if code == pb.Code_CODE_IPATCH {
		parse = payload.ParseAssignment
	}
	var records []payload.Record
	seen := map[string]bool{}
	for _, item := range items {
		r, err := parse(item)
		if err != nil {
			return nil, err
		}
		if seen[r.Name] {
			return nil, usagef("%s is given twice", r.Name)
		}
		seen[r.Name] = true
		records = append(records, r)
	}
	return records, nil
}
