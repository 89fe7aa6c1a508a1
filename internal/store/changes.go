package store

import (
	"fmt"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"
)

// Instances that share a store list what each commit has changed, so that the
// others need drop only that from their caches. A list is in protobuf's wire
// format. A field's number stands for a table or an index, and its bytes are a
// key or a value of that. Where a list is missing, a cache is emptied.

// maxChangeList bounds the bytes of a list. A commit that changes more has none.
const maxChangeList = 1 << 18

// cache is a table's records, or an index's sets.
type cache interface {
	// drop forgets one key or value.
	drop(item string)
}

// caches gives each cache of a transaction its field number.
type caches struct {
	all []cache
	// names begins each list as a digest, since another version of the program may number them otherwise.
	names []byte
}

func (c *caches) add(name string, one cache) protowire.Number {
	c.all = append(c.all, one)
	c.names = Digest(append(c.names, name...))
	return protowire.Number(len(c.all))
}

// listChange adds to this commit's list, if it has one.
func (tx *Tx) listChange(field protowire.Number, item string) {
	if tx.session.changeList == nil {
		return
	}
	list := protowire.AppendTag(tx.session.changeList, field, protowire.BytesType)
	tx.session.changeList = protowire.AppendString(list, item)
	if len(tx.session.changeList) > maxChangeList {
		tx.session.changeList = nil
	}
}

// listChanges adds a row that is about to be written, with the values that it leaves and takes.
func (t *Table[K, R]) listChanges(r *row[K, R]) {
	if t.tx.session.changeList == nil {
		return
	}
	t.tx.listChange(t.field, fmt.Sprint(r.key))
	for _, x := range t.indexes {
		from, to := x.valueIn(r.stored), x.valueIn(r.columns)
		if from == to {
			continue
		}
		for _, value := range []any{from, to} {
			if text, ok := value.(string); ok {
				t.tx.listChange(x.field, text)
			}
		}
	}
}

// dropChanged forgets what some lists name. It reports false if it cannot read them.
func (tx *Tx) dropChanged(lists [][]byte) bool {
	names := tx.caches.names
	for _, list := range lists {
		if len(list) < len(names) || string(list[:len(names)]) != string(names) {
			return false
		}
		for list = list[len(names):]; len(list) > 0; {
			field, _, tagSize := protowire.ConsumeTag(list)
			if tagSize < 0 || int(field) > len(tx.caches.all) {
				return false
			}
			item, itemSize := protowire.ConsumeString(list[tagSize:])
			if itemSize < 0 {
				return false
			}
			tx.caches.all[field-1].drop(item)
			list = list[tagSize+itemSize:]
		}
	}
	return true
}

func (t *Table[K, R]) drop(item string) {
	var key K
	switch key := any(&key).(type) {
	case *string:
		*key = item
	case *int64:
		*key, _ = strconv.ParseInt(item, 10, 64)
	}
	delete(t.rows, key)
}

func (x *index[K, R]) drop(value string) { delete(x.sets, value) }
