package causes

import (
	"fmt"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// SeatAdvice is the remedy for a SIM that is missing or fails.
const SeatAdvice = "check that the SIM is seated, and works in a phone"

// refusals says what the codes of +CMS ERROR mean for a message and for those
// behind it. 24.011 annex E.2 tells which causes are about the sender.
var refusals = []struct {
	codes   []int
	outcome modem.Outcome
	blame   modem.Blame
	pause   time.Duration
	remedy  string
}{
	{[]int{1, 30, 195, 196}, modem.Rejected, modem.BlameRecipient, 0, ""},
	{[]int{22, 27}, modem.Retry, modem.BlameRecipient, 0, ""},

	{[]int{8, 10, 28, 29, 50, 69, 193}, modem.Retry, modem.BlameBearer, 0, "check that the SIM is active, has credit and may send SMS"},
	{[]int{17, 38, 41, 194}, modem.Retry, modem.BlameBearer, 0, "if this lasts, check the SMSC's number and ask the operator"},
	{[]int{47, 331}, modem.Retry, modem.BlameBearer, 5 * time.Second, "check the antenna, and that the network carries SMS for this SIM"},
	{[]int{301, 302, 303}, modem.Retry, modem.BlameBearer, 30 * time.Second, "check that no other program uses the modem, or try its other AT port"},
	{[]int{310, 311, 312, 313, 315, 316, 317, 318}, modem.Retry, modem.BlameBearer, 30 * time.Second, SeatAdvice},
	{[]int{330}, modem.Retry, modem.BlameBearer, 0, "add smsc= to the modem's URL"},

	{[]int{42, 192, 314}, modem.Retry, 0, 5 * time.Second, ""},
	{[]int{21}, modem.Rejected, 0, 0, "if every message fails, check the SIM's credit and the SMSC's number"},
	{[]int{95, 96, 97, 99, 128, 129, 130, 143, 144, 145, 159, 176, 198, 199, 304, 305}, modem.Rejected, 0, 0, ""},
}

// Refusal says what became of a message that the modem answered with a code of +CMS ERROR, which err puts in words.
func Refusal(code int, err error) *modem.SendError {
	for _, r := range refusals {
		if !slices.Contains(r.codes, code) {
			continue
		}
		if r.remedy != "" {
			err = fmt.Errorf("%w; %s", err, r.remedy)
		}
		return &modem.SendError{Outcome: r.outcome, Blame: r.blame, RetryAfter: r.pause, Err: err}
	}
	// Among these are 197, 332 and 500, after which the SMSC may have the message.
	return &modem.SendError{Outcome: modem.Unknown, Err: err}
}
