package lwm2m

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/codec/phone"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func noDevice(name string) error { return refusal.NotFound("there is no device %q", name) }

// Find returns the device that an endpoint name or a number stands for. For a
// number that is no device's it returns only the number.
func (e *Engine) Find(tx *store.Tx, name string) (*record.Device, string, error) {
	if checkEndpoint(name) != nil {
		return nil, "", noDevice(name)
	}
	if d := tx.Devices.Get(name); d != nil {
		return d, d.Api.Number, nil
	}
	number, err := phone.Normalize(name, e.settings.Load().Region)
	if err != nil && !strings.ContainsFunc(name, unicode.IsLetter) {
		return nil, "", refusal.NotFound("there is no device %q, and the %v", name, err)
	}
	if err != nil {
		return nil, "", noDevice(name)
	}
	return tx.Devices.ByNumber(number), number, nil
}

// Device is Find for a device that must exist.
func (e *Engine) Device(tx *store.Tx, name string) (*record.Device, error) {
	d, _, err := e.Find(tx, name)
	if err == nil && d == nil {
		err = noDevice(name)
	}
	return d, err
}

func checkEndpoint(name string) error {
	switch {
	case name == "":
		return errors.New("the endpoint name is missing")
	case len(name) > 255:
		return fmt.Errorf("the endpoint name has %d bytes; 255 is the most", len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("endpoint %q holds a control character or is not UTF-8", name)
	}
	return nil
}

// PutDevices provisions devices, and returns how many are new.
func (e *Engine) PutDevices(tx *store.Tx, devices []*pb.Device) (created int, err error) {
	outcome, err := NewProvisioner(e).Put(tx, &pb.PutDevicesRequest{Devices: devices})
	return int(outcome.GetCreated()), err
}

// maxSettings bounds a device's encoded settings, so that a step of an import fits in memory.
const maxSettings = 64 << 10

// deviceRules are what a device's settings are checked against.
type deviceRules struct {
	region    string
	hasBearer func(name string) bool
	// learnedNumber is the number that the device has if its settings give none.
	learnedNumber string
}

// CheckWithoutGateway finds the faults of a device that any gateway would refuse, whatever
// its region, its bearers and its stored devices. It returns the number as a gateway without
// a region reads it, or "" if the number is missing or needs a region.
func CheckWithoutGateway(given *pb.Device) (number string, err error) {
	if err := checkEndpoint(given.GetEndpoint()); err != nil {
		return "", err
	}
	d := settingsOf(given)
	if _, err := phone.Normalize(d.Number, ""); err != nil && !strings.HasPrefix(d.Number, "+") {
		d.Number = ""
	}
	rules := deviceRules{hasBearer: func(string) bool { return true }, learnedNumber: "not known"}
	err = rules.normalize(d)
	if err == nil && !proto.Equal(d.Security, protection.WithoutKeys(d.Security)) {
		err = protection.Check(d.Security)
	}
	if err != nil {
		return "", fmt.Errorf("device %q: %w", d.Endpoint, err)
	}
	return d.Number, nil
}

// normalize checks a device's settings, and gives them their stored form.
func (r deviceRules) normalize(d *pb.Device) (err error) {
	if err := inventory.Normalize(d); err != nil {
		return err
	}
	if size := proto.Size(d); size > maxSettings {
		return fmt.Errorf("its settings have %d bytes; %d is the most", size, maxSettings)
	}
	usual := "U"
	if d.Number != "" {
		usual = "S"
		d.Number, err = phone.Normalize(d.Number, r.region)
		if err != nil {
			return err
		}
	}
	d.Binding, err = checkBinding(cmp.Or(d.Binding, usual))
	if err != nil {
		return err
	}
	for _, encoding := range d.Encodings {
		if encoding == pb.Encoding_ENCODING_UNSPECIFIED || !known(encoding) {
			return fmt.Errorf("encoding %d is not known", encoding)
		}
	}
	for _, name := range d.Bearers {
		if !r.hasBearer(name) {
			return fmt.Errorf("there is no bearer %q", name)
		}
	}
	switch {
	case d.Number == "" && r.learnedNumber == "" && !strings.ContainsAny(d.Binding, hostLetters):
		return fmt.Errorf("binding %s needs a number", d.Binding)
	case !known(d.Framing):
		return fmt.Errorf("framing %d is not known", d.Framing)
	}
	return cmp.Or(
		atMost("server_instance", d.GetServerInstance(), 65534), atMost("port", d.Port, 65535),
		atMost("max_parts", d.MaxParts, 255), atMost("retransmissions", d.Retransmissions, 20),
		checkDuration("awake_time", d.AwakeTime), checkDuration("response_timeout", d.ResponseTimeout),
		checkDuration("reachable_every", d.ReachableEvery),
	)
}

func known(v protoreflect.Enum) bool { return v.Descriptor().Values().ByNumber(v.Number()) != nil }

func atMost(name string, v, limit uint32) error {
	if v > limit {
		return fmt.Errorf("%s is %d; %d is the most", name, v, limit)
	}
	return nil
}

func checkDuration(name string, d *durationpb.Duration) error {
	if v := d.AsDuration(); v < 0 || v > settings.MaxDuration {
		return fmt.Errorf("%s is %v; it must be from 0 to 366 days", name, v)
	}
	return nil
}

// DeleteDevice removes a device with its keys, operations and observations.
func (e *Engine) DeleteDevice(tx *store.Tx, name string) error {
	d, err := NewProvisioner(e).deviceToChange(tx, name)
	if err != nil {
		return err
	}
	e.cancelAll(tx, d, pb.Reason_REASON_DEVICE_DELETED, "the device was deleted")
	for _, op := range slices.Backward(tx.Operations.List(d.Api.Endpoint, "", false, 0, math.MaxInt32)) {
		e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_DEVICE_DELETED, "the device was deleted")
	}
	e.sms.EndObservations(tx, d.Api.Number, pb.Reason_REASON_DEVICE_DELETED)
	tx.Keyrings.Delete(&record.Keyring{Endpoint: d.Api.Endpoint})
	tx.Devices.Delete(d)
	return nil
}
