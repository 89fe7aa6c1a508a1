package inventory

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestIdentifiersAreReadAsPortalsPrintThem(t *testing.T) {
	for _, c := range []struct {
		read        func(string) (string, error)
		given, want string
	}{
		{ICCID, "8949 0200 0012 3456 789", "8949020000123456789"},
		{ICCID, "8949020000123456789f", "8949020000123456789"},
		{ICCID, "\u202a89490200-0012-3456-7890\u202c", "89490200001234567890"},
		{ICCID, "898600a20917f6001234", "898600A20917F6001234"},
		{ICCID, " ", ""},
		{IMSI, "262\u00a001 1234567890", "262011234567890"},
		{IMEI, "49-015420-323751-8", "490154203237518"},
	} {
		if got, err := c.read(c.given); got != c.want || err != nil {
			t.Errorf("%q gives %q, %v; want %q", c.given, got, err, c.want)
		}
	}
}

func TestBadIdentifiersAndLabelsAreNamed(t *testing.T) {
	many := map[string]string{}
	for i := range MaxLabels + 1 {
		many[fmt.Sprint(i)] = ""
	}
	for want, d := range map[string]*pb.Device{
		`the ICCID "8.94902E+18" is not`: {Iccid: "8.94902E+18"},
		"the IMSI":                       {Imsi: "2620112345678901"},
		"the IMEI":                       {Imei: "n/a"},
		"a label has no key":             {Labels: map[string]string{"": "x"}},
		`holds "="`:                      {Labels: map[string]string{"a=b": "x"}},
		"has 129 bytes":                  {Labels: map[string]string{strings.Repeat("k", 129): "x"}},
		`label "site" has 256 bytes`:     {Labels: map[string]string{"site": strings.Repeat("é", 128)}},
		"control character":              {Labels: map[string]string{"site": "a\nb=c"}},
		"there are 33 labels":            {Labels: many},
	} {
		if err := Normalize(d); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEveryPartOfATextIsFoundInAnyCase(t *testing.T) {
	letters, random := []rune("aZ09 -%_ßäÖéÑΣσςΩЖяİıIiǅ水"), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		text := make([]rune, 1+random.IntN(8))
		for i := range text {
			text[i] = letters[random.IntN(len(letters))]
		}
		part := string(text[random.IntN(len(text)):])
		for _, typed := range []string{strings.Map(unicode.ToUpper, part), strings.Map(unicode.ToLower, part)} {
			if !strings.Contains(Fold(string(text)), Fold(typed)) {
				t.Fatalf("%q is not found in %q", typed, string(text))
			}
		}
	}
}

func FuzzIdentifierAndSearch(f *testing.F) {
	f.Add("8949 0200 0012 3456 789F")
	f.Add("+49 (0) 170/555-01")
	f.Fuzz(func(t *testing.T, text string) {
		for _, read := range []func(string) (string, error){ICCID, IMSI, IMEI} {
			stored, _ := read(text)
			if again, err := read(stored); again != stored || err != nil {
				t.Fatalf("%q is stored as %q, and that as %q: %v", text, stored, again, err)
			}
		}
		if CheckFilter(&pb.DeviceFilter{Search: text}) != nil {
			return
		}
		for _, spelling := range Spellings(text) {
			if spelling == "" || strings.Contains(spelling, "\n") {
				t.Fatalf("%q is looked for as %q", text, spelling)
			}
		}
	})
}
