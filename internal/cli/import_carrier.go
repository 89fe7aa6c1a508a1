package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/cli/devicefile"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon"
	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/modem/carrier"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const defaultEndpointForm = "{iccid}"

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

// placeholders are what the form of an endpoint name may hold.
var placeholders = map[string]func(carrier.SIM) string{
	"{iccid}":  func(s carrier.SIM) string { return s.ICCID },
	"{imsi}":   func(s carrier.SIM) string { return s.IMSI },
	"{imei}":   func(s carrier.SIM) string { return s.IMEI },
	"{number}": func(s carrier.SIM) string { return strings.TrimPrefix(s.Number, "+") },
	"{name}":   func(s carrier.SIM) string { return s.Name },
}

// carrierSource gives a device for each SIM of an account. An entry's Line is its SIM's place in the list.
type carrierSource struct {
	sims    []carrier.SIM
	entries []devicefile.Entry
	// remarks holds the SIMs of which each note is true.
	remarks map[string][]carrier.SIM
}

func (c *devicesImportCmd) openCarrier(ctx context.Context, con *console) (deviceSource, error) {
	form := cmp.Or(c.Endpoint, defaultEndpointForm)
	used := placeholder.FindAllString(form, -1)
	if used == nil || slices.ContainsFunc(used, func(name string) bool { return placeholders[name] == nil }) {
		return nil, usagef("--endpoint: %q must hold one or more of %s, and nothing else in braces", form, strings.Join(slices.Sorted(maps.Keys(placeholders)), ", "))
	}
	u, err := daemon.BearerURL(c.FromCarrier)
	if err != nil {
		return nil, usagef("--from-carrier: %v", err)
	}
	fleet, err := c.readFleet(ctx, con)
	if err != nil {
		return nil, err
	}
	con.progressf("reading the account's SIMs")
	s := &carrierSource{remarks: map[string][]carrier.SIM{}}
	s.sims, err = carrier.SIMs(ctx, u)
	if err != nil {
		return nil, fmt.Errorf("--from-carrier: %w", err)
	}
	for i := range s.sims {
		s.dropMalformed(&s.sims[i])
	}
	for i, endpoint := range fleet.endpointsOf(s.sims) {
		s.add(i, endpoint, form)
	}
	if len(s.entries) == 0 {
		return nil, errors.New(strings.Join(append(s.Notes(), "the account has no SIM to import"), "\n"))
	}
	return s, nil
}

// dropMalformed keeps one odd value of the carrier's from stopping the whole import.
func (s *carrierSource) dropMalformed(sim *carrier.SIM) {
	check := func(name string, value *string, read func(string) (string, error)) {
		id, err := read(*value)
		if err != nil {
			s.remark("left out a malformed "+name+" of", *sim)
		}
		*value = id
	}
	check("ICCID", &sim.ICCID, inventory.ICCID)
	check("IMSI", &sim.IMSI, inventory.IMSI)
	check("IMEI", &sim.IMEI, inventory.IMEI)
}

// add makes a SIM's entry. It is named by a form, unless the SIM has a device already.
func (s *carrierSource) add(i int, endpoint, form string) {
	sim := s.sims[i]
	if sim.Number == "" {
		s.remark("the number is missing, so skipped", sim)
		return
	}
	var missing string
	if endpoint == "" {
		endpoint = placeholder.ReplaceAllStringFunc(form, func(name string) string {
			value := placeholders[name](sim)
			if value == "" {
				missing = name
			}
			return value
		})
	}
	if missing != "" {
		s.remark(missing+" is missing, so skipped", sim)
		return
	}
	device := &pb.Device{Endpoint: endpoint, Number: sim.Number, Iccid: sim.ICCID, Imsi: sim.IMSI, Imei: sim.IMEI}
	s.entries = append(s.entries, devicefile.Entry{Device: device, Line: i + 1})
}

func (s *carrierSource) remark(note string, sim carrier.SIM) {
	s.remarks[note] = append(s.remarks[note], sim)
}

func (s *carrierSource) Devices() iter.Seq2[devicefile.Entry, error] {
	return func(yield func(devicefile.Entry, error) bool) {
		for _, e := range s.entries {
			e.Device = proto.CloneOf(e.Device) // a pass may change it
			if !yield(e, nil) {
				return
			}
		}
	}
}

func (s *carrierSource) Notes() (notes []string) {
	for _, note := range slices.Sorted(maps.Keys(s.remarks)) {
		sims := s.remarks[note]
		notes = append(notes, fmt.Sprintf("%s %s, such as %s", note, plural(len(sims), "SIM"), simName(sims[0])))
	}
	return notes
}

func (s *carrierSource) At(line int, err error) error {
	return fmt.Errorf("the SIM %s, at line %d of the account's list: %w", simName(s.sims[line-1]), line, err)
}

func (*carrierSource) Close() error { return nil }

func simName(sim carrier.SIM) string {
	return fmt.Sprintf("%q", cmp.Or(sim.ICCID, sim.Number, sim.Name))
}

// knownFleet holds the endpoint names of the gateway's devices.
type knownFleet struct{ byICCID, byNumber map[string]string }

// readFleet lists the gateway's devices. A dry run does without a server.
func (c *devicesImportCmd) readFleet(ctx context.Context, con *console) (knownFleet, error) {
	fleet := knownFleet{map[string]string{}, map[string]string{}}
	dial := c.dial
	if c.DryRun {
		dial = c.dialBriefly
	}
	api, err := dial(ctx, con)
	if err != nil && c.DryRun {
		con.progressf("without a gateway, every SIM is shown as a new device")
		return fleet, nil
	}
	request := &pb.ListDevicesRequest{PageSize: pageSize}
	for more := err == nil; more; more = request.PageToken != "" {
		var page *pb.ListDevicesResponse
		page, err = api.ListDevices(ctx, request)
		for _, d := range page.GetDevices() {
			fleet.byICCID[d.Iccid], fleet.byNumber[d.Number] = d.Endpoint, d.Endpoint
		}
		request.PageToken = page.GetNextPageToken()
	}
	delete(fleet.byICCID, "")
	delete(fleet.byNumber, "")
	return fleet, err
}

// endpointsOf returns the device that each SIM is in, or "". A device goes by its
// ICCID, with or without the check digit. One whose SIM is not in the account goes by its number.
func (f knownFleet) endpointsOf(sims []carrier.SIM) []string {
	endpoints, taken := make([]string, len(sims)), map[string]bool{}
	for i, sim := range sims {
		if sim.ICCID != "" && sim.Number != "" {
			endpoints[i] = cmp.Or(f.byICCID[sim.ICCID], f.byICCID[sim.ICCID[:len(sim.ICCID)-1]])
			taken[endpoints[i]] = true
		}
	}
	for i, sim := range sims {
		if endpoint := f.byNumber[sim.Number]; endpoints[i] == "" && !taken[endpoint] {
			endpoints[i] = endpoint
		}
	}
	return endpoints
}
