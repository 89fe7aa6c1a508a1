package inventory

import (
	"cmp"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxSearch has room for the longest label.
const maxSearch = 512

// CheckFilter says what is wrong with a filter, which may be nil, or returns nil.
func CheckFilter(f *pb.DeviceFilter) error {
	for _, health := range f.GetHealth() {
		if _, known := pb.Health_name[int32(health)]; !known || health == pb.Health_HEALTH_UNSPECIFIED {
			return fmt.Errorf("health %d is not known", health)
		}
	}
	return cmp.Or(checkLabels(f.GetLabels()), checkText("the search text", strings.TrimSpace(f.GetSearch()), maxSearch))
}

// plainI joins the four Turkish forms of i, which Unicode's folding keeps apart.
var plainI = strings.NewReplacer("i\u0307", "i", "\u0131", "i")

// Fold returns a text without the differences that a search ignores: those of case, and
// those between Unicode's ways to write one letter. The store keeps texts in this form.
func Fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	return norm.NFKC.String(plainI.Replace(cases.Fold().String(norm.NFKD.String(text))))
}

// Spellings returns the folded texts that a search looks for: what was typed and, if
// that is a number with blanks or dashes, the number as it is stored.
func Spellings(search string) []string {
	typed := Fold(strings.TrimSpace(search))
	if typed == "" {
		return nil
	}
	number := storedNumber(typed)
	if iccid, err := ICCID(typed); number == "" && err == nil {
		number = strings.ToLower(iccid)
	}
	if number != "" && number != typed {
		return []string{typed, number}
	}
	return []string{typed}
}

const (
	// punctuatedDigits is the fewest digits of a number that has no blank. "1-2" is more likely part of a name.
	punctuatedDigits = 6
	// dialledDigits is the fewest digits of a number whose leading zeros are taken for a dialling prefix.
	dialledDigits = 9
)

// storedNumber returns a typed number without its punctuation, or "" if the text is no number.
func storedNumber(typed string) string {
	number := strings.Map(func(r rune) rune {
		if isSpacing(r) || strings.ContainsRune("()./", r) {
			return -1
		}
		return r
	}, strings.Replace(typed, "(0)", "", 1))
	digits := strings.TrimPrefix(number, "+")
	switch {
	case digits == "" || strings.Trim(digits, "0123456789") != "":
		return ""
	case len(digits) < punctuatedDigits && !strings.ContainsAny(typed, " +"):
		return ""
	case len(strings.TrimLeft(number, "0")) >= dialledDigits:
		return strings.TrimLeft(number, "0")
	}
	return number
}
