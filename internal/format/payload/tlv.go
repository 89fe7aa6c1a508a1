package payload

import (
	"encoding/binary"
	"fmt"
	"math"
	"strconv"
	"strings"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// The kinds of entry (LwM2M Core, "TLV").
const (
	tlvInstance = iota
	tlvResourceInstance
	tlvMultiple
	tlvResource
)

var tlvKinds = [4]string{"instance", "resource instance", "multiple resource", "resource"}

// An instance holds a multiple resource, which holds values.
const maxTLVDepth = 2

type tlvEntry struct {
	kind  byte
	id    uint16
	value []byte
}

func (e tlvEntry) isValue() bool { return e.kind == tlvResource || e.kind == tlvResourceInstance }

// splitTLV returns the entries of one level.
func splitTLV(b []byte) (entries []tlvEntry, ok bool) {
	for len(b) > 0 {
		idEnd := 2 + int(b[0]>>5&1)
		start, length := idEnd+int(b[0]>>3&3), int(b[0]&7)
		if start > len(b) {
			return nil, false
		}
		if start > idEnd {
			length = int(unsigned(b[idEnd:start]))
		}
		if length > len(b)-start {
			return nil, false
		}
		entries = append(entries, tlvEntry{b[0] >> 6, uint16(unsigned(b[1:idEnd])), b[start : start+length]})
		b = b[start+length:]
	}
	return entries, true
}

// tlv returns a line for each entry.
func tlv(b []byte, depth int) (lines []string, ok bool) {
	entries, ok := splitTLV(b)
	if !ok || len(entries) > 0 && depth > maxTLVDepth {
		return nil, false
	}
	for _, e := range entries {
		line := fmt.Sprintf("%s%s %d", strings.Repeat("  ", depth), tlvKinds[e.kind], e.id)
		if e.isValue() {
			lines = append(lines, line+": "+tlvValue(e.value))
			continue
		}
		inner, ok := tlv(e.value, depth+1)
		if !ok {
			return nil, false
		}
		lines = append(append(lines, line), inner...)
	}
	return lines, true
}

// tlvPlaces holds, for each kind of entry, how many ids come before its own in a path.
var tlvPlaces = [4]int{tlvInstance: 1, tlvMultiple: 2, tlvResource: 2, tlvResourceInstance: 3}

// tlvEntries returns the values under a path. An entry may repeat an id of the
// request's path, but inside another entry it must come one level further down.
func tlvEntries(base ids, b []byte, depth int) (all []entry, ok bool) {
	entries, ok := splitTLV(b)
	for _, e := range entries {
		place := tlvPlaces[e.kind]
		if place > len(base) || depth > 0 && place != len(base) {
			return nil, false
		}
		path := base.with(place, e.id)
		if e.isValue() {
			all = append(all, entry{path: path, value: tlvBytes(e.value)})
			continue
		}
		inner, ok := tlvEntries(path, e.value, depth+1)
		if !ok {
			return nil, false
		}
		all = append(all, inner...)
	}
	return all, ok
}

// fromTLV returns the value that bytes stand for, or nil.
func fromTLV(v []byte, t pb.ValueType) any {
	switch n := len(v); {
	case t == typeString, t == typeCorelnk:
		return string(v)
	case t == typeOpaque:
		return v
	case (t == typeInteger || t == typeTime) && isIntegerSize(n):
		return number(strconv.FormatInt(signed(v), 10))
	case t == typeUnsigned && isIntegerSize(n):
		return number(strconv.FormatUint(unsigned(v), 10))
	case t == typeFloat && (n == 4 || n == 8):
		return number(formatFloat(tlvFloat(v), 8*n))
	case t == typeBoolean && n == 1 && v[0] <= 1:
		return v[0] == 1
	case t == typeObjlnk && n == 4:
		return objectLink(fmt.Sprintf("%d:%d", unsigned(v[:2]), unsigned(v[2:])))
	}
	return nil
}

// TLV carries no types, so a value is shown as text and as an integer where those fit.
func tlvValue(v []byte) string {
	s := fmt.Sprintf("0x%x", v)
	if printable(v) && !strings.ContainsAny(string(v), "\t\n\v\f\r") {
		s = fmt.Sprintf("%q", v)
	}
	if isIntegerSize(len(v)) {
		s += fmt.Sprintf(" (%d)", signed(v))
	}
	return s
}

// tlvReadings is tlvValue with a float too, if that is of a size that a sensor might give.
func tlvReadings(v []byte) string {
	s := tlvValue(v)
	if len(v) != 4 && len(v) != 8 {
		return s
	}
	if f := tlvFloat(v); math.Abs(f) >= 1e-6 && math.Abs(f) < 1e12 {
		return strings.TrimSuffix(s, ")") + " or " + formatFloat(f, 8*len(v)) + ")"
	}
	return s
}

func isIntegerSize(n int) bool { return n == 1 || n == 2 || n == 4 || n == 8 }

func tlvFloat(v []byte) float64 {
	if len(v) == 4 {
		return float64(math.Float32frombits(uint32(unsigned(v))))
	}
	return math.Float64frombits(unsigned(v))
}

func signed(b []byte) int64 {
	shift := 64 - 8*len(b)
	return int64(unsigned(b)<<shift) >> shift
}

func unsigned(b []byte) (v uint64) {
	for _, octet := range b {
		v = v<<8 | uint64(octet)
	}
	return v
}

// encodeTLV returns the entry of a resource or its instance, for a result of parseValue.
func encodeTLV(path ids, value any) []byte {
	head := []byte{tlvResource << 6}
	if len(path) == maxDepth {
		head[0] = tlvResourceInstance << 6
	}
	id := path[len(path)-1]
	if id > 0xFF {
		head[0] |= 1 << 5
		head = append(head, byte(id>>8))
	}
	head = append(head, byte(id))
	data := tlvData(value)
	if len(data) < 8 {
		head[0] |= byte(len(data))
		return append(head, data...)
	}
	length := binary.BigEndian.AppendUint32(nil, uint32(len(data)))
	for length[0] == 0 {
		length = length[1:]
	}
	head[0] |= byte(len(length)) << 3
	return append(append(head, length...), data...)
}

// tlvData gives a number the fewest bytes that hold it with its sign.
func tlvData(value any) []byte {
	switch v := value.(type) {
	case int64:
		b := binary.BigEndian.AppendUint64(nil, uint64(v))
		for len(b) > 1 && signed(b[len(b)/2:]) == v {
			b = b[len(b)/2:]
		}
		return b
	case uint64:
		// Leshan takes the top bit for a sign, so it stays clear where it can.
		if v <= math.MaxInt64 {
			return tlvData(int64(v))
		}
		return binary.BigEndian.AppendUint64(nil, v)
	case float64:
		if float64(float32(v)) == v {
			return binary.BigEndian.AppendUint32(nil, math.Float32bits(float32(v)))
		}
		return binary.BigEndian.AppendUint64(nil, math.Float64bits(v))
	case bool:
		if v {
			return []byte{1}
		}
		return []byte{0}
	case objectLink:
		link, _ := parseLink(string(v)) // parseValue has checked it
		return binary.BigEndian.AppendUint32(nil, uint32(link[0])<<16|uint32(link[1]))
	}
	return fmt.Appendf(nil, "%s", value)
}
