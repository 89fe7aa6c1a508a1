package store

import (
	"fmt"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
)

// A record that is changed without Put still looks right for as long as the
// cache holds it, and is wrong after a restart. So in a test binary the writer
// keeps a copy of each record as the database has it, and before each commit
// compares the records that it has handed out.

var auditing = testing.Testing()

// handOut notes that a caller may change a row's record.
func (t *Table[K, R]) handOut(r *row[K, R]) R {
	if r.exists && t.tx == t.tx.store.writer {
		t.tx.lent = append(t.tx.lent, r)
	}
	if auditing && t.tx == t.tx.store.writer && r.exists && !r.handedOut {
		r.handedOut = true
		t.handedOut = append(t.handedOut, r)
		if r.saved == nil {
			r.saved = proto.Clone(r.record)
		}
	}
	return r.record
}

// noteSaved keeps a copy of a record whose columns have been derived.
func (t *Table[K, R]) noteSaved(r *row[K, R]) {
	if auditing {
		r.saved = proto.Clone(r.record)
		t.handOut(r)
	}
}

// unsaved describes a record that differs from its row, or returns "". The table has been flushed.
func (t *Table[K, R]) unsaved() (description string) {
	for _, r := range t.handedOut {
		r.handedOut = false
		if r.exists && !proto.Equal(r.record, r.saved) {
			description = fmt.Sprintf("row %v of %s was changed without Put\nsaved: %v\nnow:   %v",
				r.key, t.name, prototext.MarshalOptions{}.Format(r.saved), prototext.MarshalOptions{}.Format(r.record))
		}
	}
	t.handedOut = nil
	return description
}

// unsavedChange is the panic of a failed audit. No guard recovers it, since
// many callers only log a transaction's error and the test would pass.
type unsavedChange string

func (c unsavedChange) Error() string { return string(c) }
