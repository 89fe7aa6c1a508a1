package money

import (
	"math/big"
	"testing"
)

func TestPricesAreReadExactly(t *testing.T) {
	for text, want := range map[string]string{
		"0": "0.00", "7": "7.00", "0.1": "0.10", "0.0075": "0.0075", "0.06280000": "0.0628", "9999.999999": "9999.999999", "0.000001": "0.000001",
	} {
		if amount, err := ParsePrice(text); err != nil || Format(amount) != want {
			t.Errorf("%s gives %s, %v", text, Format(amount), err)
		}
	}
	for _, text := range []string{"", "-1", "0,05", "1e3", "0.0000001", "10000", "0.05EUR", "$1", "NaN", "1.", "1\n"} {
		if _, err := ParsePrice(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func FuzzPrice(f *testing.F) {
	f.Add("0.0075")
	f.Add("0012.500000000")
	f.Fuzz(func(t *testing.T, text string) {
		amount, err := ParsePrice(text)
		if err != nil {
			return
		}
		for _, written := range []string{text, Format(amount)} {
			if exact, ok := new(big.Rat).SetString(written); !ok || exact.Cmp(big.NewRat(amount, 1e6)) != 0 {
				t.Errorf("%q is not %d millionths", written, amount)
			}
		}
	})
}
