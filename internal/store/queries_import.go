package store

import (
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// maxList bounds the values of one IN list.
const maxList = 512

// whereIn returns the records in which a column has one of some values. The rest of the condition follows that.
func (t *Table[K, R]) whereIn(column string, values []string, rest string) (found []R) {
	for chunk := range slices.Chunk(values, maxList) {
		// The list is padded to a power of eight, so that few statements serve for any number.
		size := 1
		for size < len(chunk) {
			size *= 8
		}
		args := make([]any, size)
		for i := range args {
			args[i] = chunk[min(i, len(chunk)-1)]
		}
		found = append(found, t.where(column+" IN ("+listOf("?", size)+") "+rest, args...)...)
	}
	return found
}

// OpenFor returns the open operations of some endpoints, those of each in order.
func (t Operations) OpenFor(endpoints []string) []*record.Operation {
	// The sum keeps the planner from reading all open operations by their index.
	return t.whereIn("endpoint", endpoints, "AND state + 0 < 4 ORDER BY endpoint, id")
}

// OfNumbers returns the live observations of some numbers.
func (t Observations) OfNumbers(numbers []string) []*record.Observation {
	return t.whereIn("number", numbers, "ORDER BY number, id")
}

// Import returns the latest import for reading, or nil.
func (tx *Tx) Import() *record.Import { return tx.Meta().Import }

// PutImport saves the import, or removes it if that is nil.
func (tx *Tx) PutImport(i *record.Import) {
	tx.EditMeta().Import = i
	tx.signal(ImportTopic)
}

// StagedDevices is the table of the devices that an import has yet to apply.
type StagedDevices struct {
	*Table[string, *record.StagedDevice]
	number *index[string, *record.StagedDevice]
}

func newStagedDevices(tx *Tx) StagedDevices {
	t := newTable(tx, layout[string, *record.StagedDevice]{
		name: "staged_devices", key: "endpoint", keyOf: func(r *record.StagedDevice) string { return r.Settings.Endpoint },
		columns: []string{"number", "place"}, secret: true,
		values: func(r *record.StagedDevice) []any { return []any{orNull(r.Number), r.Index} },
	})
	return StagedDevices{t, t.longIndexOn("number")}
}

// ByNumber returns a staged device that is to have a number, or nil.
func (t StagedDevices) ByNumber(number string) *record.StagedDevice { return t.number.first(number) }

// After returns the staged devices after an endpoint, in order.
func (t StagedDevices) After(endpoint string, limit int) []*record.StagedDevice {
	return t.where("endpoint > ? ORDER BY endpoint LIMIT ?", endpoint, limit)
}

// FirstWithNumber returns the earliest of the staged devices that are to have a number, or nil.
func (t StagedDevices) FirstWithNumber(number string) *record.StagedDevice {
	return t.first("number = ? ORDER BY place", number)
}

// numberTaken holds for a staged device whose number is an earlier one's, or that of a device
// outside the import. With EXISTS, PostgreSQL may read a whole table for each page.
const numberTaken = `COALESCE(
	(SELECT 1 FROM staged_devices o WHERE o.number = staged_devices.number AND o.place < staged_devices.place LIMIT 1),
	(SELECT 1 FROM devices d WHERE d.number = staged_devices.number
		AND (SELECT 1 FROM staged_devices h WHERE h.endpoint = d.endpoint) IS NULL LIMIT 1)) IS NOT NULL`

// Clash looks at a page of the staged numbers after one. It returns the earliest staged device whose number
// is taken, or nil; and the page's last number, or "" after the last page.
func (t StagedDevices) Clash(after string, pageSize int) (clash *record.StagedDevice, last string) {
	end := afterAll
	if found := t.where("number > ? ORDER BY number LIMIT 1 OFFSET ?", after, pageSize); len(found) > 0 {
		last = found[0].Number
		end = last
	}
	return t.first("number > ? AND number <= ? AND "+numberTaken+" ORDER BY place", after, end), last
}
