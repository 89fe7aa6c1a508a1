package modem

import (
	"errors"
	"time"
)

// Outcome says what became of a message whose Send failed.
type Outcome uint8

// The outcomes.
const (
	// Unknown means that the message may have gone out.
	Unknown Outcome = iota
	// Retry means that it did not go out, and that a later try may succeed.
	Retry
	// Rejected means that it did not go out, and never will.
	Rejected
)

// Blame says what a refusal is about, where its code tells.
type Blame uint8

// The blames. The zero value means the message itself, or that the code does not tell.
const (
	// BlameRecipient means that other numbers may still be served, as when the
	// SMSC's queue for one number is full.
	BlameRecipient Blame = iota + 1
	// BlameBearer means that the link or the account would refuse any message:
	// it has no credit, is barred, has a wrong sender, or meets a system error.
	// Its Outcome is Retry.
	BlameBearer
)

// ErrNotServed is wrapped by a Rejected SendError if the bearer cannot reach the
// recipient at all, as when the number is not in its account. Another bearer may.
var ErrNotServed = errors.New("the number is not in the account")

// SendError is the error of Bearer.Send.
type SendError struct {
	Outcome Outcome
	// RetryAfter, with Retry, asks for a pause of the whole bearer: it is
	// throttled, and this message is not to blame.
	RetryAfter time.Duration
	// Err gives the cause in words.
	Err error
	// Blame says who else would be refused.
	Blame Blame
}

func (e *SendError) Error() string { return e.Err.Error() }

func (e *SendError) Unwrap() error { return e.Err }

// OutcomeOf returns the outcome that err carries, and Unknown if it has none.
func OutcomeOf(err error) Outcome {
	if e, ok := errors.AsType[*SendError](err); ok {
		return e.Outcome
	}
	return Unknown
}
