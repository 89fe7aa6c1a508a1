package store

import "github.com/lwm2msms/lwm2m-sms/internal/store/record"

// Receipts holds the awaited reports, by bearer and id.
type Receipts struct {
	*Table[string, *record.Receipt]
}

// WithPrefix returns the records whose keys have a prefix and come after a key, in order.
func (t Receipts) WithPrefix(prefix, after string, limit int) []*record.Receipt {
	return t.where("name > ? AND name < ? ORDER BY name LIMIT ?", max(prefix, after), prefix+afterAll, limit)
}

// RunningAfter returns the running operations after an id, in order.
func (t Operations) RunningAfter(id int64, limit int) []*record.Operation {
	// The first condition on the state picks the index.
	return t.where("id > ? AND state < 4 AND state = 2 ORDER BY id LIMIT ?", id, limit)
}
