package settings

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nyaruka/phonenumbers"
)

// Warnings tells of settings that are valid, but unlikely to be meant. They must be as they were written, not normalized.
func (s *Settings) Warnings() (warnings []string) {
	for _, entry := range s.Allow {
		prefix, err := Prefix(entry)
		if err != nil || strings.HasSuffix(entry, "*") {
			continue
		}
		// Digits without a + are a short code, unless they are also given as a prefix.
		if isShort(prefix) && (prefix[0] == '+' || slices.Contains(s.Destinations, entry)) {
			warnings = append(warnings, fmt.Sprintf(
				"allow: %s is no whole phone number, and admits only a sender of exactly these digits; for all numbers that start so, write %[1]s*", entry))
		}
	}
	return warnings
}

// isShort reports whether international digits look like only the start of a number.
func isShort(digits string) bool {
	// Plans lack the ranges for machines, but those have more digits than this.
	const longest = 10
	digits = strings.TrimPrefix(digits, "+")
	number, err := phonenumbers.Parse("+"+digits, "")
	if err != nil {
		return len(digits) <= longest
	}
	return !phonenumbers.IsValidNumber(number) && (len(digits) <= longest || phonenumbers.IsPossibleNumberWithReason(number) == phonenumbers.TOO_SHORT)
}
