package lwm2m

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// stateFields are the fields of a Device that are output only.
var stateFields = fieldsNamed("provisioned", "registration", "presence", "heard_time", "absent_time", "host",
	"health", "health_time", "failure", "objects", "objects_truncated")

func fieldsNamed(names ...protoreflect.Name) (fields []protoreflect.FieldDescriptor) {
	for _, name := range names {
		fields = append(fields, new(pb.Device).ProtoReflect().Descriptor().Fields().ByName(name))
	}
	return fields
}

// copyState copies what is output only.
func copyState(to, from *pb.Device) {
	for field, value := range from.ProtoReflect().Range {
		if slices.Contains(stateFields, field) {
			to.ProtoReflect().Set(field, value)
		}
	}
}

// settingsOf returns a copy of a device without what is output only.
func settingsOf(d *pb.Device) *pb.Device {
	d = proto.CloneOf(d)
	for _, field := range stateFields {
		d.ProtoReflect().Clear(field)
	}
	return d
}

// storedSettings returns a copy of a device's settings with its keys, and without a number or
// binding that it has registered. A nil device has none.
func storedSettings(tx *store.Tx, d *record.Device) *pb.Device {
	if d == nil {
		return &pb.Device{}
	}
	settings, ring := settingsOf(d.Api), tx.Keyrings.Get(d.Api.Endpoint)
	settings.ProtoReflect().SetUnknown(nil)
	settings.Security, settings.SierraKey = proto.CloneOf(ring.GetSecurity()), ring.GetSierraKey()
	if d.LearnedNumber {
		settings.Number = ""
	}
	if bindingLearned(d) {
		settings.Binding = ""
	}
	return settings
}

// combine returns the given settings together with those of the old ones that stay.
func combine(old, given *pb.Device, merge bool) *pb.Device {
	given = settingsOf(given)
	if !merge {
		// A program that was written before these fields must not wipe them.
		given.Iccid = cmp.Or(given.Iccid, old.Iccid)
		given.Imsi = cmp.Or(given.Imsi, old.Imsi)
		given.Imei = cmp.Or(given.Imei, old.Imei)
		if len(given.Labels) == 0 {
			given.Labels = old.Labels
		}
		return given
	}
	merged := proto.CloneOf(old)
	for field := range given.ProtoReflect().Range {
		// proto.Merge would join two lists, and mix the seconds and nanoseconds of two durations.
		if !field.IsMap() && !isSection(field) {
			merged.ProtoReflect().Clear(field)
		}
	}
	proto.Merge(merged, given)
	return merged
}

// isSection reports whether a field holds further settings, as security and its modes do.
func isSection(field protoreflect.FieldDescriptor) bool {
	return field.Message() != nil && !field.IsMap() && field.Message().ParentFile() == field.ParentFile()
}

// leftOut reports whether a setting has neither a value nor the wish for its default.
func leftOut(given *pb.ImportedDevice, value, name string) bool {
	return value == "" && !slices.Contains(given.ClearFields, name)
}

func clearFields(d *pb.Device, paths []string) error {
	for _, path := range paths {
		if key, ok := strings.CutPrefix(path, "labels."); ok {
			delete(d.Labels, key)
		} else if path == "endpoint" || !clearField(d.ProtoReflect(), path) {
			return fmt.Errorf("%.100q is not a setting that can be cleared", path)
		}
	}
	return nil
}

// clearField reports whether there is such a field, set or not.
func clearField(m protoreflect.Message, path string) bool {
	name, rest, nested := strings.Cut(path, ".")
	field := m.Descriptor().Fields().ByName(protoreflect.Name(name))
	switch {
	case field == nil || slices.Contains(stateFields, field):
		return false
	case nested:
		return isSection(field) && clearField(m.Get(field).Message(), rest)
	case m.Has(field):
		m.Clear(field)
	}
	return true
}
