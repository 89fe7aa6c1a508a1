package cli

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// settingFields are the fields of a device file that have a flag of their own name.
var settingFields = slices.DeleteFunc(slices.Clone(devicefile.Fields), func(f devicefile.Field) bool {
	return f.Name == "endpoint" || f.Name == "labels"
})

// settingField returns the one of settingFields that has a name, in a file's spelling or a flag's; or nil.
func settingField(name string) *devicefile.Field {
	at := slices.IndexFunc(settingFields, func(f devicefile.Field) bool { return flagSpelling.Replace(f.Name) == flagSpelling.Replace(name) })
	if at < 0 {
		return nil
	}
	return &settingFields[at]
}

var flagSpelling = strings.NewReplacer(".", "-", "_", "-")

// settingFlags returns one struct, with a flag for each of settingFields. One that is not given stays nil.
func settingFlags() kong.Plugins {
	var flags []reflect.StructField
	for i, f := range settingFields {
		typ := reflect.TypeFor[*string]()
		if f.Switch() {
			typ = reflect.TypeFor[*bool]()
		}
		tag := fmt.Sprintf(`name:%q help:%q placeholder:"VALUE" group:"Settings"`, flagSpelling.Replace(f.Name), f.Help)
		flags = append(flags, reflect.StructField{Name: "F" + strconv.Itoa(i), Type: typ, Tag: reflect.StructTag(tag)})
	}
	return kong.Plugins{reflect.New(reflect.StructOf(flags)).Interface()}
}

// givenSettings returns the value of each flag of settingFlags that was given, by its field's name.
func givenSettings(plugins kong.Plugins) map[string]string {
	given, flags := map[string]string{}, reflect.ValueOf(plugins[0]).Elem()
	for i, f := range settingFields {
		if flag := flags.Field(i); !flag.IsNil() {
			given[f.Name] = fmt.Sprint(flag.Elem().Interface())
		}
	}
	return given
}

// applySettings gives a device the values of flags, and labels that are written KEY=VALUE.
func applySettings(d *pb.Device, given map[string]string, labels []string) error {
	var faults []error
	for _, f := range settingFields {
		written, ok := given[f.Name]
		if !ok {
			continue
		}
		value, err := config.Expand(written)
		if err == nil && value == "" {
			err = fmt.Errorf("%s is empty", f.Name)
		}
		faults = append(faults, err, f.Set(d, value))
	}
	d.Labels = map[string]string{}
	for _, label := range labels {
		key, value, ok := strings.Cut(label, "=")
		if _, twice := d.Labels[key]; twice {
			faults = append(faults, fmt.Errorf("the label %q is given twice", key))
		} else if !ok {
			faults = append(faults, fmt.Errorf("--label %q is not written KEY=VALUE", label))
		}
		d.Labels[key] = value
	}
	return errors.Join(faults...)
}

// defaultsAmong returns those of some paths in a device that were given as a "no" or a 0, which a Device cannot tell from none.
func defaultsAmong(d *pb.Device, paths []string) (defaults []string) {
	for _, path := range paths {
		if isNoOrZero(d.ProtoReflect(), path) {
			defaults = append(defaults, path)
		}
	}
	return defaults
}

func isNoOrZero(m protoreflect.Message, path string) bool {
	name, rest, nested := strings.Cut(path, ".")
	field := m.Descriptor().Fields().ByName(protoreflect.Name(name))
	if nested {
		return !field.IsMap() && isNoOrZero(m.Get(field).Message(), rest)
	}
	return !m.Has(field) && (field.Kind() == protoreflect.BoolKind || field.Kind() == protoreflect.Uint32Kind)
}

type devicesAddCmd struct {
	Endpoint string `arg:"" help:"The LwM2M endpoint name."`
	Number   string `arg:"" optional:"" help:"The phone number."`
	kong.Plugins
	Label []string `group:"Settings" sep:"none" placeholder:"KEY=VALUE" help:"A label to set. Repeat it for more."`
	clientFlags
}

func (c *devicesAddCmd) init() { c.Plugins = settingFlags() }

func (*devicesAddCmd) Help() string {
	return "Other users can see a command line, so give a key as '${env:NAME}' or '${file:PATH}'.\n\n" + examples(
		"lwm2m-sms devices add meter-7 +15105550101 --binding UQS --framing wap-push",
		"lwm2m-sms devices add meter-8 +15105550102 --dtls-identity meter-8 --dtls-key '${file:meter-8.hex}'")
}

func (c *devicesAddCmd) device() (*pb.Device, error) {
	given := givenSettings(c.Plugins)
	// A script may pass every flag, and leave some empty or false.
	maps.DeleteFunc(given, func(name, value string) bool { return value == "" || value == "false" && settingField(name).Switch() })
	if c.Number != "" && given["number"] != "" {
		return nil, errors.New("the number is given twice")
	}
	d := &pb.Device{}
	err := errors.Join(devicefile.Fields[0].Set(d, c.Endpoint), devicefile.Fields[1].Set(d, c.Number), applySettings(d, given, c.Label))
	if err != nil {
		return nil, err
	}
	return d, devicefile.Check(d)
}

func (c *devicesAddCmd) Run(ctx context.Context, con *console) error {
	d, err := c.device()
	if err != nil {
		return exitError{exitUsage, err}
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	put, err := api.PutDevices(ctx, &pb.PutDevicesRequest{Devices: []*pb.Device{d}})
	switch {
	case err != nil:
		return err
	case put.Created > 0:
		con.printf("added %s", d.Endpoint)
	default:
		con.printf("replaced the settings of %s", d.Endpoint)
	}
	for _, r := range put.Resets {
		con.progressf("reset %s, which was %s; \"devices set\" changes only what it is given", r.Field, r.OldValue)
	}
	return nil
}
