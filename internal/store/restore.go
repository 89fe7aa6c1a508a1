package store

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// A restored store cannot know which ids and counters were used after its backup
// was made, or after an earlier restore of the same backup. Only the clock is
// sure to have gone on, so they jump to values that grow with it faster than they are used.

const (
	// A security counter has 40 bits, which at this rate last from 2000 until 2060 and leave 2^37 to use.
	countsPerSecond = 512
	maxCounterFloor = 1<<40 - 1<<37

	// markRestored adds a second row to the table meta. Format 1 has that table too, and never reads the row.
	markRestored = "INSERT INTO meta (id, body) VALUES (2, '') ON CONFLICT (id) DO NOTHING"

	// rowsAtOnce is how many records EachRecord holds in memory.
	rowsAtOnce = 1000
)

// TakeRestore reports whether the store is a restored backup: by the mark that Backup
// leaves, or by the caller's word. If so it removes the mark and lets the ids and
// counters jump, and the caller settles the rest in the same transaction.
func (tx *Tx) TakeRestore(declared bool) (bool, error) {
	switch {
	case declared && tx.othersRun():
		return false, errors.New("--restored: another instance is running on the store; stop all, start one with --restored, and then the others without it")
	case !declared && tx.meta.count("id = 2") == 0:
		return false, nil
	}
	tx.session.exec("DELETE FROM meta WHERE id = 2")
	return true, tx.jumpAhead(tx.EditMeta())
}

func (tx *Tx) jumpAhead(m *record.Meta) error {
	offset, _ := tx.store.clock.state()
	now := tx.now.Add(max(offset, 0))
	floor := uint64(max(now.UnixNano()-earliestTime, 0) / int64(time.Second/countsPerSecond))
	if floor > maxCounterFloor {
		return fmt.Errorf("the clock says %s, and security counters that jumped so far would be used up; set the clock", now.UTC().Format(time.DateOnly))
	}
	m.CounterFloor = max(m.CounterFloor, floor)
	// Microseconds stay below 2^53, which a JavaScript number holds.
	id := now.UnixMicro()
	if id > m.LastEvent {
		m.SkippedEvents = append(m.SkippedEvents, &record.IdRange{After: m.LastEvent, Through: id})
	}
	for _, last := range []*int64{&m.LastEvent, &m.LastOperation, &m.LastMessage, &m.LastExchange} {
		*last = max(*last, id)
	}
	return nil
}

// CountEvents returns how many events have had the ids after one and up to another.
func (tx *Tx) CountEvents(after, through int64) int64 {
	n := through - after
	for _, skipped := range tx.Meta().SkippedEvents {
		n -= max(min(through, skipped.Through)-max(after, skipped.After), 0)
	}
	return max(n, 0)
}

// RemovedEvents returns the id up to which retention has removed the events.
func (tx *Tx) RemovedEvents() (through int64) {
	tx.Events.flush()
	if oldest := tx.session.number("SELECT MIN(id) FROM events"); oldest != 0 {
		return oldest - 1
	}
	return tx.Meta().LastEvent
}

// EachRecord calls act with every record of a table of any size. Between the
// calls the transaction forgets its records, so the caller may hold none of any table.
func EachRecord[K cmp.Ordered, R proto.Message](t *Table[K, R], act func(R)) {
	for after := *new(K); ; {
		page := t.where(t.key+" > ? ORDER BY 1 LIMIT ?", after, rowsAtOnce)
		if len(page) == 0 {
			return
		}
		after = t.keyOf(page[len(page)-1])
		for _, record := range page {
			act(record)
		}
		for _, table := range t.tx.all {
			table.flush()
		}
		t.tx.forget()
		t.tx.lent = nil
	}
}
