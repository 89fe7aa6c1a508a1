package store

import (
	"cmp"
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// index finds records by the text in one column. It answers from memory where it
// can, and takes account of the records that are not written yet. So a look-up forces no write.
type index[K cmp.Ordered, R proto.Message] struct {
	table  *Table[K, R]
	column int
	// keysOnly is set where a value may have many rows, which are then read only as they are needed.
	keysOnly bool
	query    string
	field    protowire.Number
	sets     map[string]keySet[K]
	wanted   wanted[string]
}

// keySet holds the keys of the rows with one value, in order.
type keySet[K cmp.Ordered] struct {
	keys []K
	// whole is false while it holds only those that this process has put.
	whole bool
}

// indexOn adds an index of a column that the database has one for too.
func (t *Table[K, R]) indexOn(column string) *index[K, R] {
	x := &index[K, R]{table: t, column: slices.Index(t.columns, column), sets: map[string]keySet[K]{}}
	x.query = fmt.Sprintf("SELECT %s, body FROM %s WHERE %s = ?", t.key, t.name, column)
	t.indexes = append(t.indexes, x)
	x.field = t.tx.caches.add(t.name+"."+column, x)
	return x
}

// longIndexOn is indexOn for a column of which one value may have many rows.
func (t *Table[K, R]) longIndexOn(column string) *index[K, R] {
	x := t.indexOn(column)
	x.keysOnly = true
	x.query = fmt.Sprintf("SELECT %s FROM %s WHERE %s = ?", t.key, t.name, column)
	return x
}

// keys returns those of the rows with a value, in order. They last until the table's next look-up.
func (x *index[K, R]) keys(value string) []K {
	t := x.table
	if !t.tx.lookingAhead { // the caller may be between a Put and its change
		t.settle()
	}
	if set := x.sets[value]; set.whole {
		return set.keys
	}
	if t.tx.lookingAhead {
		x.wanted.add(t.tx, value)
		return nil
	}
	if x.keysOnly {
		var key K
		t.tx.session.each(x.query, []any{value}, []any{&key}, func() { x.found(value, key) })
	} else {
		t.each(x.query, []any{value}, func(r *row[K, R]) { x.found(value, r.key) })
	}
	x.complete(value)
	return x.sets[value].keys
}

// all returns the records with a value, in the order of their keys.
func (x *index[K, R]) all(value string) []R {
	keys := x.keys(value)
	if x.keysOnly && len(keys) > 1 {
		x.table.tx.Prefetch(func() {
			for _, key := range keys {
				x.table.Get(key)
			}
		})
	}
	var found []R
	for _, key := range keys {
		if record := x.table.Get(key); x.table.exists(key) {
			found = append(found, record)
		}
	}
	return found
}

// first returns the record with a value that has the lowest key, or nil.
func (x *index[K, R]) first(value string) (record R) {
	for _, key := range x.keys(value) {
		record = x.table.Get(key)
		if x.table.exists(key) || x.table.tx.lookingAhead {
			break
		}
	}
	return record
}

// found adds a row that has a value in the database, unless it has been changed since.
func (x *index[K, R]) found(value string, key K) {
	if r := x.table.rows[key]; r == nil || !r.dirty {
		x.add(value, key)
	}
}

func (x *index[K, R]) complete(value string) {
	set := x.set(value)
	set.whole = true
	x.sets[value] = set
}

func (x *index[K, R]) set(value string) keySet[K] {
	set, ok := x.sets[value]
	if !ok {
		x.table.tx.cached += rowOverhead
	}
	return set
}

func (x *index[K, R]) add(value string, key K) {
	set := x.set(value)
	if at, there := slices.BinarySearch(set.keys, key); !there {
		set.keys = slices.Insert(set.keys, at, key)
		x.sets[value] = set
	}
}

func (x *index[K, R]) remove(value string, key K) {
	set := x.sets[value]
	if at, there := slices.BinarySearch(set.keys, key); there {
		set.keys = slices.Delete(set.keys, at, at+1)
		x.sets[value] = set
	}
}

// valueIn returns the index's column of a row's columns, which may be nil.
func (x *index[K, R]) valueIn(columns []any) any {
	if columns == nil {
		return nil
	}
	return columns[x.column]
}

// move follows a row from its old columns to its new ones. It adds the row even
// if its value is unchanged, since found will pass it over.
func (x *index[K, R]) move(key K, old, columns []any) {
	from, to := x.valueIn(old), x.valueIn(columns)
	if value, ok := from.(string); ok && from != to {
		x.remove(value, key)
	}
	if value, ok := to.(string); ok {
		x.add(value, key)
	}
}

// settle brings the columns and the indexes up to date with the records that have been put.
func (t *Table[K, R]) settle() {
	for _, r := range t.unsettled {
		old := r.columns
		r.unsettled, r.columns = false, nil
		if r.exists {
			r.columns = t.values(r.record)
			t.noteSaved(r)
		}
		for _, x := range t.indexes {
			x.move(r.key, old, r.columns)
		}
	}
	clear(t.unsettled)
	t.unsettled = t.unsettled[:0]
}
