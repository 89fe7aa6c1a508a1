package payload

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file reads a value as one of LwM2M's data types (Core, appendix C).

const (
	typeNone     = pb.ValueType_VALUE_TYPE_UNSPECIFIED
	typeString   = pb.ValueType_VALUE_TYPE_STRING
	typeInteger  = pb.ValueType_VALUE_TYPE_INTEGER
	typeUnsigned = pb.ValueType_VALUE_TYPE_UNSIGNED_INTEGER
	typeFloat    = pb.ValueType_VALUE_TYPE_FLOAT
	typeBoolean  = pb.ValueType_VALUE_TYPE_BOOLEAN
	typeOpaque   = pb.ValueType_VALUE_TYPE_OPAQUE
	typeTime     = pb.ValueType_VALUE_TYPE_TIME
	typeObjlnk   = pb.ValueType_VALUE_TYPE_OBJLNK
	typeCorelnk  = pb.ValueType_VALUE_TYPE_CORELNK
)

type (
	// plainText and tlvBytes can be of any type.
	plainText string
	tlvBytes  []byte
	// number is in decimal, so that it keeps all of 64 bits.
	number string
	// objectLink is a value that its format marks as one.
	objectLink string
	// jsonString is a string of LwM2M JSON, which also carries bytes as Base64.
	jsonString string
)

// typeOf returns the type that a value's content format gives it.
func typeOf(value any) pb.ValueType {
	switch v := value.(type) {
	case bool:
		return typeBoolean
	case string, jsonString:
		return typeString
	case []byte:
		return typeOpaque
	case objectLink:
		return typeObjlnk
	case number:
		if _, err := strconv.ParseInt(string(v), 10, 64); err == nil {
			return typeInteger
		}
		if _, err := strconv.ParseUint(string(v), 10, 64); err == nil {
			return typeUnsigned
		}
		return typeFloat
	}
	return typeNone
}

// typed returns a value as the API writes its type, if it fits that.
func typed(value any, t pb.ValueType) (text string, fits bool) {
	switch v := value.(type) {
	case tlvBytes:
		return typed(fromTLV(v, t), t)
	case plainText:
		return typed(fromText(string(v), t), t)
	case jsonString:
		if t == typeOpaque {
			return typed(plainText(v), t)
		}
		return typed(string(v), t)
	case bool:
		return strconv.FormatBool(v), t == typeBoolean
	case []byte:
		return hex.EncodeToString(v), t == typeOpaque
	case objectLink:
		_, isLink := parseLink(string(v))
		return string(v), isLink && t == typeObjlnk
	case string:
		if t == typeObjlnk { // CBOR has no other form for one
			return typed(objectLink(v), t)
		}
		return v, (t == typeString || t == typeCorelnk) && utf8.ValidString(v)
	case number:
		return typedNumber(string(v), t)
	}
	return "", false
}

// fromText returns the value that plain text stands for, or nil.
func fromText(text string, t pb.ValueType) any {
	switch t {
	case typeInteger, typeUnsigned, typeFloat, typeTime:
		if digits := strings.TrimSpace(text); numberForm.MatchString(digits) {
			return number(digits)
		}
	case typeBoolean:
		if truth, err := strconv.ParseBool(text); err == nil {
			return truth
		}
	case typeOpaque:
		if data, err := base64.StdEncoding.DecodeString(text); err == nil {
			return data
		}
	default:
		return text
	}
	return nil
}

func typedNumber(text string, t pb.ValueType) (string, bool) {
	f, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return "", false
	}
	// A float holds every whole number of this size, and some clients write 100 as 100.0.
	if f == math.Trunc(f) && math.Abs(f) < 1<<53 {
		text = strconv.FormatInt(int64(f), 10)
	}
	switch t {
	case typeFloat:
		return formatFloat(f, 64), true
	case typeUnsigned:
		_, err := strconv.ParseUint(text, 10, 64)
		return text, err == nil
	case typeInteger:
		_, err := strconv.ParseInt(text, 10, 64)
		return text, err == nil
	case typeTime:
		seconds, err := strconv.ParseInt(text, 10, 64)
		return time.Unix(seconds, 0).UTC().Format(time.RFC3339), err == nil && seconds >= firstTime && seconds <= lastTime
	}
	return "", false
}

// RFC 3339 has the years 0 to 9999.
const firstTime, lastTime = -62167219200, 253402300799

// formatFloat returns the fewest digits that give the same float of so many bits.
func formatFloat(f float64, bits int) string {
	switch size := math.Abs(f); {
	case f == math.Trunc(f) && size < 1<<53:
		return strconv.FormatFloat(f, 'f', 0, 64)
	case size >= 1e-6 && size < 1e21:
		return strconv.FormatFloat(f, 'f', -1, bits)
	}
	return strconv.FormatFloat(f, 'g', -1, bits)
}

func parseLink(text string) (link [2]uint16, ok bool) {
	object, instance, _ := strings.Cut(text, ":")
	for i, part := range []string{object, instance} {
		id, err := strconv.ParseUint(part, 10, 16)
		if err != nil {
			return link, false
		}
		link[i] = uint16(id)
	}
	return link, true
}

// rawText shows a value without a type, or one that does not fit the type that is known.
func rawText(value any, known bool) string {
	switch v := value.(type) {
	case tlvBytes:
		if known {
			return "0x" + hex.EncodeToString(v)
		}
		return tlvReadings(v)
	case []byte:
		return "0x" + hex.EncodeToString(v)
	case bool, number:
		return fmt.Sprint(v)
	}
	return fmt.Sprintf("%q", value)
}
