package webhook

import (
	"encoding/base64"
	"net/url"
	"strings"
	"testing"
	"time"
)

// The values are those of the providers' own SDK tests.
func TestSignaturesMatchTheSDKs(t *testing.T) {
	vonage := url.Values{
		"message-timestamp": {"2013-11-21 15:27:30"}, "messageId": {"020000001B0FE827"}, "msisdn": {"14843472194"},
		"text": {"Test again"}, "timestamp": {"1385047698"}, "to": {"13239877404"}, "type": {"text"}, "sig": {"left out"},
	}
	twilio := url.Values{
		"CallSid": {"CA1234567890ABCDE"}, "Caller": {"+14158675309"}, "From": {"+14158675309"}, "Digits": {"1234"},
		"Reason": {"Participant"}, "ReasonConferenceEnded": {"test"}, "To": {"+18005551212"},
	}
	for want, got := range map[string]string{
		"d2e7b1dc968737c5998ad624e02f90b7":                                 VonageSignature("md5hash", "my_secret_key_for_testing", vonage),
		"ddb8397c2b90aac7f3882d306475c9a5058c92322eef43c92b298b6e0fc0d330": VonageSignature("sha256", "my_secret_key_for_testing", vonage),
		"vOEb5UThFn24KEfnOFLQY2AE5FY=":                                     TwilioSignature("12345", "https://mycompany.com/myapp.php?foo=1&bar=2", twilio),
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// The token and its key are those of RFC 7515 appendix A.1.
func TestJWTIsTakenOnlyUnderItsKeyAndInItsTime(t *testing.T) {
	const (
		claims = "eyJpc3MiOiJqb2UiLA0KICJleHAiOjEzMDA4MTkzODAsDQogImh0dHA6Ly9leGFtcGxlLmNvbS9pc19yb290Ijp0cnVlfQ"
		token  = "eyJ0eXAiOiJKV1QiLA0KICJhbGciOiJIUzI1NiJ9." + claims + ".dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
	)
	key, _ := base64.RawURLEncoding.DecodeString("AyM1SysPpbyDfgZld3umj1qzKObwVMkoqQ-EstJQLr_T-1qS0gZH75aKtMN3Yj0iPS4hcgUuTwjAzZr1Z9CAow")
	inTime := time.Unix(1300819000, 0)
	if !VerifyJWT(token, string(key), inTime) {
		t.Error("the RFC's token is refused")
	}
	for what, taken := range map[string]bool{
		"another key":    VerifyJWT(token, "other", inTime),
		"an old token":   VerifyJWT(token, string(key), inTime.Add(time.Hour)),
		"no token":       VerifyJWT("", string(key), inTime),
		"no signature":   VerifyJWT("eyJhbGciOiJub25lIn0."+claims+".", string(key), inTime),
		"changed claims": VerifyJWT(strings.Replace(token, claims, "e30", 1), string(key), inTime),
	} {
		if taken {
			t.Errorf("%s is taken", what)
		}
	}
}
