package devicefile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

var (
	scientific = regexp.MustCompile(`^[+-]?\d(?:[.,]\d+[eE]\+?|[eE]\+)\d{1,3}$`)
	decimal    = regexp.MustCompile(`^(\+?\d{6,})[.,]00?$`)
	grouped    = regexp.MustCompile(`^(\+?\d{1,3}(?:[,.'’\s\x{A0}\x{202F}]\d{3}){2,})([.,]00?)?$`)
	numberURI  = regexp.MustCompile(`(?i)^(tel:|sms:|=)\s*`)
)

const roundedAdvice = "a spreadsheet has turned it into scientific notation, which loses digits; format the column as text and enter it again"

// notRounded refuses a long number whose last digits a spreadsheet has dropped.
func notRounded(v string) error {
	if scientific.MatchString(v) {
		return fmt.Errorf("is %s: %s", v, roundedAdvice)
	}
	return nil
}

// unformatted removes what a spreadsheet adds to a whole number: "15,105,550,101.00".
func unformatted(v string) string {
	if onlyDigits(v) == strings.TrimPrefix(v, "+") {
		return v
	}
	if m := grouped.FindStringSubmatch(v); m != nil {
		return v[:strings.IndexFunc(v, unicode.IsDigit)] + onlyDigits(m[1])
	}
	return decimal.ReplaceAllString(v, "$1")
}

// maxDialled is the most digits of a phone number with a prefix such as 011 before its 15.
const maxDialled = 18

func setNumber(d *pb.Device, v string) error {
	v = strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, width.Fold.String(v))
	if inner, ok := inApostrophes(v); ok {
		v = inner
	}
	v = unformatted(numberURI.ReplaceAllString(v, ""))
	if err := notRounded(v); err != nil {
		return err
	}
	// The gateway would quote it in its refusal, and it may be a key in the wrong column.
	switch all := onlyDigits(v); {
	case len(all) >= maxDialled && len(all) <= 22 && strings.HasPrefix(all, "89"):
		return fmt.Errorf("has %d digits, and seems to be an ICCID and not a phone number", len(all))
	case all == "", len(all) > maxDialled, strings.ContainsFunc(v, unicode.IsLetter):
		return errors.New("is not a phone number")
	}
	d.Number = v
	return nil
}

// digits sets an ICCID, an IMSI or an IMEI. Its error does not quote the value, which may be a PUK in the wrong column.
func digits(into *string, v string, stored func(string) (string, error), count string) error {
	if scientific.MatchString(v) {
		return errors.New("is incomplete: " + roundedAdvice)
	}
	id, err := stored(unformatted(strings.Trim(v, "'")))
	if err != nil {
		return fmt.Errorf("must be %s digits", count)
	}
	*into = id
	return nil
}
