package outbox

import (
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// awaitedPage is how many records one call reads.
const awaitedPage = 500

// AwaitedReports returns a page of the parts whose final report a bearer owes.
// The first page is after "", and each gives the next one's start, which is "" at the end.
func AwaitedReports(tx *store.Tx, bearer, after string) (found []modem.Awaited, next string) {
	prefix := receiptKey(bearer, "")
	for _, entry := range tx.Receipts.WithPrefix(prefix, after, awaitedPage) {
		next = entry.Key
		for _, part := range entry.Awaited {
			m := tx.Messages.Get(part.Message)
			if m != nil && m.Api.Delivery != pb.Delivery_DELIVERY_FAILED {
				age := time.Duration(tx.After(0) - part.AcceptTime)
				found = append(found, modem.Awaited{ID: strings.TrimPrefix(entry.Key, prefix), To: m.Api.Number, Age: age})
			}
		}
	}
	return found, next
}

// AwaitedAnswers is AwaitedReports for the messages of running operations. Its pages start after an id.
func AwaitedAnswers(tx *store.Tx, bearer string, after int64) (found []modem.Awaited, next int64) {
	for _, op := range tx.Operations.RunningAfter(after, awaitedPage) {
		next = op.Api.Id
		m := tx.Messages.Get(op.Message)
		if m != nil && m.Api.Bearer == bearer && m.AcceptTime != 0 {
			found = append(found, modem.Awaited{To: m.Api.Number, Age: time.Duration(tx.After(0) - m.AcceptTime)})
		}
	}
	return found, next
}
