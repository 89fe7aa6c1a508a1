package outbox

import (
	"fmt"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

const (
	none     = record.Stage_STAGE_UNSPECIFIED
	unsealed = record.Stage_STAGE_UNSEALED
	held     = record.Stage_STAGE_HELD
	ready    = record.Stage_STAGE_READY
	sending  = record.Stage_STAGE_SENDING
	retrying = record.Stage_STAGE_BACKOFF
	done     = record.Stage_STAGE_DONE
)

// nextStages lists the stages that a message may enter from each. Its deadline,
// or its operation's end, takes it to done from any stage but sending.
var nextStages = map[record.Stage][]record.Stage{
	none:     {unsealed, held, ready, done},          // an inbound message is done at once
	unsealed: {unsealed, held, ready, done},          // a secure session begins, or is still awaited
	held:     {held, ready, done},                    // a budget begins anew, or is changed
	ready:    {ready, held, retrying, sending, done}, // a bearer has room, unless the new day must pay first or the number is backing off
	sending:  {ready, retrying, done},                // the bearer is to blame, the message is, or the SMSC's verdict is final
	retrying: {held, ready, done},                    // its pause ends
}

// enter is the only writer of a message's stage. A forbidden move panics, which
// undoes the transaction.
func enter(tx *store.Tx, m *record.Message, stage record.Stage, due int64) {
	if !slices.Contains(nextStages[m.Stage], stage) {
		panic(fmt.Sprintf("message %d cannot go from %v to %v", m.Api.Id, m.Stage, stage))
	}
	m.Stage, m.Due = stage, due
	if stage != sending {
		m.Owner = ""
	}
	tx.Messages.Put(m)
}
