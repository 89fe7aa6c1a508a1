package store

import (
	"cmp"
	"database/sql"
	"fmt"
	"slices"
)

// A look-up on a server costs a round trip, during which every other writer
// waits. So the look-ups of many functions are made in advance, together.

// maxPasses bounds the chain of look-ups of which each needs the result of the last.
const maxPasses = 6

// fetcher is a connection for which several queries cost little more than one.
type fetcher interface {
	// eachOf is each for all of the queries, in one round trip.
	eachOf(queries []query)
}

// query holds the arguments of a call of each.
type query struct {
	text       string
	args, dest []any
	visit      func()
	// done is called after the last row.
	done func()
}

// Prefetch makes the look-ups of some functions at once, so that they cost nothing
// when they are made again. It affects only speed, and on SQLite does nothing.
//
// A function must change nothing, and may run several times. While it runs, a
// look-up by key or by a single value returns nothing if it would need the
// database. The function runs again once that has been fetched.
func (tx *Tx) Prefetch(functions ...func()) {
	from, remote := tx.session.connection.(fetcher)
	if !remote {
		return
	}
	if tx.lookingAhead {
		for _, fn := range functions {
			fn()
		}
		return
	}
	tx.lookingAhead = true
	defer func() { tx.lookingAhead = false }()
	for range maxPasses {
		var again []func()
		for _, fn := range functions {
			misses := tx.misses
			fn()
			if tx.misses != misses {
				again = append(again, fn)
			}
		}
		if again == nil {
			return
		}
		var queries []query
		for _, t := range tx.all {
			queries = t.appendWanted(queries)
		}
		from.eachOf(queries)
		functions = again
	}
}

// PrefetchEach is Prefetch for one function of each of some values.
func PrefetchEach[T any](tx *Tx, values []T, fn func(T)) {
	if !tx.store.Shared() {
		return
	}
	functions := make([]func(), len(values))
	for i, v := range values {
		functions[i] = func() { fn(v) }
	}
	tx.Prefetch(functions...)
}

// wanted holds the keys or values that a prefetch has missed.
type wanted[T cmp.Ordered] []T

func (w *wanted[T]) add(tx *Tx, v T) {
	*w = append(*w, v)
	tx.misses++
}

// take returns each value once, and forgets them.
func (w *wanted[T]) take() []T {
	values := *w
	*w = nil
	slices.Sort(values)
	return slices.Compact(values)
}

func (t *Table[K, R]) appendWanted(queries []query) []query {
	if keys := t.wanted.take(); len(keys) > 0 {
		var key K
		var body sql.RawBytes
		var damaged []K // they are left for Get to find
		queries = append(queries, query{
			text: fmt.Sprintf("SELECT %s, body FROM %s WHERE %[1]s = ANY(?)", t.key, t.name),
			args: []any{keys}, dest: []any{&key, &body},
			visit: func() {
				if t.decode(key, body) == nil {
					damaged = append(damaged, key)
				}
			},
			done: func() {
				for _, key := range keys {
					if !slices.Contains(damaged, key) {
						t.row(key)
					}
				}
			},
		})
	}
	for _, x := range t.indexes {
		if values := x.wanted.take(); len(values) > 0 {
			queries = append(queries, x.fetch(values))
		}
	}
	return queries
}

func (x *index[K, R]) fetch(values []string) query {
	t := x.table
	var value string
	var key K
	var body sql.RawBytes
	var damaged []string // they are left for keys to find
	columns, dest := t.key+", body", []any{&value, &key, &body}
	if x.keysOnly {
		columns, dest = t.key, dest[:2]
	}
	return query{
		text: fmt.Sprintf("SELECT %s, %s FROM %s WHERE %[1]s = ANY(?)", t.columns[x.column], columns, t.name),
		args: []any{values}, dest: dest,
		visit: func() {
			if x.keysOnly {
				x.found(value, key)
			} else if r := t.decode(key, body); r == nil {
				damaged = append(damaged, value)
			} else if r.exists {
				x.found(value, key)
			}
		},
		done: func() {
			for _, value := range values {
				if !slices.Contains(damaged, value) {
					x.complete(value)
				}
			}
		},
	}
}
