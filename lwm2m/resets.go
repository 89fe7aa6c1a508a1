package lwm2m

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// noteResets adds to an outcome the old settings, which have no keys, that a device loses.
func noteResets(outcome *pb.ImportDevicesResponse, old *pb.Device, s *record.StagedDevice) {
	note := func(field, value string) {
		addReset(outcome, &pb.ResetSetting{Field: field, Devices: 1, Endpoint: old.Endpoint, OldValue: value})
	}
	if s.BindingLeftOut && old.Binding != "" && old.Binding != s.Settings.Binding {
		note("binding", old.Binding)
	}
	var lost []string
	for _, key := range slices.Sorted(maps.Keys(old.Labels)) {
		if _, ok := s.Settings.Labels[key]; !ok {
			lost = append(lost, key+"="+old.Labels[key])
		}
	}
	if lost != nil {
		note("labels", strings.Join(lost, ", "))
	}
	eachLost(old.ProtoReflect(), s.Settings.ProtoReflect(), "", note)
}

// eachLost visits the settings that are set in old and not in now. Another security mode is a change, not a loss.
func eachLost(old, now protoreflect.Message, prefix string, visit func(field, value string)) {
	for field, value := range old.Range {
		switch name := prefix + string(field.Name()); {
		case isSection(field) && now.Has(field):
			eachLost(value.Message(), now.Get(field).Message(), name+".", visit)
		case !isSection(field) && !now.Has(field):
			visit(name, settingText(field, value))
		}
	}
}

func settingText(field protoreflect.FieldDescriptor, value protoreflect.Value) string {
	one := func(v protoreflect.Value) string {
		switch field.Kind() {
		case protoreflect.EnumKind:
			name := fmt.Sprint(v.Enum())
			if known := field.Enum().Values().ByNumber(v.Enum()); known != nil {
				_, name, _ = strings.Cut(string(known.Name()), "_")
			}
			return strings.ToLower(strings.ReplaceAll(name, "_", "-"))
		case protoreflect.BytesKind:
			return fmt.Sprintf("%x", v.Bytes())
		case protoreflect.MessageKind:
			return textfile.FormatDuration(v.Message().Interface().(*durationpb.Duration).AsDuration())
		}
		return v.String()
	}
	if !field.IsList() {
		return one(value)
	}
	items := make([]string, value.List().Len())
	for i := range items {
		items[i] = one(value.List().Get(i))
	}
	return strings.Join(items, ", ")
}

// addReset counts a reset in an outcome, which keeps them in the order of their names.
func addReset(outcome *pb.ImportDevicesResponse, reset *pb.ResetSetting) {
	at, found := slices.BinarySearchFunc(outcome.Resets, reset.Field, func(r *pb.ResetSetting, field string) int { return cmp.Compare(r.Field, field) })
	if found {
		outcome.Resets[at].Devices += reset.Devices
	} else {
		outcome.Resets = slices.Insert(outcome.Resets, at, reset)
	}
}
