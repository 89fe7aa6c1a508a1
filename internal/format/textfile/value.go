package textfile

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Trim removes white space, and characters of no width, from both ends of s.
func Trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// Fold reduces a name to its letters and digits in lower case, so that
// "Server Instance", "server-instance" and "server_instance" are equal.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// Bool reads a yes or a no.
func Bool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "y", "on", "1":
		return true, nil
	case "false", "no", "n", "off", "0":
		return false, nil
	}
	return false, errors.New("must be true or false")
}

var wholeNumber = regexp.MustCompile(`^-?(\d+(_\d{3})*([.,]00?)?|\d[eE]\+?\d+)$`)

// Int reads a whole number in base 10, also as a spreadsheet writes it: "3.0"
// or "1E+05". "100.000" is refused, since it is either a hundred or a hundred thousand.
func Int(s string) (int, error) {
	if !wholeNumber.MatchString(s) {
		return 0, errors.New("must be a whole number, in digits alone")
	}
	n, err := strconv.ParseFloat(strings.NewReplacer("_", "", ",", ".").Replace(s), 64)
	if err != nil || math.Abs(n) > math.MaxInt32 {
		return 0, errors.New("is too large")
	}
	return int(n), nil
}

var days = regexp.MustCompile(`^(\d{1,4}(?:\.\d+)?)d`)

// Duration reads a length of time that is not negative, in Go's form with days
// added: "90s", "5m", "1d12h".
func Duration(s string) (time.Duration, error) {
	s = strings.NewReplacer(" ", "", "min", "m", "sec", "s").Replace(strings.ToLower(s))
	if m := days.FindStringSubmatch(s); m != nil {
		n, _ := strconv.ParseFloat(m[1], 64) // the pattern admits only numbers
		s = strconv.FormatFloat(24*n, 'f', -1, 64) + "h" + s[len(m[0]):]
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, errors.New("must be a time with its unit, such as 90s, 5m, 12h or 7d")
	}
	return d, nil
}

// FormatDuration writes d in the shortest form that Duration reads back.
func FormatDuration(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d > day && d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d > 0 && d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d > 0 && d%time.Minute == 0:
		return strings.TrimSuffix(d.String(), "0s")
	}
	return d.String()
}

// Plural writes a count with its noun: "1 trigger", "2 triggers", "2 tries".
func Plural[N ~int | ~int32 | ~int64 | ~uint32 | ~uint64](n N, noun string) string {
	stem, endsInY := strings.CutSuffix(noun, "ry")
	switch {
	case n == 1:
		return "1 " + noun
	case endsInY:
		return fmt.Sprintf("%d %sries", n, stem)
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Hex reads bytes in hexadecimal, with or without "0x", spaces, colons and dashes.
func Hex(s string) ([]byte, error) {
	digits := strings.NewReplacer("0x", "", ":", "", "-", "").Replace(strings.ToLower(strings.Join(strings.Fields(s), "")))
	data, err := hex.DecodeString(digits)
	switch {
	case errors.Is(err, hex.ErrLength):
		return nil, fmt.Errorf("has an odd number of hex digits (%d); is a leading zero lost?", len(digits))
	case err != nil:
		return nil, errors.New("must be hexadecimal: the digits 0-9 and a-f")
	}
	return data, nil
}

// Suggest returns the name that word is most likely a misspelling of, or "".
func Suggest(word string, names []string) string {
	word = Fold(word)
	best, least := "", 1+min(max(len(word)/4, 1), 3)
	for _, name := range names {
		if folded := Fold(name); len(word) < len(folded)+least {
			if d := distance(word, folded); d < least {
				best, least = name, d
			}
		}
	}
	return best
}

// distance counts the insertions, deletions, changes and swaps of neighbours
// that turn a into b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}
