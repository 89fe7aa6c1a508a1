package protection

import (
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// definition is a row of the table of modes.
type definition struct {
	// use returns the mode for one number.
	use func(Channel, *pb.Security) Mode
	// check names a fault in the settings, without giving away a key.
	check func(*pb.Security) error
	// copyKeys gives a mode's settings the keys that others have for the same mode.
	copyKeys func(to, from *pb.Security)
}

// modes are keyed by their field in the API's Security message.
var modes = map[protoreflect.Name]definition{
	"dtls":           {useDTLS, checkDTLS, copyDTLSKeys},
	"oscore":         {useOSCORE, checkOSCORE, copyOSCOREKeys},
	"secured_packet": {usePacket, checkPacket, copyPacketKeys},
	"pfod":           {usePfod, checkPfod, copyPfodKeys},
}

// definitionOf reports false for settings without a mode that this program knows.
func definitionOf(s *pb.Security) (definition, bool) {
	m := s.ProtoReflect()
	field := m.WhichOneof(m.Descriptor().Oneofs().ByName("mode"))
	if field == nil {
		return definition{}, false
	}
	d, ok := modes[field.Name()]
	return d, ok
}

// Check names a fault in a device's security settings, without giving away a key.
func Check(s *pb.Security) error {
	d, ok := definitionOf(s)
	switch {
	case ok:
		return d.check(s)
	case s.GetPlainTriggers() && len(s.ProtoReflect().GetUnknown()) == 0:
		return errors.New("plain_triggers needs a security mode; a device without one gets unprotected triggers anyway")
	}
	return errors.New("security names no mode that is known; give one of dtls, oscore, secured_packet and pfod")
}

// CopyKeys gives s the keys that from has for the same mode.
func CopyKeys(s, from *pb.Security) {
	if d, ok := definitionOf(s); ok {
		d.copyKeys(s, from)
	}
}

// WithoutKeys returns a copy of security settings that may be shown.
func WithoutKeys(s *pb.Security) *pb.Security {
	if s == nil {
		return nil
	}
	s = proto.CloneOf(s)
	// A mode that is not known may have keys anywhere.
	s.ProtoReflect().SetUnknown(nil)
	CopyKeys(s, nil)
	return s
}

// SameKeys reports whether two settings have the same mode and keys. They may
// differ in the switches that adapt a mode to a device.
func SameKeys(a, b *pb.Security) bool { return proto.Equal(withoutSwitches(a), withoutSwitches(b)) }

func withoutSwitches(s *pb.Security) *pb.Security {
	s = proto.CloneOf(&pb.Security{Mode: s.GetMode()})
	for _, mode := range s.ProtoReflect().Range {
		for field := range mode.Message().Range {
			if field.Kind() == protoreflect.BoolKind {
				mode.Message().Clear(field)
			}
		}
	}
	return s
}

func checkLength(name string, value []byte, least, most int) error {
	if len(value) < least || len(value) > most {
		return fmt.Errorf("%s has %d bytes; it takes from %d to %d", name, len(value), least, most)
	}
	return nil
}
