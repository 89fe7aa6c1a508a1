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
	records, oldNumbers := make([]*record.Device, len(devices)), map[string]string{}
	seen := make(map[string]bool, len(devices))
	for i, given := range devices {
		d, old, err := e.putDevice(tx, given)
		if err == nil && seen[given.Endpoint] {
			err = errors.New("it is given twice")
		}
		if err != nil {
			return 0, refusal.AtIndex(refusal.Invalid("device %q: %v", given.GetEndpoint(), err), i)
		}
		records[i], seen[given.Endpoint] = d, true
		if old != nil {
			oldNumbers[given.Endpoint] = old.Number
		}
	}
	// Numbers are compared once all are in place, so that two devices can swap
	// theirs; and from the end, so that the later of two is blamed.
	for i, d := range slices.Backward(records) {
		if rival := tx.Devices.Rival(d); rival != nil {
			return 0, refusal.AtIndex(refusal.New(pb.Reason_REASON_NUMBER_IN_USE,
				"device %q: the number %s belongs to %q", d.Api.Endpoint, d.Api.Number, rival.Api.Endpoint), i)
		}
	}
	for _, d := range records {
		if old, ok := oldNumbers[d.Api.Endpoint]; ok {
			e.leaveNumber(tx, d, old)
		}
	}
	for _, d := range records {
		adoptQueue(tx, d)
		e.advance(tx, deviceQueue(d))
	}
	return len(devices) - len(oldNumbers), nil
}

// putDevice stores a device, and returns it with its earlier settings if it had any.
func (e *Engine) putDevice(tx *store.Tx, given *pb.Device) (d *record.Device, old *pb.Device, err error) {
	api, err := e.checkDevice(given)
	if err != nil {
		return nil, nil, err
	}
	var oldMode mode
	d = tx.Devices.Get(api.Endpoint)
	if d != nil {
		old, oldMode = d.Api, modeOf(d.Api)
		api.Registration, api.AbsentTime = old.Registration, old.AbsentTime
		api.Presence, api.HeardTime = old.Presence, old.HeardTime
		api.Host, api.Failure = old.Host, old.Failure
		api.Objects, api.ObjectsTruncated = old.Objects, old.ObjectsTruncated
		// The default for a device with a number is S, under which what waits for its host would leave as SMS.
		d.BindingRegistered = given.Binding == "" && (d.BindingRegistered || !old.Provisioned)
		if d.BindingRegistered {
			api.Binding = old.Binding
		}
		d.LearnedNumber = d.LearnedNumber && api.Number == ""
		if d.LearnedNumber {
			api.Number = d.Api.Number
		}
	} else {
		d = &record.Device{}
	}
	if rekeyed, err := putKeys(tx, api, old != nil); err != nil {
		return nil, nil, err
	} else if rekeyed {
		// Notifications under the old keys would be dropped, and the host would wait for good.
		e.sms.EndObservations(tx, old.GetNumber(), pb.Reason_REASON_SECURITY_FAILED)
	}
	d.Api = api
	rebind(d, oldMode)
	tx.Devices.Put(d)
	return d, old, nil
}

// checkDevice returns a copy of a device's settings in their stored form.
func (e *Engine) checkDevice(given *pb.Device) (d *pb.Device, err error) {
	if err := checkEndpoint(given.GetEndpoint()); err != nil {
		return nil, err
	}
	d = proto.CloneOf(given)
	d.Provisioned, d.Registration = true, nil
	d.Presence, d.Host = 0, ""
	d.HeardTime, d.AbsentTime = nil, nil
	d.Failure = nil
	d.Objects, d.ObjectsTruncated = nil, false
	if err := inventory.Normalize(d); err != nil {
		return nil, err
	}
	usual := "U"
	if d.Number != "" {
		usual = "S"
		d.Number, err = phone.Normalize(d.Number, e.settings.Load().Region)
		if err != nil {
			return nil, err
		}
	}
	d.Binding, err = checkBinding(cmp.Or(d.Binding, usual))
	if err != nil {
		return nil, err
	}
	for _, encoding := range d.Encodings {
		if encoding == pb.Encoding_ENCODING_UNSPECIFIED || !known(encoding) {
			return nil, fmt.Errorf("encoding %d is not known", encoding)
		}
	}
	for _, name := range d.Bearers {
		if e.routes.Named(name) == nil {
			return nil, fmt.Errorf("there is no bearer %q", name)
		}
	}
	switch {
	case d.Number == "" && !strings.ContainsAny(d.Binding, hostLetters):
		return nil, fmt.Errorf("binding %s needs a number", d.Binding)
	case !known(d.Framing):
		return nil, fmt.Errorf("framing %d is not known", d.Framing)
	}
	return d, cmp.Or(
		atMost("server_instance", d.GetServerInstance(), 65534), atMost("port", d.Port, 65535),
		atMost("max_parts", d.MaxParts, 255), atMost("retransmissions", d.Retransmissions, 20),
		checkDuration("awake_time", d.AwakeTime), checkDuration("response_timeout", d.ResponseTimeout),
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
	d, err := e.Device(tx, name)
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
