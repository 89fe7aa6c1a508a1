package store

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// slowDisk is a database whose syncs a test can count, hold up and fail.
type slowDisk struct {
	database
	syncs  atomic.Int64
	before func() error
}

func (d *slowDisk) sync() error {
	d.syncs.Add(1)
	if d.before != nil {
		if err := d.before(); err != nil {
			return err
		}
	}
	return d.database.sync()
}

func withDisk(t *testing.T, before func() error) (*Store, *slowDisk) {
	s := open(t, file(t), "")
	d := &slowDisk{database: s.db, before: before}
	s.db = d
	return s, d
}

func TestRefusalsThatChangeNothingShareOneCommit(t *testing.T) {
	s, disk := withDisk(t, nil)
	queued, refusal := make(chan struct{}), errors.New("refused")
	results := []<-chan error{s.Start(func(*Tx) error {
		<-queued
		return nil
	})}
	for i := range 500 {
		results = append(results, s.Start(func(tx *Tx) error {
			if i%2 == 0 && tx.Meta().LastEvent >= 0 {
				return refusal
			}
			return emit(tx)
		}))
	}
	close(queued)
	for i, result := range results {
		if err := <-result; !errors.Is(err, []error{nil, refusal}[i%2]) {
			t.Errorf("call %d ended with %v", i, err)
		}
	}
	lastEvent(t, s, 250)
	if n := disk.syncs.Load(); n != 1 {
		t.Errorf("%d syncs", n)
	}
}

func TestUpdateLastRunsAfterTheRestOfItsCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, disk := withDisk(t, nil)
		queued := make(chan struct{})
		s.Start(func(*Tx) error {
			<-queued
			return nil
		})
		last := make(chan error, 2)
		for range 2 {
			go func() {
				last <- s.UpdateLast(nil, func(tx *Tx) error {
					if n := tx.Meta().LastEvent; n != 2 {
						return fmt.Errorf("it ran after %d of the 2 others", n)
					}
					return nil
				})
			}()
			synctest.Wait()
			s.Start(emit)
		}
		close(queued)
		must(t, errors.Join(<-last, <-last))
		if n := disk.syncs.Load(); n != 1 {
			t.Errorf("%d syncs", n)
		}
	})
}

func TestRecordThatARefusalChangedIsReadAgain(t *testing.T) {
	s := open(t, file(t), "")
	for _, sameGroup := range []bool{false, true} {
		name, queued := fmt.Sprint(sameGroup), make(chan struct{})
		put := s.Start(func(tx *Tx) error {
			if sameGroup {
				<-queued
			}
			tx.Consumers.Put(&record.Consumer{Name: name, Event: 1})
			return nil
		})
		if !sameGroup {
			must(t, <-put)
		}
		s.Start(func(tx *Tx) error {
			tx.Consumers.Get(name).Event = 2
			return errors.New("refused")
		})
		close(queued)
		must(t, s.Update(func(tx *Tx) error {
			if got := tx.Consumers.Get(name).Event; got != 1 {
				return fmt.Errorf("the change to %d was kept", got)
			}
			return nil
		}))
	}
}

func TestNobodyLearnsOfACommitBeforeItsSync(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		synced := make(chan struct{})
		s, _ := withDisk(t, func() error {
			<-synced
			return nil
		})
		changed, stop := s.Watch(EventsTopic)
		defer stop()
		var hooked, nextRan atomic.Bool
		first := s.Start(func(tx *Tx) error {
			tx.OnCommit(func() { hooked.Store(true) })
			return emit(tx)
		})
		synctest.Wait()
		// A repeated call writes nothing, and is answered from what the first has written.
		repeat := s.Start(func(tx *Tx) error {
			nextRan.Store(tx.Meta().LastEvent == 1)
			return nil
		})
		viewed := make(chan error, 1)
		go func() { viewed <- s.View(t.Context(), func(*Tx) error { return nil }) }()
		synctest.Wait()
		if n := len(first) + len(repeat) + len(viewed) + len(changed); n > 0 || hooked.Load() {
			t.Errorf("%d callers have been told, and the hook has run: %v", n, hooked.Load())
		}
		if !nextRan.Load() {
			t.Error("the next function has waited for the sync")
		}
		close(synced)
		must(t, errors.Join(<-first, <-repeat, <-viewed))
		<-changed
		if !hooked.Load() {
			t.Error("the hook has not run")
		}
	})
}

func TestFailedSyncStopsTheStore(t *testing.T) {
	var failed atomic.Bool
	s, _ := withDisk(t, func() error {
		if failed.Swap(true) {
			return nil // as Linux does, having dropped the pages
		}
		return errors.New("input/output error")
	})
	for name, err := range map[string]error{
		"the call": s.Update(emit), "the next": s.Update(emit), "a view": s.View(t.Context(), func(*Tx) error { return nil }), "Failure": s.Failure(),
	} {
		if refusal.ReasonOf(err, 0) != pb.Reason_REASON_STORE_UNAVAILABLE || !strings.Contains(err.Error(), "input/output error; check the disk, and restart") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
