// Package money reads and writes exact amounts. An amount is a whole number of
// millionths of a currency's unit, so sums need no rounding.
package money

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const decimals = 6

// A price below 10,000 lets an int64 hold the cost of 900 million SMS.
var priceForm = regexp.MustCompile(`^(\d{1,4})(?:\.(\d{1,6})0*)?$`)

// ParsePrice reads the price of one SMS.
func ParsePrice(text string) (int64, error) {
	parts := priceForm.FindStringSubmatch(text)
	if parts == nil {
		return 0, errors.New("must be a plain number below 10000 with a point and up to 6 decimals, such as 0.0075; the currency goes in currency=")
	}
	return strconv.ParseInt(parts[1]+parts[2]+strings.Repeat("0", decimals-len(parts[2])), 10, 64)
}

var currencyForm = regexp.MustCompile(`^[A-Za-z]{3}$`)

// ParseCurrency reads a code in the form of ISO 4217, in any case.
func ParseCurrency(text string) (string, error) {
	if !currencyForm.MatchString(text) {
		return "", errors.New("must be three letters, such as EUR")
	}
	return strings.ToUpper(text), nil
}

// Format writes an amount from 0 up with two decimals, or as many more as it needs.
func Format(amount int64) string {
	digits := fmt.Sprintf("%0*d", decimals+1, amount)
	point := len(digits) - decimals
	return digits[:point] + "." + digits[point:point+2] + strings.TrimRight(digits[point+2:], "0")
}
