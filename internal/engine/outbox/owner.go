package outbox

import (
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Owners is the layer whose work the messages are. Each method runs within the
// transaction of its cause.
type Owners interface {
	// OwnerOf returns nil if nothing waits for the message.
	OwnerOf(*peer.Peer, *record.Message) Owner
	// EarlierTryFailed is Undelivered for a message that has no Owner.
	EarlierTryFailed(*peer.Peer, *record.Message, Failure)
	// Recalled says that the SMSC has removed a message, which has had no effect.
	Recalled(*peer.Peer, *record.Message)
	// Reconsider says that a message which may be a job's is about to be sent. It may withdraw the message.
	Reconsider(*store.Tx, *record.Message)
	// Present says that a number has taken an SMS.
	Present(*peer.Peer)
	// Unblocked says that BlockedUntil may have become earlier for a number.
	Unblocked(tx *store.Tx, number string)
}

// Failure is the network's word that a message will not arrive.
type Failure struct {
	Reason pb.Reason
	// Permanent is set if sending it again would fail again.
	Permanent bool
	// Uncertain is set if the network does not know what became of it.
	Uncertain bool
	// Proven is set if it cannot have had an effect: no other copy of it has left,
	// the cause is known, and the report can be about no other message.
	Proven bool
}

// Owner is the operation whose current try a message is.
type Owner interface {
	// PartsSent counts parts that the SMSC has accepted.
	PartsSent(n uint32)
	// MaybeSent counts parts that may have gone out.
	MaybeSent(n uint32)
	// Accepted says that the SMSC has all of the message.
	Accepted(reportDue bool)
	// Delivered says that all of the message is reported delivered.
	Delivered()
	// Undelivered says that the message will not arrive.
	Undelivered(Failure)
	// Note adds a step to the owner's timeline.
	Note(kind pb.StepKind, detail string)
	// Fail ends the owner.
	Fail(reason pb.Reason, detail string)
}
