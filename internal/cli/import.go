package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

type devicesImportCmd struct {
	File   string `arg:"" optional:"" help:"A CSV, .xlsx or YAML file; - for standard input."`
	Merge  bool   `help:"Keep the settings that the file leaves out. Otherwise they return to their defaults."`
	Yes    bool   `short:"y" help:"Do not ask before settings are reset. Only a terminal is ever asked."`
	DryRun bool   `help:"Check the file, print its devices without keys, and import nothing. Some checks need a running gateway."`

	Column            []string `group:"File" sep:"none" placeholder:"FIELD=HEADING" help:"Read a field, or label.KEY, from the column with this heading. Repeat it for more."`
	Labels            bool     `group:"File" help:"Keep the columns that are not fields as labels."`
	Charset           string   `group:"File" placeholder:"NAME" help:"The character set of a file that is not Unicode, such as windows-1250."`
	Sheet             string   `group:"File" placeholder:"NAME" help:"The name of the sheet to read from an .xlsx file."`
	SkipWithoutNumber bool     `group:"File" help:"Skip the rows that have no phone number."`

	FromCarrier string `group:"Carrier" placeholder:"URL" help:"In place of a file, read the SIMs of the account that this carrier+1nce:// or carrier+emnify:// URL names. It implies --merge."`
	Endpoint    string `group:"Carrier" placeholder:"FORM" help:"The endpoint name of a new device: text with {iccid}, {imsi}, {imei}, {number} or {name}. The default is {iccid}."`
	clientFlags
}

func (*devicesImportCmd) Help() string {
	var names []string
	for _, f := range devicefile.Fields {
		names = append(names, f.Name)
	}
	return "Only endpoint and number are required. The columns, or keys, are " + strings.Join(names, ", ") + ".\n\n" +
		examples(`printf 'endpoint,number,binding\nmeter-7,+15105550101,UQS\n' > fleet.csv`, "lwm2m-sms devices import fleet.csv",
			"lwm2m-sms devices import sims.xlsx --merge --column endpoint=Name",
			"lwm2m-sms devices import --from-carrier 'carrier+emnify://:${env:EMNIFY_TOKEN}@' --dry-run")
}

// deviceSource is where an import's devices come from.
type deviceSource interface {
	// Devices yields the same devices each time, and any error last.
	Devices() iter.Seq2[devicefile.Entry, error]
	// Notes tells what the last pass over the devices has passed over or guessed.
	Notes() []string
	// At puts the place of an entry before err.
	At(line int, err error) error
	Close() error
}

func (c *devicesImportCmd) open(ctx context.Context, con *console) (deviceSource, error) {
	fileFlags := len(c.Column) > 0 || c.Labels || c.Charset != "" || c.Sheet != ""
	switch {
	case c.FromCarrier != "" && (c.File != "" || fileFlags):
		return nil, usagef("--from-carrier takes no file, and none of the flags for a file")
	case c.FromCarrier != "":
		c.Merge = true
		return c.openCarrier(ctx, con)
	case c.File == "":
		return nil, usagef("give a file, or --from-carrier")
	case c.Endpoint != "":
		return nil, usagef("--endpoint is for --from-carrier; for a file, use --column endpoint=HEADING")
	}
	return devicefile.Open(c.File, con.stdin, devicefile.Options{
		Columns: c.Column, Labels: c.Labels, Charset: c.Charset, Sheet: c.Sheet, SkipWithoutNumber: c.SkipWithoutNumber, Partial: c.Merge,
	})
}

func nothingImported(err error) error { return fmt.Errorf("%w\nnothing was imported", err) }

func (c *devicesImportCmd) Run(ctx context.Context, con *console) error {
	source, err := c.open(ctx, con)
	if err != nil {
		return nothingImported(err)
	}
	defer source.Close()
	// The faults of the file itself need no server, and are reported together.
	err = eachEntry(ctx, source, func(devicefile.Entry) error { return nil })
	for _, note := range source.Notes() {
		con.progressf("%s", note)
	}
	if err != nil {
		return nothingImported(err)
	}
	if c.DryRun {
		return c.dryRun(ctx, con, source)
	}
	api, err := c.dial(ctx, con)
	if err != nil {
		return err
	}
	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	call, err := checkImport(ctx, con, api, source, c.Merge)
	if err == nil {
		err = c.agree(ctx, con, call.checked)
	}
	if err != nil {
		return nothingImported(err)
	}
	if err := call.commit(con); err != nil {
		return err
	}
	created, existing := call.checked.Created, call.checked.Existing
	con.printf("imported %s: %d new, %d %s", plural(int(created+existing), "device"), created, existing, c.fateOfExisting())
	return nil
}

func (c *devicesImportCmd) fateOfExisting() string {
	if c.Merge {
		return "merged"
	}
	return "replaced"
}

// agree lists what an import resets, and at a terminal asks whether it may.
func (c *devicesImportCmd) agree(ctx context.Context, con *console, checked *pb.ImportDevicesResponse) error {
	listResets(con, checked.Resets)
	if len(checked.Resets) == 0 || c.Yes || !con.canAsk() || con.ask(ctx, "Reset them?") {
		return nil
	}
	return errors.New("the resets were declined")
}

func listResets(con *console, resets []*pb.ResetSetting) {
	if len(resets) == 0 {
		return
	}
	con.progressf("the import resets these settings, which the file leaves out; --merge keeps them:")
	for _, r := range resets {
		others := textIf(r.Devices > 1, " and of "+plural(int(r.Devices-1), "other device"))
		con.progressf("  %s of %s (was %s)%s", r.Field, r.Endpoint, r.OldValue, others)
	}
}

// eachEntry visits a source's entries until the first error.
func eachEntry(ctx context.Context, source deviceSource, visit func(devicefile.Entry) error) error {
	for entry, err := range source.Devices() {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if err := visit(entry); err != nil {
			return err
		}
	}
	return nil
}
