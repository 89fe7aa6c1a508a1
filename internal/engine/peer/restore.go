package peer

import (
	"math/rand/v2"

	"github.com/lwm2msms/lwm2m-sms/codec/pfod"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// JumpCounters moves each number's counters away from those in a restored backup,
// under which a device would take a new message for a repeat. They are short and
// wrap round, so they jump by chance: a second restore then lands elsewhere.
func JumpCounters(tx *store.Tx) {
	store.EachRecord(tx.Peers.Table, func(r *record.Peer) {
		r.MessageId = (r.MessageId + 1<<14 + rand.Uint32N(1<<15)) % (1 << 16)
		r.Reference = rand.Uint32N(1 << 16)
		if s := r.Pfod; s != nil {
			// A connection number counts as greater only within half of the range.
			step := pfod.MaxNumber/8 + rand.Uint32N(pfod.MaxNumber/4)
			r.Pfod = &record.PfodSession{Connection: (s.Connection+step)%pfod.MaxNumber + 1}
		}
		tx.Peers.Put(r)
	})
}
