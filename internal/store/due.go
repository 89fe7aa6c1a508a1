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

// dueQuery finds the first due time of every table that has one.
type dueQuery struct {
	text   string
	tables []anyTable
	// dest takes each table's time, which then goes to its place.
	dest   []any
	places []*int64
}

func newDueQuery(all []anyTable) (q dueQuery) {
	var columns []string
	for _, t := range all {
		if column, place := t.dueColumn(); column != "" {
			columns = append(columns, column)
			q.tables, q.dest, q.places = append(q.tables, t), append(q.dest, new(sql.NullInt64)), append(q.places, place)
		}
	}
	q.text = "SELECT " + strings.Join(columns, ", ")
	return q
}

// readDues finds each table's first due time in one query, and returns the earliest.
func (tx *Tx) readDues() int64 {
	q := tx.dues
	for _, t := range q.tables {
		t.flush()
	}
	tx.session.each(q.text, nil, q.dest, func() {})
	earliest := int64(math.MaxInt64)
	for i, place := range q.places {
		*place = q.dest[i].(*sql.NullInt64).Int64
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
