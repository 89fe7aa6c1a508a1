package store

import (
	"database/sql"
	"math"
	"strings"
	"time"
)

// EachDue calls act with up to limit records whose time has come, the earliest
// first. It passes over one that an earlier call has put off or removed.
func (t *Table[K, R]) EachDue(limit int, act func(R)) {
	t.flush()
	if !t.tx.duesRead {
		t.tx.readDues()
	}
	if !t.tx.Passed(t.firstDue) {
		return
	}
	due := t.where("due <= ? ORDER BY due LIMIT ?", t.tx.now.UnixNano(), limit)
	if t.lookUp != nil {
		PrefetchEach(t.tx, due, func(record R) { t.lookUp(t.tx, record) })
	}
	for _, record := range due {
		if due, _ := t.values(record)[0].(int64); t.tx.Passed(due) && t.exists(t.keyOf(record)) {
			t.actOn(record, act)
		}
	}
}

func (t *Table[K, R]) timed() bool { return len(t.columns) > 0 && t.columns[0] == "due" }

// dueColumn returns the query for the table's first due time, and where to keep it; or "" if it has none.
func (t *Table[K, R]) dueColumn() (string, *int64) {
	if !t.timed() {
		return "", nil
	}
	return "(SELECT MIN(due) FROM " + t.name + " WHERE due IS NOT NULL)", &t.firstDue
}

// readDues finds each table's first due time in one query, and returns the earliest.
func (tx *Tx) readDues() int64 {
	var columns []string
	var places []*int64
	var dest []any
	for _, t := range tx.all {
		if column, place := t.dueColumn(); column != "" {
			t.flush()
			columns, places = append(columns, column), append(places, place)
			dest = append(dest, new(sql.NullInt64))
		}
	}
	tx.session.each("SELECT "+strings.Join(columns, ", "), nil, dest, func() {})
	earliest := int64(math.MaxInt64)
	for i, place := range places {
		*place = dest[i].(*sql.NullInt64).Int64
		earliest = earlier(earliest, *place)
	}
	tx.duesRead = true
	return earliest
}

// NextDue returns the earliest time at which a record is due, but none after
// latest. From then on TimersTopic tells of any that is due earlier.
func (tx *Tx) NextDue(latest time.Time) time.Time {
	next := min(latest.UnixNano(), tx.readDues())
	tx.store.sleepsUntil.Store(next)
	return time.Unix(0, next)
}
