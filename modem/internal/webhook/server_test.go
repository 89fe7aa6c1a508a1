package webhook

import (
	"encoding/json"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"testing"
	"unicode/utf8"
)

// checkFields wants the same values from a query, a form and a JSON object.
func checkFields(t *testing.T, name, value string) {
	want := url.Values{name: {value}}
	calls := [][3]string{{want.Encode(), "", ""}, {"other=1", "form", want.Encode()}}
	if object, _ := json.Marshal(map[string]string{name: value}); utf8.ValidString(name) && utf8.ValidString(value) {
		calls = append(calls, [3]string{"", "json", string(object)})
	}
	for _, c := range calls {
		if got, err := fields(c[0], c[1] == "json", []byte(c[2])); err != nil || !maps.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("%q gave %q, %v", c, got, err)
		}
	}
	if got, err := fields("", true, []byte(value)); value != "" && err == nil && !json.Valid([]byte(value)) {
		t.Fatalf("%q passed for JSON: %q", value, got)
	}
}

func TestRandomFieldsSurviveEachForm(t *testing.T) {
	characters := []rune("a1 +&=;%\"\\\n\x00€😀")
	random := rand.New(rand.NewPCG(1, 2))
	text := func() (s string) {
		for range random.IntN(9) {
			s += string(characters[random.IntN(len(characters))])
		}
		return s
	}
	for range 1000 {
		checkFields(t, text(), text())
	}
}

func FuzzFields(f *testing.F) {
	f.Add("text", `{"concat":true,"concat-ref":7}`)
	f.Fuzz(checkFields)
}
