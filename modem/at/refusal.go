package at

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/at/internal/dialogue"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// classify says what became of a message whose PDU got err for an answer.
func classify(err error) *modem.SendError { return causes.Refusal(dialogue.Code(err), err) }

// unprompted is classify for an error in place of the prompt. The modem has not
// seen the message, so it has neither sent nor judged it.
func unprompted(err error) *modem.SendError {
	if fatal(err) {
		return failure(modem.Retry, err)
	}
	if e := classify(err); e.Outcome == modem.Retry && e.Blame != modem.BlameRecipient {
		return e
	}
	err = fmt.Errorf("the modem does not ask for the message: %w; try its other AT port, or prompt=false if it never gives a prompt", err)
	return &modem.SendError{Outcome: modem.Retry, Blame: modem.BlameBearer, Err: err}
}
