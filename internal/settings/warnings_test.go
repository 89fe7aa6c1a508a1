package settings

import (
	"strings"
	"testing"
)

func TestPrefixWithoutAStarIsWarnedOf(t *testing.T) {
	for entry, warns := range map[string]bool{
		"+1510555": true, "+1 510 555 0": true, "+1510555010": true, "+49": true, "004917": true, "+4917212": true, "+447700900": true, "4791": true,
		"+1510555*": false, "*": false, "4000": false, "Vodafone": false, "+15105550101": false, "+447700900108": false, "+4791234567": false, "+47580000000001": false,
	} {
		warnings := (&Settings{Allow: []string{entry}, Destinations: []string{"4791"}}).Warnings()
		if got := len(warnings) == 1 && strings.HasSuffix(warnings[0], "write "+entry+"*"); got != warns {
			t.Errorf("%s gives %q", entry, warnings)
		}
	}
}
