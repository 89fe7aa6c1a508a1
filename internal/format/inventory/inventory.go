// Package inventory holds the rules for what people find a device by: the numbers
// of its SIM and its modem, its labels, and the text of a search.
package inventory

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// The limits of labels. Lengths are in bytes.
const (
	MaxLabels     = 32
	maxLabelKey   = 128
	maxLabelValue = 255
)

var (
	// E.118 has only digits, but some operators put hex letters after the country code.
	iccidForm = regexp.MustCompile(`^\d{4}[\dA-F]{9,18}$`)
	imsiForm  = regexp.MustCompile(`^\d{6,15}$`)
	// An IMEI may lack its check digit, or have two digits of software version in its place.
	imeiForm = regexp.MustCompile(`^\d{14,16}$`)
)

// ICCID returns a SIM card's number in its stored form. An empty text stays empty.
func ICCID(text string) (string, error) {
	id, err := identifier("ICCID", text, iccidForm, "13 to 22 digits")
	if unpadded := strings.TrimRight(id, "F"); iccidForm.MatchString(unpadded) {
		return unpadded, nil
	}
	return id, err
}

// SameSIM reports whether two ICCIDs are equal but for a check digit, which some lists have and others leave out.
func SameSIM(a, b string) bool {
	if len(a) < len(b) {
		a, b = b, a
	}
	return len(a)-len(b) <= 1 && strings.HasPrefix(a, b)
}

// IMSI is ICCID for a subscription's identity.
func IMSI(text string) (string, error) { return identifier("IMSI", text, imsiForm, "6 to 15 digits") }

// IMEI is ICCID for a modem's identity.
func IMEI(text string) (string, error) { return identifier("IMEI", text, imeiForm, "14 to 16 digits") }

func identifier(name, text string, form *regexp.Regexp, want string) (string, error) {
	id := strings.Map(func(r rune) rune {
		if isSpacing(r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, text)
	if id != "" && !form.MatchString(id) {
		return "", fmt.Errorf("the %s %.40q is not %s", name, text, want)
	}
	return id, nil
}

// isSpacing reports whether a character only groups digits, or is invisible.
func isSpacing(r rune) bool { return unicode.IsSpace(r) || unicode.In(r, unicode.Pd, unicode.Cf) }

// CheckLabel says what is wrong with a label, or returns nil.
func CheckLabel(key, value string) error {
	switch {
	case key == "":
		return errors.New("a label has no key")
	case strings.Contains(key, "="):
		return fmt.Errorf(`the label key %.40q holds "="`, key)
	}
	return cmp.Or(
		checkText(fmt.Sprintf("the label key %.40q", key), key, maxLabelKey),
		checkText(fmt.Sprintf("the value of the label %.40q", key), value, maxLabelValue),
	)
}

// ParseLabels reads the labels of a filter, each written as KEY=VALUE.
func ParseLabels(written []string) (map[string]string, error) {
	labels := map[string]string{}
	for _, label := range written {
		key, value, ok := strings.Cut(label, "=")
		if !ok {
			return nil, fmt.Errorf("the label %q is not written as KEY=VALUE", label)
		}
		if earlier, twice := labels[key]; twice && earlier != value {
			return nil, fmt.Errorf("the label %q is given two values, and no device has both", key)
		}
		labels[key] = value
	}
	return labels, nil
}

func checkLabels(labels map[string]string) error {
	if len(labels) > MaxLabels {
		return fmt.Errorf("there are %d labels; %d is the most", len(labels), MaxLabels)
	}
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		if err := CheckLabel(key, labels[key]); err != nil {
			return err
		}
	}
	return nil
}

func checkText(name, text string, limit int) error {
	switch {
	case len(text) > limit:
		return fmt.Errorf("%s has %d bytes; %d is the most", name, len(text), limit)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return fmt.Errorf("%s holds a control character or is not UTF-8", name)
	}
	return nil
}

// Normalize puts a device's ICCID, IMSI and IMEI into their stored form, and checks its labels.
func Normalize(d *pb.Device) error {
	var iccid, imsi, imei error
	d.Iccid, iccid = ICCID(d.Iccid)
	d.Imsi, imsi = IMSI(d.Imsi)
	d.Imei, imei = IMEI(d.Imei)
	return cmp.Or(iccid, imsi, imei, checkLabels(d.Labels))
}
