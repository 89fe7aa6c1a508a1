package modem

import (
	"context"
	"time"
)

// Ledger is a Sink with a memory that outlasts the process. It lets a bearer
// fetch from its provider what an outage has kept from arriving.
type Ledger interface {
	// Bookmark returns what SetBookmark last stored for this bearer, or nil.
	Bookmark(ctx context.Context) ([]byte, error)
	// SetBookmark stores a few bytes that say how far the bearer has fetched.
	SetBookmark(ctx context.Context, bookmark []byte) error
	// AwaitedReports lists this bearer's messages whose final report has not come.
	AwaitedReports(ctx context.Context) ([]Awaited, error)
	// AwaitedAnswers lists this bearer's messages whose recipient has yet to answer.
	AwaitedAnswers(ctx context.Context) ([]Awaited, error)
	// Recover is Receive for a fetched message, which has a Key and may well have
	// arrived before. It reports whether the message was new.
	Recover(ctx context.Context, m Inbound, age time.Duration) (isNew bool, err error)
}

// Awaited is a message that the SMSC has accepted, and of which more is to be heard.
type Awaited struct {
	// ID is that of its Receipt. It is empty for an awaited answer.
	ID string
	// To is that of its Outbound.
	To string
	// Age is the time since it was accepted.
	Age time.Duration
}
