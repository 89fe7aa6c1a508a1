package cli

import (
	"encoding/hex"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/flat"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
)

// plain returns a message for --json, under its proto field names. Unlike
// protojson it spells values as the rest of the command line does, and keeps
// numbers as numbers. Counts and switches are there even when zero.
func plain(m protoreflect.Message) any {
	switch known := m.Interface().(type) {
	case *timestamppb.Timestamp:
		return flat.Stamp(known)
	case *durationpb.Duration:
		return textfile.FormatDuration(known.AsDuration())
	}
	object := map[string]any{}
	fields := m.Descriptor().Fields()
	for i := range fields.Len() {
		f := fields.Get(i)
		switch kind := f.Kind(); {
		case f.IsMap():
			entries := map[string]any{}
			for key, value := range m.Get(f).Map().Range {
				entries[key.String()] = plainValue(f.MapValue(), value)
			}
			object[string(f.Name())] = entries
		case f.IsList():
			list, items := m.Get(f).List(), []any{}
			for j := range list.Len() {
				items = append(items, plainValue(f, list.Get(j)))
			}
			object[string(f.Name())] = items
		case m.Has(f), !f.HasPresence() && kind != protoreflect.StringKind && kind != protoreflect.BytesKind && kind != protoreflect.EnumKind:
			object[string(f.Name())] = plainValue(f, m.Get(f))
		}
	}
	return object
}

func plainValue(f protoreflect.FieldDescriptor, v protoreflect.Value) any {
	switch f.Kind() {
	case protoreflect.MessageKind:
		return plain(v.Message())
	case protoreflect.EnumKind:
		return flat.EnumName(f.Enum(), v.Enum())
	case protoreflect.BytesKind:
		return hex.EncodeToString(v.Bytes())
	}
	return v.Interface()
}
