package payload

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file writes the results of Values for people.

const hidden = "(hidden)"

// label returns a value's name, with the number of its resource instance, or else its path.
func label(v *pb.ResourceValue) string {
	if path, _ := parseIDs(v.Path); len(path) == maxDepth && v.Name != "" {
		return fmt.Sprintf("%s[%d]", v.Name, path[maxDepth-1])
	}
	return cmp.Or(v.Name, v.Path)
}

// phrase returns "Battery Level: 100 %". text stands for the value.
func phrase(v *pb.ResourceValue, text string, zone *time.Location) string {
	switch {
	case v.Secret:
		text = hidden
	case v.Type == typeNone && v.Name != "":
		text += " (does not fit its type)"
	case v.Type == typeTime:
		text = inZone(text, zone)
	case text == "":
		text = `""`
	case v.Unit != "":
		text += " " + v.Unit
	}
	if v.Time != "" {
		text += " (at " + inZone(v.Time, zone) + ")"
	}
	return label(v) + ": " + text
}

func inZone(stamp string, zone *time.Location) string {
	t, err := time.Parse(time.RFC3339, stamp)
	if err != nil {
		return stamp
	}
	return t.In(zone).Format(time.RFC3339)
}

// Lines returns a line for each value, safe to print on a terminal. Where there
// are several, each begins with its path.
func Lines(values []*pb.ResourceValue, zone *time.Location) []string {
	width := 0
	for _, v := range values {
		width = max(width, len(v.Path))
	}
	var lines []string
	for _, v := range values {
		line := phrase(v, v.Text, zone)
		if len(values) > 1 {
			line = fmt.Sprintf("%-*s  %s", width, v.Path, strings.TrimPrefix(line, v.Path+": "))
		}
		lines = append(lines, Escape(line))
	}
	return lines
}

// Line returns all values on one line.
func Line(values []*pb.ResourceValue, zone *time.Location) string {
	var phrases []string
	for _, v := range values {
		phrases = append(phrases, phrase(v, quoted(v, v.Text), zone))
	}
	return strings.Join(phrases, "; ")
}

var plainWords = regexp.MustCompile(`^[\pL\pN+-][\pL\pN .+/_-]*$`)

// quoted keeps a device's text from passing for the rest of a line.
func quoted(v *pb.ResourceValue, text string) string {
	if (v.Type == typeString || v.Type == typeCorelnk) && !plainWords.MatchString(text) {
		return strconv.Quote(text)
	}
	return text
}

// Summary returns a short line for a timeline or a page, with times in UTC. It
// leaves out bytes and values of no known type, since those might be keys.
func Summary(values []*pb.ResourceValue) string {
	const shownValues, shownCharacters = 6, 60
	var phrases []string
	for _, v := range values {
		if v.Name == "" || v.Secret || v.Type == typeOpaque || v.Type == typeNone || len(phrases) == shownValues {
			continue
		}
		text := v.Text
		if characters := []rune(text); len(characters) > shownCharacters {
			text = string(characters[:shownCharacters]) + "..."
		}
		phrases = append(phrases, phrase(v, quoted(v, text), time.UTC))
	}
	if rest := len(values) - len(phrases); rest > 0 && len(phrases) > 0 {
		phrases = append(phrases, fmt.Sprintf("and %d more", rest))
	}
	return strings.Join(phrases, "; ")
}

// Cell returns a response for a cell of a table. One value stands alone, so that
// a spreadsheet can count with it. A body without values is given as text or in hex.
func Cell(m *pb.CoapMessage) string {
	switch values := m.GetValues(); {
	case len(values) > 1:
		return Line(values, time.UTC)
	case len(values) == 1 && values[0].Secret:
		return hidden
	case len(values) == 1:
		return values[0].Text
	case printable(m.GetPayload()) && m.GetContentFormat() != formatOpaque:
		return string(m.GetPayload())
	}
	return hex.EncodeToString(m.Payload)
}
