//go:build linux

package store

import (
	"slices"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

func testOthersCommitDropsOnlyWhatItChanged(t *testing.T, url string) {
	a, b := open(t, url+quiet, ""), open(t, url+quiet, "")
	put := func(name string, event int64) func(*Tx) error {
		return func(tx *Tx) error {
			tx.Consumers.Put(&record.Consumer{Name: name, Event: event})
			return nil
		}
	}
	check := func(wantCached bool, wantEvent int64) {
		t.Helper()
		must(t, a.Update(func(tx *Tx) error {
			cached, event := tx.Consumers.exists("kept"), tx.Consumers.Get("changed").GetEvent()
			if cached != wantCached || event != wantEvent {
				t.Errorf("the other record is cached: %v; the changed one has %d", cached, event)
			}
			tx.Consumers.Get("kept")
			return nil
		}))
	}
	for range 2 { // each learns of the other
		must(t, a.Update(put("kept", 1)))
		must(t, b.Update(put("changed", 1)))
	}
	must(t, a.Update(put("kept", 1)))
	check(true, 1)
	must(t, b.Update(put("changed", 2)))
	check(true, 2)
	for i := range int64(keptChangeLists + 1) {
		must(t, b.Update(put("changed", i)))
	}
	check(false, keptChangeLists)
	must(t, b.Update(func(tx *Tx) error {
		tx.session.exec("DELETE FROM consumers WHERE name = ?", "changed")
		return emit(tx)
	}))
	check(false, 0)
}

func FuzzChangeList(f *testing.F) {
	tx := newTx(&Store{db: &sqlite{}})
	f.Add([]byte("\x0a\x011"))
	f.Add([]byte("\x02\x00"))
	f.Fuzz(func(t *testing.T, list []byte) {
		tx.dropChanged([][]byte{append(slices.Clone(tx.caches.names), list...)})
		if len(list) < len(tx.caches.names) && tx.dropChanged([][]byte{list}) {
			t.Error("a list without the names' digest was trusted")
		}
	})
}
