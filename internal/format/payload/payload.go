// Package payload shows the body of a CoAP message to a person, in text that is
// safe to print on a terminal whatever a device sent. It reads the values of LwM2M
// resources in every content format, and encodes those that a person types.
package payload

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/fxamacker/cbor/v2"
)

// Content formats, as IANA numbers them.
const (
	formatText      = 0
	formatLink      = 40
	formatOpaque    = 42
	formatJSON      = 50
	formatCBOR      = 60
	formatSenMLJSON = 110
	formatSenMLCBOR = 112
	formatTLV       = 11542
	formatLwM2MJSON = 11543
	formatLwM2MCBOR = 11544
)

// Format returns a body in readable form, on one line or several. contentFormat
// is -1 if unknown. A body that is not what its format says is shown as text if
// it is printable, else in hex.
func Format(contentFormat int, body []byte) string {
	switch contentFormat {
	case formatText:
		return Escape(string(body))
	case formatOpaque:
		return hex.EncodeToString(body)
	case formatLink:
		return strings.ReplaceAll(Escape(string(body)), ",<", ",\n<")
	case formatJSON, formatSenMLJSON, formatLwM2MJSON:
		var b bytes.Buffer
		if json.Compact(&b, body) == nil {
			return Escape(b.String())
		}
	case formatCBOR, formatSenMLCBOR, formatLwM2MCBOR:
		// The library bounds the depth, at 32.
		if s, err := cbor.Diagnose(body); err == nil {
			if contentFormat == formatSenMLCBOR {
				s = nameLabels(s)
			}
			return Escape(s)
		}
	case formatTLV:
		if lines, ok := tlv(body, 0); ok {
			return strings.Join(lines, "\n")
		}
	}
	if printable(body) {
		return Escape(string(body))
	}
	return hex.EncodeToString(body)
}

// Escape returns text on one line, with Go's escapes for control characters,
// direction overrides and invalid UTF-8.
func Escape(text string) string {
	var b strings.Builder
	for text != "" {
		r, n := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(text[:n])
		} else {
			q := strconv.Quote(text[:n])
			b.WriteString(q[1 : len(q)-1])
		}
		text = text[n:]
	}
	return b.String()
}

func printable(b []byte) bool {
	return utf8.Valid(b) && !bytes.ContainsFunc(b, func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.IsSpace(r) })
}
