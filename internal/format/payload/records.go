package payload

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"
)

// This file reads the formats that are lists of records: SenML, and LwM2M 1.0's JSON.

type senMLRecord struct {
	BaseName *string `json:"bn" cbor:"-2,keyasint"`
	BaseTime *number `json:"bt" cbor:"-3,keyasint"`
	BaseUnit *string `json:"bu" cbor:"-4,keyasint"`
	Name     string  `json:"n" cbor:"0,keyasint"`
	Unit     string  `json:"u" cbor:"1,keyasint"`
	Time     number  `json:"t" cbor:"6,keyasint"`

	Number  *number     `json:"v" cbor:"2,keyasint"`
	String  *string     `json:"vs" cbor:"3,keyasint"`
	Boolean *bool       `json:"vb" cbor:"4,keyasint"`
	Opaque  *opaque     `json:"vd" cbor:"8,keyasint"`
	Link    *objectLink `json:"vlo" cbor:"vlo"`

	// LwM2M uses neither of these, and without them the values would be wrong.
	BaseValue *number `json:"bv" cbor:"-5,keyasint"`
	Sum       *number `json:"s" cbor:"5,keyasint"`
}

func (n *number) UnmarshalJSON(text []byte) error {
	if !numberForm.Match(text) {
		return errors.New("not a number")
	}
	*n = number(text)
	return nil
}

// UnmarshalJSON also takes the padding and the alphabet of plain Base64, which some clients write.
func (o *opaque) UnmarshalJSON(quoted []byte) error {
	var text string
	err := json.Unmarshal(quoted, &text)
	if err == nil {
		*o, err = base64.RawURLEncoding.DecodeString(toBase64URL.Replace(text))
	}
	return err
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")

// unmarshalJSON refuses what encoding/json would turn into U+FFFD.
func unmarshalJSON(body []byte, into any) error {
	if !utf8.Valid(body) {
		return errors.New("not UTF-8")
	}
	return json.Unmarshal(body, into)
}

// senMLEntries resolves the records as in RFC 8428 §4.6.
func senMLEntries(format uint32, body []byte) (all []entry, ok bool) {
	unmarshal := cbor.Unmarshal
	if format == formatSenMLJSON {
		unmarshal = unmarshalJSON
	}
	var records []senMLRecord
	if unmarshal(body, &records) != nil {
		return nil, false
	}
	baseName, baseUnit, baseTime := new(string), new(string), new(number)
	for _, r := range records {
		baseName = cmp.Or(r.BaseName, baseName)
		baseUnit = cmp.Or(r.BaseUnit, baseUnit)
		baseTime = cmp.Or(r.BaseTime, baseTime)
		values := given(nil, r.Number)
		values = given(values, r.String)
		values = given(values, r.Boolean)
		values = given(values, (*[]byte)(r.Opaque))
		values = given(values, r.Link)
		if len(values) > 1 || r.BaseValue != nil || r.Sum != nil {
			return nil, false
		}
		if len(values) == 0 {
			continue
		}
		path, ok := parseIDs(*baseName + r.Name)
		if !ok {
			return nil, false
		}
		all = append(all, entry{path: path, value: values[0], unit: cmp.Or(r.Unit, *baseUnit), time: recordTime(*baseTime, r.Time)})
	}
	return all, true
}

// given adds a record's value, if it has that one.
func given[T any](values []any, value *T) []any {
	if value == nil {
		return values
	}
	return append(values, *value)
}

// recordTime returns a time as the API writes it. One below 2^28 is relative (RFC 8428 §4.5.3).
func recordTime(base, offset number) string {
	var seconds float64
	for _, n := range []number{base, offset} {
		f, _ := strconv.ParseFloat(string(n), 64) // an absent one is 0
		seconds += f
	}
	switch {
	case seconds == 0:
		return ""
	case seconds >= 1<<28 && seconds <= lastTime:
		return time.UnixMilli(int64(math.Round(seconds * 1000))).UTC().Format(time.RFC3339Nano)
	}
	return formatFloat(seconds, 64) + "s"
}

type jsonBody struct {
	BaseName string `json:"bn"`
	BaseTime number `json:"bt"`
	Records  []struct {
		Name    string      `json:"n"`
		Time    number      `json:"t"`
		Number  *number     `json:"v"`
		String  *jsonString `json:"sv"`
		Boolean *bool       `json:"bv"`
		Link    *objectLink `json:"ov"`
	} `json:"e"`
}

// jsonEntries reads LwM2M JSON, whose names start at the request's path unless there is a base name.
func jsonEntries(base ids, body []byte) (all []entry, ok bool) {
	var b jsonBody
	if unmarshalJSON(body, &b) != nil {
		return nil, false
	}
	for _, r := range b.Records {
		values := given(nil, r.Number)
		values = given(values, r.String)
		values = given(values, r.Boolean)
		values = given(values, r.Link)
		path, ok := parseIDs(b.BaseName + r.Name)
		isWhole := strings.HasPrefix(r.Name, "/") && len(path) >= resourceDepth
		if b.BaseName == "" && !isWhole {
			path, ok = parseIDs(base.String() + "/" + r.Name)
		}
		if !ok || len(values) != 1 {
			return nil, false
		}
		all = append(all, entry{path: path, value: values[0], time: recordTime(b.BaseTime, r.Time)})
	}
	return all, true
}
