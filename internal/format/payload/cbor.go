package payload

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"
)

// RFC 8428 §6, table 4.
var senMLLabels = map[string]string{
	"-1": "bver", "-2": "bn", "-3": "bt", "-4": "bu", "-5": "bv", "-6": "bs",
	"0": "n", "1": "u", "2": "v", "3": "vs", "4": "vb", "5": "s", "6": "t", "7": "ut", "8": "vd",
}

// Strings are matched too, so that nothing inside one is taken for a label.
var stringOrLabel = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|-?\d+: `)

// nameLabels puts SenML's names for its integer labels in CBOR diagnostic notation.
func nameLabels(diagnostic string) string {
	return stringOrLabel.ReplaceAllStringFunc(diagnostic, func(s string) string {
		if name, ok := senMLLabels[strings.TrimSuffix(s, ": ")]; ok {
			return `"` + name + `": `
		}
		return s
	})
}

// From RFC 8949 §3.
const (
	cborMap        = 5
	cborIndefinite = 31
	cborDouble     = 0xFB
	cborEpochTag   = 1
	cborDecimalTag = 4
)

// cborValue reads one item that is no container.
func cborValue(item []byte) (value any, ok bool) {
	if cbor.Unmarshal(item, &value) != nil {
		return nil, false
	}
	switch v := value.(type) {
	case bool, string, []byte:
		return v, true
	case int64, uint64:
		return number(fmt.Sprint(v)), true
	case float64:
		if item[0] == cborDouble {
			return number(formatFloat(v, 64)), true
		}
		return number(formatFloat(v, 32)), true
	case time.Time:
		return number(fmt.Sprint(v.Unix())), true
	case cbor.Tag:
		var fraction struct {
			_        struct{} `cbor:",toarray"`
			Exponent int16
			Mantissa big.Int
		}
		if v.Number == cborDecimalTag && len(item) < 32 && cbor.Unmarshal(item, &fraction) == nil {
			return number(fmt.Sprintf("%ve%d", &fraction.Mantissa, fraction.Exponent)), true
		}
	}
	return nil, false
}

func (n *number) UnmarshalCBOR(item []byte) error {
	value, _ := cborValue(item)
	read, ok := value.(number)
	if !ok {
		return errors.New("not a number")
	}
	*n = read
	return nil
}

// cborEntries reads the item of LwM2M CBOR that stands under a path. A key is an id or
// an array of ids, which no Go map takes, so the maps are walked here.
func cborEntries(path ids, b []byte) (all []entry, rest []byte, ok bool) {
	var item cbor.RawMessage
	rest, err := cbor.UnmarshalFirst(b, &item)
	if err != nil {
		return nil, nil, false
	}
	if item[0]>>5 != cborMap {
		value, ok := cborValue(item)
		return []entry{{path: path, value: value}}, rest, ok
	}
	for pairs := mapContent(item); len(pairs) > 0; {
		var key ids
		key, pairs, ok = cborKey(pairs)
		if !ok || len(path)+len(key) > maxDepth {
			return nil, nil, false
		}
		var inner []entry
		inner, pairs, ok = cborEntries(slices.Concat(path, key), pairs)
		if !ok {
			return nil, nil, false
		}
		all = append(all, inner...)
	}
	return all, rest, true
}

// mapContent returns the keys and values of a well-formed map.
func mapContent(item []byte) []byte {
	switch size := item[0] & 0x1F; {
	case size == cborIndefinite:
		return item[1 : len(item)-1]
	case size >= 24:
		return item[1+1<<(size-24):]
	}
	return item[1:]
}

func cborKey(b []byte) (key ids, rest []byte, ok bool) {
	var item any
	rest, err := cbor.UnmarshalFirst(b, &item)
	list, isList := item.([]any)
	if !isList {
		list = []any{item}
	}
	for _, element := range list {
		id, isUnsigned := element.(uint64)
		if !isUnsigned || id > 0xFFFF {
			return nil, nil, false
		}
		key = append(key, uint16(id))
	}
	return key, rest, err == nil && len(key) > 0
}
