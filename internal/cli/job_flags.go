package cli

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// jobFlags turn a command for one device into a job.
type jobFlags struct {
	All  bool     `group:"Many devices" help:"Every device."`
	From []string `group:"Many devices" placeholder:"FILE" sep:"none" help:"The devices in a file: a name or a number on each line, or a table with a header; - for standard input."`

	Filter filterFlags `group:"Many devices" embed:""`

	Rate          float64 `group:"Many devices" placeholder:"N" help:"How many devices to start each second. The default is 100, and 10 for wake."`
	MaxInProgress *uint32 `group:"Many devices" placeholder:"N" help:"The most devices in progress at once, or 0 for no limit. The default is 100, and no limit for wake."`
	MaxFailures   string  `group:"Many devices" placeholder:"N|N%" help:"Stop the job when more than this number or share of devices have failed. The default is 50%. For wake it is 100%, which never stops."`
	Window        string  `group:"Many devices" placeholder:"HH:MM-HH:MM" help:"Start devices only during these hours of each day, such as 22:00-05:00."`
	TimeZone      string  `group:"Many devices" placeholder:"ZONE" help:"The window's time zone, such as Europe/Berlin. The default is this computer's."`
	DryRun        bool    `group:"Many devices" help:"List the devices and the SMS that the job would send, and send nothing."`
	Yes           bool    `group:"Many devices" short:"y" help:"Do not ask before a job of over 100 devices."`
	CSV           bool    `group:"Many devices" name:"csv" help:"Print a row of CSV for each device."`
}

// selects reports whether a flag other than --device picks devices.
func (f *jobFlags) selects() bool {
	filter, err := f.Filter.filter()
	return f.All || len(f.From) > 0 || filter != nil || err != nil
}

// makesJob reports whether a command for some named devices is a job.
func (f *jobFlags) makesJob(named []string) bool {
	paced := f.Rate != 0 || f.MaxInProgress != nil || f.MaxFailures+f.Window+f.TimeZone != ""
	return len(named) > 1 || f.selects() || paced || f.DryRun || f.CSV
}

// jobRequest is a job as a command line describes it.
type jobRequest struct {
	spec  *pb.JobSpec
	files []listedFile
}

// request describes the job that runs an operation for the named and the selected devices.
func (f *jobFlags) request(con *console, named []string, op *pb.OperationSpec) (*jobRequest, error) {
	filter, err := f.Filter.filter()
	listed := len(named)+len(f.From) > 0
	switch {
	case err != nil:
		return nil, usagef("%w", err)
	case f.All && (listed || filter != nil):
		return nil, usagef("--all takes every device, so it goes with no other way of choosing them")
	case listed && filter != nil:
		return nil, usagef("list the devices with --device and --from, or select them with --prefix, --label, --health and --search, but not both")
	case !f.All && !listed && filter == nil, op.GetAddress() != "":
		return nil, usagef("a job needs known devices: give --device, --from, --prefix, --label or --all, and a path in place of a URI")
	case slices.Contains(named, ""), slices.Contains(f.From, ""):
		return nil, usagef("a --device or a --from is empty")
	case f.All:
		filter = &pb.DeviceFilter{}
	}
	op.Target = nil
	r := &jobRequest{spec: &pb.JobSpec{Operation: op, Devices: named, Filter: filter, Rate: f.Rate, MaxInProgress: f.MaxInProgress}}
	if err := errors.Join(f.setFailureLimit(r.spec), f.setWindow(r.spec)); err != nil {
		return nil, usagef("%w", err)
	}
	for _, path := range f.From {
		if err := r.addFile(con, path); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (f *jobFlags) setFailureLimit(spec *pb.JobSpec) error {
	if f.MaxFailures == "" {
		return nil
	}
	digits, isShare := strings.CutSuffix(f.MaxFailures, "%")
	n, err := strconv.ParseUint(strings.TrimSpace(digits), 10, 32)
	switch {
	case err != nil, isShare && n > 100:
		return fmt.Errorf("--max-failures %q is neither a count such as 20 nor a share such as 5%%", f.MaxFailures)
	case isShare:
		spec.MaxFailurePercent = new(uint32(n))
	default:
		spec.MaxFailures = new(uint32(n))
	}
	return nil
}

func (f *jobFlags) setWindow(spec *pb.JobSpec) (err error) {
	if f.Window == "" {
		if f.TimeZone != "" {
			return errors.New("--time-zone goes with --window")
		}
		return nil
	}
	start, end, ok := strings.Cut(strings.ReplaceAll(f.Window, "–", "-"), "-")
	if !ok {
		return fmt.Errorf("--window %q is not written as 22:00-05:00", f.Window)
	}
	spec.Window = &pb.DailyWindow{Start: textfile.Trim(start), End: textfile.Trim(end), TimeZone: f.TimeZone}
	if f.TimeZone == "" {
		spec.Window.TimeZone, err = localZone()
	}
	return err
}

// localZone returns the name of this computer's time zone. An offset would not do, since it changes in summer.
func localZone() (string, error) {
	name, set := os.LookupEnv("TZ")
	if !set {
		name, _ = os.Readlink("/etc/localtime") // an error leaves no name
	}
	name = strings.TrimPrefix(name, ":")
	if _, inFolder, found := strings.Cut(name, "zoneinfo/"); found {
		name = inFolder
	}
	if _, err := time.LoadLocation(name); err == nil && name != "" {
		return name, nil
	}
	if zone, _ := time.Now().Zone(); zone == "UTC" && name == "" {
		return zone, nil
	}
	return "", errors.New("this computer's time zone has no known name; give one with --time-zone, such as Europe/Berlin")
}

func (r *jobRequest) addFile(con *console, path string) error {
	file, err := devicefile.Open(path, con.stdin, devicefile.Options{})
	if err != nil {
		return err
	}
	defer file.Close()
	names, err := file.Names()
	for _, note := range file.Notes() {
		con.progressf("note: %s", note)
	}
	r.files = append(r.files, listedFile{file, len(r.spec.Devices), names})
	for _, name := range names {
		r.spec.Devices = append(r.spec.Devices, name.Text)
	}
	return err
}

// listedFile is a file whose names begin at an index of a job's devices.
type listedFile struct {
	file  *devicefile.Reader
	first int
	names []devicefile.Name
}

// atLine puts the file and the line before the refusal of a listed device. The refused call had the devices from offset on.
func (r *jobRequest) atLine(err error, offset int) error {
	index, noIndex := strconv.Atoi(errorInfo(err).GetMetadata()["index"])
	for _, f := range r.files {
		if i := offset + index - f.first; noIndex == nil && i >= 0 && i < len(f.names) {
			return f.file.At(f.names[i].Line, err)
		}
	}
	return err
}
