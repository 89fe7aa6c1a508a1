package protection

import (
	"strings"

	"github.com/lwm2msms/lwm2m-sms/codec/oscore"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// EndSessions forgets all that must not go back in time, in a restored backup.
// The counters of what is sent need nothing here: sentCount keeps them above the store's floor.
func EndSessions(tx *store.Tx) {
	store.EachRecord(tx.Associations, func(a *record.Association) {
		switch mode := a.Key[:strings.LastIndex(a.Key, " ")]; mode {
		case "dtls":
			tx.Associations.Delete(a)
		case "oscore":
			// Without its window, the device's next request is challenged (RFC 8613 appendix B.1.2).
			var state oscore.State
			decodeState(a.State, &state)
			a.State = encodeState(oscore.State{IDContext: state.IDContext, Used: state.Used})
			a.MayChallenge = true
			tx.Associations.Put(a)
		}
	})
}
