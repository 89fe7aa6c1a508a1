package payload

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// ErrNoDefinition is Encode's error for a resource whose type is not known.
var ErrNoDefinition = errors.New("has no definition, so its type is not known; load its object's XML file with --objects, or give the payload itself")

// maxWritten is the most that max_body can be.
const maxWritten = 1 << 20

// Encode returns the body that writes a value to a resource. An error does not
// quote the value, which may be a key.
func Encode(catalog *objects.Catalog, req *pb.EncodeValueRequest) (*pb.EncodeValueResponse, error) {
	path, ok := parseIDs(req.Path)
	if !ok || len(path) < resourceDepth {
		return nil, fmt.Errorf("%.80q is no resource such as /1/0/1, so it takes no single value", req.Path)
	}
	r, known := catalog.Resource(path[0], path[2])
	subject := fmt.Sprintf("%s (%s)", path, r.Name)
	switch {
	case !known:
		return nil, fmt.Errorf("%s %w", path, ErrNoDefinition)
	case r.Type == typeNone:
		return nil, fmt.Errorf("%s has no value; it is executed, with a POST", subject)
	case r.Multiple && len(path) == resourceDepth:
		return nil, fmt.Errorf("%s holds several values; name one, as in %s/0", subject, path)
	case !r.Multiple && len(path) == maxDepth:
		return nil, fmt.Errorf("%s names an instance of a resource that has none; write %s", subject, path[:resourceDepth])
	case len(req.Value) > maxWritten:
		return nil, fmt.Errorf("the value of %s has over 1 MiB, which is more than any max_body allows", subject)
	}
	value, err := parseValue(req.Value, r.Type)
	if err != nil {
		return nil, fmt.Errorf("the value of %s %w", subject, err)
	}
	format := req.GetContentFormat()
	if req.ContentFormat == nil && r.Type == typeOpaque {
		format = formatOpaque
	}
	if r.Type == typeTime && format == formatCBOR {
		value = cbor.Tag{Number: cborEpochTag, Content: value} // Leshan refuses a bare number here
	}
	body, err := encodeAs(format, "/"+strings.Trim(req.Path, "/"), path, value)
	if err != nil {
		return nil, fmt.Errorf("%s %w", subject, err)
	}
	return &pb.EncodeValueResponse{Payload: body, ContentFormat: format}, nil
}

// parseValue returns what a person typed as a string, an int64, a uint64, a float64, a bool, a []byte or an objectLink.
func parseValue(text string, t pb.ValueType) (value any, err error) {
	if t == typeString || t == typeCorelnk {
		return text, nil
	}
	text = strings.TrimSpace(text)
	var wanted string
	switch t {
	case typeInteger:
		value, err = strconv.ParseInt(text, 10, 64)
		wanted = "a whole number of up to 64 bits, such as -12"
	case typeUnsigned:
		value, err = strconv.ParseUint(text, 10, 64)
		wanted = "a whole number of up to 64 bits that is not negative, such as 12"
	case typeFloat:
		value, err = parseDecimal(text)
		wanted = "a number such as -12.5"
	case typeBoolean:
		value, err = textfile.Bool(text)
		wanted = "true or false"
	case typeTime:
		value, err = parseTime(text)
		wanted = "a time in whole seconds with its zone, such as 2026-03-01T12:00:00Z, or the seconds since 1970"
	case typeOpaque:
		value, err = textfile.Hex(text)
		wanted = "pairs of hex digits"
	default:
		value, err = parseTypedLink(text)
		wanted = "OBJECT:INSTANCE, such as 3:0"
	}
	if err != nil {
		return nil, errors.New("must be " + wanted)
	}
	return value, nil
}

// parseDecimal refuses what else ParseFloat takes: hex, NaN and infinity.
func parseDecimal(text string) (float64, error) {
	if strings.Trim(text, "0123456789+-.eE") != "" || strings.ContainsAny(text, "xX_") {
		return 0, strconv.ErrSyntax
	}
	return strconv.ParseFloat(text, 64)
}

func parseTime(text string) (int64, error) {
	t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1))
	if err != nil || t.Nanosecond() != 0 {
		return strconv.ParseInt(text, 10, 64)
	}
	return t.Unix(), nil
}

func parseTypedLink(text string) (objectLink, error) {
	link, ok := parseLink(text)
	if !ok {
		return "", strconv.ErrSyntax
	}
	return objectLink(fmt.Sprintf("%d:%d", link[0], link[1])), nil
}

// encodeAs writes a result of parseValue. name is the path with the device's root path.
func encodeAs(format uint32, name string, path ids, value any) ([]byte, error) {
	switch format {
	case formatText:
		return encodeText(value), nil
	case formatOpaque:
		if data, ok := value.([]byte); ok {
			return data, nil
		}
		return nil, errors.New("does not hold bytes, so it cannot be written as opaque")
	case formatTLV:
		return encodeTLV(path, value), nil
	case formatCBOR:
		return cbor.Marshal(value)
	case formatLwM2MCBOR:
		key, keyErr := cbor.Marshal(path)
		item, err := cbor.Marshal(value)
		return slices.Concat([]byte{cborMap<<5 | 1}, key, item), errors.Join(keyErr, err)
	case formatSenMLJSON, formatSenMLCBOR:
		return SenML(int(format), []Record{recordOf(name, value)})
	case formatLwM2MJSON:
		return encodeJSON(name, value)
	}
	return nil, fmt.Errorf("cannot be written in the content format %d; use text, opaque, tlv, cbor, json, senml+json, senml+cbor or lwm2m+cbor", format)
}

func encodeText(value any) []byte {
	switch v := value.(type) {
	case bool:
		if v {
			return []byte("1")
		}
		return []byte("0")
	case float64:
		return strconv.AppendFloat(nil, v, 'f', -1, 64)
	case []byte:
		return base64.StdEncoding.AppendEncode(nil, v)
	}
	return fmt.Append(nil, value)
}

func recordOf(name string, value any) Record {
	r := Record{Name: name}
	switch v := value.(type) {
	case string:
		r.String = &v
	case bool:
		r.Boolean = &v
	case []byte:
		r.Opaque = append(opaque{}, v...) // not nil, so that an empty value is written
	case objectLink:
		r.ObjectLink = string(v)
	default:
		r.Number = v
	}
	return r
}

func encodeJSON(name string, value any) ([]byte, error) {
	field := "v"
	switch value.(type) {
	case string, []byte: // encoding/json writes bytes as Base64
		field = "sv"
	case bool:
		field = "bv"
	case objectLink:
		field = "ov"
	}
	return json.Marshal(map[string]any{"bn": name, "e": []any{map[string]any{field: value}}})
}
