package payload

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// These bounds keep a message with its values far below the 4 MiB that a gRPC client takes.
const (
	maxValuesBody = 64 << 10
	maxValues     = 1000
	maxUnit       = 32
	maxPath       = 300
)

// ids is a path: an object, its instance, a resource, and perhaps the resource's instance.
type ids []uint16

const (
	resourceDepth = 3
	maxDepth      = 4
)

// parseIDs returns the ids that end a path. What comes before them is the device's root path.
func parseIDs(path string) (p ids, ok bool) {
	if len(path) > maxPath {
		return nil, false
	}
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		id, err := strconv.ParseUint(segment, 10, 16)
		if err == nil {
			p = append(p, uint16(id))
		} else if len(p) > 0 || errors.Is(err, strconv.ErrRange) {
			return nil, false
		}
	}
	return p, len(p) <= maxDepth
}

func (p ids) String() string {
	var b []byte
	for _, id := range p {
		b = strconv.AppendUint(append(b, '/'), uint64(id), 10)
	}
	return string(b)
}

// with returns the first ids of p, and then another.
func (p ids) with(first int, id uint16) ids { return append(slices.Clip(p[:first]), id) }

// entry is a value as its content format gives it.
type entry struct {
	path ids
	// value is a bool, a string, a []byte, or one of the types in typed.go.
	value      any
	unit, time string
}

// Values returns the values in the 2.05 response to a request for a path, or in a
// device's Send. It returns none if it cannot tell which resources the body holds.
func Values(catalog *objects.Catalog, path string, m *pb.CoapMessage) []*pb.ResourceValue {
	isSend := m.GetCode() == pb.Code_CODE_POST && strings.HasSuffix(m.Path, "/dp")
	if m.GetCode() != pb.Code_CODE_CONTENT && !isSend || len(m.Payload) > maxValuesBody || slices.ContainsFunc(m.Options, marksPart) {
		return nil
	}
	base, ok := parseIDs(path)
	if !ok {
		return nil
	}
	entries, ok := readEntries(catalog, base, m)
	if !ok || len(entries) > maxValues {
		return nil
	}
	var values []*pb.ResourceValue
	for _, e := range entries {
		if len(e.path) < resourceDepth || len(e.unit) > maxUnit {
			return nil
		}
		values = append(values, describe(catalog, e))
	}
	addSensorUnits(entries, values)
	return values
}

// marksPart reports whether an option says that the payload is only one block of
// the body, as it may be for an operation with manual_blocks.
func marksPart(o *pb.CoapOption) bool {
	if o.Number != uint32(message.Block2) {
		return false
	}
	block, _ := coapmsg.GetBlock(&message.Message{Options: message.Options{{ID: message.Block2, Value: o.Value}}}, message.Block2)
	return block.Num > 0 || block.More || block.SZX > coapmsg.MaxSZX
}

// InEvent returns the CoAP message of an event, if it has one, and the path that was
// asked for. A late response does not tell that.
func InEvent(e *pb.Event) (path string, m *pb.CoapMessage) {
	switch kind := e.Kind.(type) {
	case *pb.Event_Operation:
		return kind.Operation.GetSpec().GetRequest().GetPath(), kind.Operation.GetResponse()
	case *pb.Event_Notification:
		return kind.Notification.GetObservation().GetPath(), kind.Notification.GetMessage()
	case *pb.Event_Request:
		return "", kind.Request.GetMessage()
	}
	return "", e.GetLateResponse().GetMessage()
}

func readEntries(catalog *objects.Catalog, base ids, m *pb.CoapMessage) ([]entry, bool) {
	switch m.GetContentFormat() {
	case formatText:
		return bareEntry(catalog, base, plainText(m.Payload))
	case formatOpaque:
		return bareEntry(catalog, base, m.Payload)
	case formatCBOR:
		value, ok := cborValue(m.Payload)
		return []entry{{path: base, value: value}}, ok
	case formatTLV:
		return tlvEntries(base, m.Payload, 0)
	case formatSenMLJSON, formatSenMLCBOR:
		return senMLEntries(m.GetContentFormat(), m.Payload)
	case formatLwM2MJSON:
		return jsonEntries(base, m.Payload)
	case formatLwM2MCBOR:
		entries, rest, ok := cborEntries(nil, m.Payload)
		return entries, ok && len(rest) == 0
	}
	return nil, false
}

// bareEntry returns a body that is one value, unless there is nothing to say of it.
func bareEntry(catalog *objects.Catalog, path ids, value any) ([]entry, bool) {
	if len(path) < resourceDepth {
		return nil, false
	}
	_, known := catalog.Resource(path[0], path[2])
	return []entry{{path: path, value: value}}, known || holdsKeys(path[0])
}

func describe(catalog *objects.Catalog, e entry) *pb.ResourceValue {
	r, known := catalog.Resource(e.path[0], e.path[2])
	if !known {
		r.Type = typeOf(e.value)
	}
	v := &pb.ResourceValue{Path: e.path.String(), Name: r.Name, Time: e.time}
	text, fits := typed(e.value, r.Type)
	if fits {
		v.Type, v.Text, v.Unit = r.Type, text, r.Unit
	} else {
		v.Text = rawText(e.value, known)
	}
	if fits && e.unit != "" {
		v.Unit = objects.Unit(e.unit)
	}
	if isSecret(e.path, v) {
		v.Secret, v.Text = true, ""
	}
	return v
}

// holdsKeys is true of the objects Security, OSCORE and COSE.
func holdsKeys(object uint16) bool { return object == 0 || object == 21 || object == 23 }

var (
	secretEndings = []string{"secret", "password", "passphrase", "passcode", "key", "keys", "token"}
	secretWords   = []string{"psk", "pin", "puk"}
)

// namesSecret goes word by word, as in "WPA Key Phrase" and "AppKey".
func namesSecret(name string) bool {
	for word := range strings.FieldsFuncSeq(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) }) {
		if slices.Contains(secretWords, word) || slices.ContainsFunc(secretEndings, func(end string) bool { return strings.HasSuffix(word, end) }) {
			return true
		}
	}
	return false
}

// isSecret judges the objects that hold keys by the built-in definitions alone,
// so that no loaded file can bring a key out. Elsewhere it goes by the name.
func isSecret(path ids, v *pb.ResourceValue) bool {
	if holdsKeys(path[0]) {
		var builtIn *objects.Catalog
		r, known := builtIn.Resource(path[0], path[2])
		return !known || r.Type != v.Type || r.Type == typeOpaque
	}
	isPIN := strings.EqualFold(v.Name, "PIN")
	return isPIN || (v.Type == typeString || v.Type == typeOpaque || v.Type == typeNone) && namesSecret(v.Name)
}

// sensorUnits is the resource that gives the unit of its instance's measurements.
const sensorUnits = 5701

var measurements = []uint16{5601, 5602, 5603, 5604, 5700, 5702, 5703, 5704, 5900}

func addSensorUnits(entries []entry, values []*pb.ResourceValue) {
	units := map[[2]uint16]string{}
	for i, e := range entries {
		if v := values[i]; e.path[2] == sensorUnits && v.Type == typeString && len(v.Text) <= maxUnit {
			units[[2]uint16(e.path)] = objects.Unit(v.Text)
		}
	}
	for i, e := range entries {
		if v := values[i]; v.Unit == "" && v.Type == typeFloat && slices.Contains(measurements, e.path[2]) {
			v.Unit = units[[2]uint16(e.path)]
		}
	}
}
