package devicefile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func addLabel(d *pb.Device, key, value string) error {
	if inventory.CheckLabel(key, value) != nil { // its error would quote the key, which may be any text of a cell
		return errors.New(`must have a key of 1 to 128 bytes without "=" and a value of up to 255, without control characters`)
	}
	if _, ok := d.Labels[key]; !ok && len(d.Labels) == inventory.MaxLabels {
		return fmt.Errorf("cannot be more than %d", inventory.MaxLabels)
	}
	if d.Labels == nil {
		d.Labels = map[string]string{}
	}
	d.Labels[key] = value
	return nil
}

// setLabels reads the form that labelsText writes. It adds all labels or none.
func setLabels(d *pb.Device, text string) error {
	scratch := &pb.Device{Labels: maps.Clone(d.Labels)}
	for text = textfile.Trim(text); text != ""; {
		key, rest, found := cutLabelPart(text, "=")
		if !found {
			return errors.New("must be written as KEY=VALUE;KEY=VALUE")
		}
		var value string
		value, text, _ = cutLabelPart(rest, ";")
		if err := addLabel(scratch, key, value); err != nil {
			return err
		}
	}
	d.Labels = scratch.Labels
	return nil
}

// cutLabelPart is strings.Cut for a part that may be in quotes.
func cutLabelPart(text, separator string) (part, rest string, found bool) {
	text = textfile.Trim(text)
	if inQuotes, err := strconv.QuotedPrefix(text); err == nil && text[0] == '"' {
		rest, found = strings.CutPrefix(textfile.Trim(text[len(inQuotes):]), separator)
		if found || rest == "" {
			part, _ = strconv.Unquote(inQuotes) // QuotedPrefix has checked it
			return part, rest, found
		}
	}
	part, rest, found = strings.Cut(text, separator)
	return textfile.Trim(part), rest, found
}

// labelsText writes labels in one cell: site=north;note="a;b".
func labelsText(labels map[string]string) string {
	part := func(text string) string {
		if text != textfile.Trim(text) || strings.ContainsAny(text, `;"`) {
			return strconv.Quote(text)
		}
		return text
	}
	var each []string
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		each = append(each, part(key)+"="+part(labels[key]))
	}
	return strings.Join(each, ";")
}
