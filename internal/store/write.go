package store

import (
	"cmp"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
)

// maxRows bounds the rows of one statement. Opening a table and its indexes
// costs SQLite as much as writing a row, so rows that are alike share that.
const maxRows = 16

// A change is a bit for each column that is set beside the body, or one of these.
const (
	rowRemoved = math.MaxUint32
	// rowPut sets every column of a row that may or may not be there.
	rowPut = rowRemoved >> 1
)

// statementKey names a statement that makes one kind of change to so many rows.
type statementKey struct {
	change uint32
	rows   int
}

// pending holds the rows that wait to share a statement.
type pending struct {
	statementKey
	// args has each row's key, body and columns.
	args   []any
	bodies []byte
}

// flush brings the table up to date with its records.
func (t *Table[K, R]) flush() {
	t.settle()
	for _, r := range t.dirty {
		r.change = r.changeToWrite()
	}
	// Rows that are alike come together. Removals come first, since they may free a unique value.
	slices.SortFunc(t.dirty, func(a, b *row[K, R]) int {
		return cmp.Or(cmp.Compare(b.change, a.change), cmp.Compare(a.key, b.key))
	})
	for _, r := range t.dirty {
		t.tx.wrote, r.dirty = true, false
		t.listChanges(r)
		if r.exists {
			t.write(r)
		} else {
			t.begin(rowRemoved, r.key)
			r.stored = nil
		}
	}
	clear(t.dirty)
	t.dirty = t.dirty[:0]
	t.send()
}

func (r *row[K, R]) changeToWrite() (change uint32) {
	switch {
	case !r.exists:
		return rowRemoved
	case r.stored == nil:
		return rowPut
	}
	// Setting a column rewrites its index entries, changed or not.
	for i, v := range r.columns {
		if v != r.stored[i] {
			change |= 1 << i
		}
	}
	return change
}

func (t *Table[K, R]) write(r *row[K, R]) {
	values, change := r.columns, r.change
	t.begin(change, r.key)
	t.pending.args = append(t.pending.args, t.encode(r))
	for i, v := range values {
		if change&(1<<i) != 0 {
			t.pending.args = append(t.pending.args, v)
		}
	}
	r.stored = values
	if t.timed() && values[0] != nil {
		t.tx.earliest = min(t.tx.earliest, values[0].(int64))
		t.firstDue = earlier(t.firstDue, values[0].(int64))
	}
	if t.topics != nil {
		t.topics(t.tx, r.record)
	}
}

// encode returns a row's body, which lasts until the next send.
func (t *Table[K, R]) encode(r *row[K, R]) []byte {
	start := len(t.pending.bodies)
	bodies, err := appendBody(t.pending.bodies, r.record)
	if err != nil {
		panic(err)
	}
	t.pending.bodies = bodies
	body := bodies[start:]
	t.resize(r, len(body))
	if t.secret {
		return t.tx.store.seal(fmt.Sprint(t.name, r.key), body)
	}
	return body
}

// begin adds a row to the pending ones.
func (t *Table[K, R]) begin(change uint32, key K) {
	p := &t.pending
	if p.change != change || p.rows == maxRows {
		t.send()
	}
	p.change, p.args = change, append(p.args, key)
	p.rows++
}

// send writes the pending rows, in powers of two, so that few statements serve for any number.
func (t *Table[K, R]) send() {
	p := &t.pending
	for args := p.args; p.rows > 0; {
		s := statementKey{p.change, 1 << (bits.Len(uint(p.rows)) - 1)}
		n := len(args) / p.rows * s.rows
		query, ok := t.writes[s]
		if !ok {
			query = t.statement(s)
			t.writes[s] = query
		}
		t.tx.session.connection.exec(query, args[:n]...)
		args, p.rows = args[n:], p.rows-s.rows
	}
	p.args, p.bodies = p.args[:0], p.bodies[:0]
}

func (t *Table[K, R]) statement(s statementKey) string {
	if s.change == rowRemoved {
		return fmt.Sprintf("DELETE FROM %s WHERE %s IN (%s)", t.name, t.key, listOf("?", s.rows))
	}
	columns, sets := []string{t.key, "body"}, []string{"body = excluded.body"}
	for i, c := range t.columns {
		if s.change&(1<<i) != 0 {
			columns, sets = append(columns, c), append(sets, c+" = excluded."+c)
		}
	}
	return fmt.Sprintf("INSERT INTO %s (%s) VALUES %s ON CONFLICT (%s) DO UPDATE SET %s",
		t.name, strings.Join(columns, ", "), listOf("("+listOf("?", len(columns))+")", s.rows), t.key, strings.Join(sets, ", "))
}

func listOf(item string, n int) string { return item + strings.Repeat(", "+item, n-1) }
