package store

import (
	"cmp"
	"database/sql"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// layout says how a kind of record lies in its table.
type layout[K cmp.Ordered, R proto.Message] struct {
	name, key string
	keyOf     func(R) K
	// columns are derived from the record by values, each as an int64, a string
	// or nil. A column "due" comes first.
	columns []string
	values  func(R) []any
	// secret rows are encrypted under the key-encryption key.
	secret bool
	// topics tells the watchers of a record that was put.
	topics func(*Tx, R)
	// lookUp foresees the look-ups for a record that is due; see Tx.Prefetch.
	lookUp func(*Tx, R)
}

// Table holds one kind of record. Within a transaction a key always gives the
// same pointer, so layers that change one record need not know of each other.
// A change must be followed by Put. Rows are written once, as late as possible.
type Table[K cmp.Ordered, R proto.Message] struct {
	layout[K, R]
	tx   *Tx
	rows map[K]*row[K, R]
	// dirty rows are to be written, and unsettled ones have been put since the last look-up in an index.
	dirty, unsettled []*row[K, R]
	indexes          []*index[K, R]
	wanted           wanted[K]
	// field stands for the table in a list of changes.
	field protowire.Number
	// firstDue is no later than any row's due time, or 0 if none has one. It holds only while Tx.duesRead is set.
	firstDue int64
	// handedOut serves the audit.
	handedOut []*row[K, R]

	get     string
	selects map[string]string
	writes  map[statementKey]string
	pending pending
}

type row[K cmp.Ordered, R proto.Message] struct {
	table            *Table[K, R]
	key              K
	record           R
	exists           bool
	dirty, unsettled bool
	// columns are those of the record when it was last settled.
	columns []any
	// stored are the columns in the database, or nil if they are not known.
	stored []any
	// change is what the row's next statement does.
	change uint32
	// size is that of the body when it was last read or written.
	size int
	// saved and handedOut serve the audit.
	saved     proto.Message
	handedOut bool
}

// rowOverhead is roughly what a cached row costs beside its body.
const rowOverhead = 64

func newTable[K cmp.Ordered, R proto.Message](tx *Tx, l layout[K, R]) *Table[K, R] {
	if l.values == nil {
		l.values = func(R) []any { return []any{} }
	}
	t := &Table[K, R]{
		layout: l, tx: tx,
		rows: map[K]*row[K, R]{}, selects: map[string]string{}, writes: map[statementKey]string{},
		get: fmt.Sprintf("SELECT %s, body FROM %s WHERE %[1]s = ?", l.key, l.name),
	}
	tx.all = append(tx.all, t)
	t.field = tx.caches.add(l.name, t)
	return t
}

// Get returns the record with a key, or nil.
func (t *Table[K, R]) Get(key K) R {
	r, ok := t.rows[key]
	if !ok && t.tx.lookingAhead {
		t.wanted.add(t.tx, key)
		var none R
		return none
	}
	if !ok {
		t.each(t.get, []any{key}, func(*row[K, R]) {})
		r = t.row(key)
	}
	return t.handOut(r)
}

// exists reports whether the cache has a record with a key.
func (t *Table[K, R]) exists(key K) bool {
	r := t.rows[key]
	return r != nil && r.exists
}

// Put saves a new or changed record.
func (t *Table[K, R]) Put(record R) {
	r := t.row(t.keyOf(record))
	r.record, r.exists = record, true
	t.markDirty(r)
}

// append encodes a record with a new key at once. Get may not be asked for it.
func (t *Table[K, R]) append(record R) {
	r := row[K, R]{key: t.keyOf(record), record: record, columns: t.values(record), change: rowPut}
	t.tx.wrote = true
	t.tx.session.changes++
	t.write(&r)
	t.resize(&r, 0)
}

// Delete removes a record.
func (t *Table[K, R]) Delete(record R) {
	r := t.row(t.keyOf(record))
	var none R
	r.record, r.exists = none, false
	t.markDirty(r)
}

// All returns every record of a table that is known to be small.
func (t *Table[K, R]) All() []R { return t.where("1 = 1 ORDER BY 1") }

func (t *Table[K, R]) row(key K) *row[K, R] {
	r, ok := t.rows[key]
	if !ok {
		r = &row[K, R]{table: t, key: key}
		t.rows[key] = r
		t.tx.cached += rowOverhead
	}
	return r
}

func (t *Table[K, R]) resize(r *row[K, R], size int) {
	t.tx.cached += size - r.size
	r.size = size
}

func (t *Table[K, R]) markDirty(r *row[K, R]) {
	t.tx.session.changes++
	if !r.dirty {
		r.dirty = true
		t.dirty = append(t.dirty, r)
	}
	if !r.unsettled {
		r.unsettled = true
		t.unsettled = append(t.unsettled, r)
	}
}

// where returns the records that a condition selects. The condition is always
// a constant: values go in args. It writes the table first, which an index does not.
func (t *Table[K, R]) where(condition string, args ...any) []R {
	t.flush()
	query, ok := t.selects[condition]
	if !ok {
		query = fmt.Sprintf("SELECT %s, body FROM %s WHERE %s", t.key, t.name, condition)
		t.selects[condition] = query
	}
	return t.load(query, args...)
}

func (t *Table[K, R]) first(condition string, args ...any) (record R) {
	if found := t.where(condition+" LIMIT 1", args...); len(found) > 0 {
		return found[0]
	}
	return record
}

func (t *Table[K, R]) count(condition string, args ...any) int64 {
	t.flush()
	return t.tx.session.number("SELECT COUNT(*) FROM "+t.name+" WHERE "+condition, args...)
}

func (t *Table[K, R]) load(query string, args ...any) (found []R) {
	t.each(query, args, func(r *row[K, R]) { found = append(found, t.handOut(r)) })
	return found
}

// each visits the records whose keys and bodies a query selects.
func (t *Table[K, R]) each(query string, args []any, visit func(*row[K, R])) {
	var key K
	var body sql.RawBytes
	var rows []*row[K, R]
	var damaged []K
	t.tx.session.each(query, args, []any{&key, &body}, func() {
		if r := t.decode(key, body); r == nil {
			damaged = append(damaged, key)
		} else if r.exists {
			rows = append(rows, r)
		}
	})
	if damaged != nil {
		t.setAside(damaged)
		t.each(query, args, visit)
		return
	}
	for _, r := range rows {
		visit(r)
	}
}

// decode returns the cached row with a key, which it first makes of a body if need be.
// It returns nil, and caches nothing, if the body is damaged.
func (t *Table[K, R]) decode(key K, body []byte) *row[K, R] {
	if r := t.rows[key]; r != nil && (r.exists || r.dirty) {
		return r
	}
	record, columns, err := t.parse(key, body)
	if err != nil {
		return nil
	}
	r := t.row(key)
	r.record, r.exists = record, true
	r.columns, r.stored = columns, columns
	t.resize(r, len(body))
	return r
}

func (t *Table[K, R]) forget() {
	if len(t.rows) > 0 {
		t.rows = map[K]*row[K, R]{}
	}
	for _, x := range t.indexes {
		if len(x.sets) > 0 {
			x.sets = map[string]keySet[K]{}
		}
		x.wanted = nil
	}
	t.dirty, t.unsettled, t.handedOut = nil, nil, nil
	t.wanted, t.pending = nil, pending{}
}

// evict takes a row out of the cache, so that it is read anew. It reports false for
// one that is not written yet, unless that is Meta, which is changed only through EditMeta.
func (r *row[K, R]) evict() bool {
	if r.dirty {
		return any(r.table) == any(r.table.tx.meta)
	}
	delete(r.table.rows, r.key)
	r.exists = false
	return true
}
