package store

import (
	"crypto/rand"
	"fmt"
	"runtime"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// One goroutine runs the functions, a group at a time, and commits them. Another
// waits until each commit is on disk, and only then lets anyone learn of it.
// Meanwhile the first is already running the next group.

// maxGroup bounds the functions under one commit, and so the wait of the first.
const maxGroup = 512

// update is a function that waits for the writer.
type update struct {
	fn func(*Tx) error
	// lookups is nil, or makes the look-ups that fn is likely to; see Tx.Prefetch.
	lookups func(*Tx)
	// last is set for a function that is to run after the others of its group.
	last bool
	// refused is fn's error, if it failed without changing anything.
	refused error
	result  chan error
}

// verdict is the end of a group's transaction.
type verdict struct {
	updates []*update
	err     error
	wrote   bool
	hooks   []func()
	// topics are those to tell of.
	topics []Topic
	// synced is closed once the commit is on disk, or has failed.
	synced chan struct{}
}

func (s *Store) commitLoop() {
	defer close(s.verdicts)
	for u := range s.updates {
		s.commit(append(make([]*update, 0, 64), u), true)
	}
}

// commit runs a group under one sync. A function that fails after it has changed
// something may have changed records that others share, so those before it are
// rolled back and run again without it. That costs the common case no savepoints.
func (s *Store) commit(group []*update, open bool) {
	for len(group) > 0 {
		v := &verdict{updates: group, synced: make(chan struct{})}
		at := s.attempt(v, open)
		group = v.updates
		if at == len(group) {
			s.verdicts <- v
			return
		}
		s.commit(group[:at:at], false)
		v.updates = group[at : at+1]
		s.verdicts <- v
		group = group[at+1:]
	}
}

// attempt returns the index of the function that spoiled the transaction, or the group's
// length. Functions that are started meanwhile join a group that is open.
func (s *Store) attempt(v *verdict, open bool) int {
	tx := s.writer
	at := -1
	v.err = tx.guard(func(tx *Tx) error {
		_, _ = rand.Read(tx.seed[:]) // it never fails
		prepared := s.prepare(v, open)
		tx.beginUpdate(func() []*update {
			if open && len(s.updates) >= prepared {
				s.join(v)
			}
			return v.updates
		})
		// On a server, latecomers would each cost round trips of their own, under the lock.
		joinLate := func() bool { return open && !s.Shared() && s.join(v) }
		for at = 0; at < len(v.updates) || joinLate(); at++ {
			if v.updates[at].last {
				joinLate()
				putOff(v.updates[at:])
			}
			if err := tx.run(v.updates[at]); err != nil {
				return err
			}
		}
		s.latest.Store(v)
		tx.commit(v)
		return nil
	})
	if at < 0 {
		// No transaction began, and those that wait would each wait as long to learn that.
		if open {
			s.join(v)
		}
		at = len(v.updates)
	}
	if v.err != nil {
		tx.rollback()
	}
	return at
}

// prepare makes a group's look-ups before the lock is taken, if other instances
// are waiting for that, and returns for how many functions. Latecomers are
// worth their round trips under the lock only if there are as many of them.
func (s *Store) prepare(v *verdict, open bool) (prepared int) {
	if !s.writer.session.sharing() {
		return 0
	}
	err := s.writer.guard(func(tx *Tx) error {
		for range 2 {
			if open {
				s.join(v)
			}
			tx.lookAhead(v.updates[prepared:])
			prepared = len(v.updates)
		}
		return nil
	})
	if err != nil {
		s.writer.rollback() // the transaction will meet the same fault, and report it
	}
	return prepared
}

// join adds the waiting functions to a group, as far as it has room, and reports whether there were any.
func (s *Store) join(v *verdict) bool {
	if len(v.updates) >= maxGroup {
		return false
	}
	if len(s.updates) == 0 {
		// On one processor no other caller gets to run unless the writer lets it,
		// and each would have a commit to itself.
		runtime.Gosched()
	}
	n := min(maxGroup-len(v.updates), len(s.updates))
	for range n {
		v.updates = append(v.updates, <-s.updates)
	}
	return n > 0
}

// putOff moves the functions that are to run last behind the others.
func putOff(rest []*update) {
	last := slices.DeleteFunc(slices.Clone(rest), func(u *update) bool { return !u.last })
	others := slices.DeleteFunc(rest, func(u *update) bool { return u.last })
	copy(rest[len(others):], last)
}

// lookAhead fetches what a group's functions will look up.
func (tx *Tx) lookAhead(group []*update) {
	if !tx.store.Shared() {
		return
	}
	tx.now = tx.store.Now()
	functions := []func(){func() { tx.Meta() }}
	for _, u := range group {
		if u.lookups != nil {
			functions = append(functions, func() {
				// A fault here costs only speed; the function itself will meet it too.
				_ = tx.guard(func(tx *Tx) error {
					u.lookups(tx)
					return nil
				})
			})
		}
	}
	tx.Prefetch(functions...)
}

// run runs a function, and returns its error if that spoils the transaction.
func (tx *Tx) run(u *update) error {
	tx.now = tx.store.Now()
	changes := tx.session.changes
	clear(tx.lent)
	tx.lent = tx.lent[:0]
	u.refused = u.fn(tx)
	if u.refused == nil || tx.session.changes != changes {
		return u.refused
	}
	// It may have changed a record, and failed before the Put.
	for _, r := range tx.lent {
		if evicted := r.evict(); !evicted {
			return u.refused
		}
	}
	return nil
}

// announceLoop tells of each verdict once its commit, and so every earlier one, is on disk.
func (s *Store) announceLoop() {
	defer close(s.done)
	for v := range s.verdicts {
		if v.wrote && s.unsynced.Load() == nil {
			if err := s.db.sync(); err != nil {
				// The system may have dropped what it could not write, and later commits build on that.
				err = outage(fmt.Errorf("%w; check the disk, and restart the gateway", err))
				s.unsynced.Store(&err)
			}
		}
		if err := s.unsynced.Load(); err != nil {
			v.err = *err
		}
		close(v.synced)
		s.announce(v)
	}
}

func (s *Store) announce(v *verdict) {
	switch {
	case refusal.ReasonOf(v.err, 0) == pb.Reason_REASON_STORE_UNAVAILABLE:
		s.failure.Store(&v.err)
	case v.err != nil:
	default:
		// A full disk lets a commit pass that writes nothing; a server that is down does not.
		if v.wrote || s.Shared() {
			s.failure.Store(nil)
		}
		for _, hook := range v.hooks {
			hook()
		}
		s.watchers.wake(v.topics)
	}
	for _, u := range v.updates {
		if v.err != nil {
			u.result <- v.err
		} else {
			u.result <- u.refused
		}
	}
}

// awaitSync waits until all that a snapshot may have seen is on disk.
func (s *Store) awaitSync() error {
	if !s.Shared() {
		<-s.latest.Load().synced
	}
	if err := s.unsynced.Load(); err != nil {
		return *err
	}
	return nil
}
