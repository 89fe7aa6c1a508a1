package lwm2m

import (
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// readingTime is how long events are kept after a stop that outlasted their retention.
const readingTime = 24 * time.Hour

// firstPruning returns until when all events are kept. Those that came of age
// while the gateway was stopped could not be read then.
func firstPruning(st *store.Store, retention time.Duration) time.Time {
	if st.Unused() > retention {
		return st.Now().Add(min(retention, readingTime))
	}
	return st.Now()
}

// pruneEvents removes some of the events past their retention, and returns when to call it again.
func pruneEvents(tx *store.Tx, retention time.Duration, notBefore time.Time) time.Time {
	if tx.Now().Before(notBefore) {
		return notBefore
	}
	last, next := removeOldEvents(tx, retention)
	if last != 0 {
		warnConsumers(tx, last)
	}
	return next
}

// removeOldEvents also removes the operations whose end they tell of. It returns the id of the last one, or 0.
func removeOldEvents(tx *store.Tx, retention time.Duration) (last int64, next time.Time) {
	// The slack lets events go in batches under a steady load.
	slack := min(retention/16, time.Minute)
	for _, limit := range []int{1, 2 * tickLimit} {
		oldest := tx.Events.After(0, limit)
		if len(oldest) == 0 {
			return last, tx.Now().Add(retention)
		}
		for _, event := range oldest {
			if end := event.Time.AsTime().Add(retention); end.After(tx.Now()) {
				return last, end.Add(slack)
			}
			tx.Events.Delete(event)
			last = event.Id
			if ended := event.GetOperation(); ended != nil {
				tx.Operations.Delete(&record.Operation{Api: ended})
			}
		}
	}
	return last, tx.Now()
}

// warnConsumers raises one notice for each named consumer that begins to lose
// events. Subscribe raises another, with the whole gap, when the consumer returns.
func warnConsumers(tx *store.Tx, removed int64) {
	for _, c := range tx.Consumers.All() {
		if c.Losing || c.Event >= removed {
			continue
		}
		c.Losing = true
		tx.Consumers.Put(c)
		tx.Notice(pb.NoticeKind_NOTICE_KIND_CONSUMER_EVENTS_LOST, fmt.Sprintf(
			"retention removed the events %d to %d before the consumer %q had acknowledged them; it loses more for as long as it is behind",
			c.Event+1, removed, c.Name))
	}
}
