package store

import (
	"crypto/rand"
	"fmt"
	"runtime"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// One goroutine runs the functions, a group at a time, and commits them. Another
// waits until each commit is on disk, and only then lets anyone learn of it.
// Meanwhile the first is already running the next group.

// maxGroup bounds the functions under one commit, and so the wait of the first.
const maxGroup = 512

type job struct {
	fn func(*Tx) error
	// lookups is nil, or makes the look-ups that fn is likely to; see Tx.Prefetch.
	lookups func(*Tx)
	// refused is fn's error, if it failed without changing anything.
	refused error
	result  chan error
}

// verdict is the end of a group's transaction.
type verdict struct {
	jobs  []*job
	err   error
	wrote bool
	hooks []func()
	// topics are those to tell of.
	topics []Topic
	// synced is closed once the commit is on disk, or has failed.
	synced chan struct{}
}

func (s *Store) commitLoop() {
	defer close(s.verdicts)
	for j := range s.jobs {
		s.commit(append(make([]*job, 0, 64), j), true)
	}
}

// commit runs a group under one sync. A function that fails after it has changed
// something may have changed records that others share, so those before it are
// rolled back and run again without it. That costs the common case no savepoints.
func (s *Store) commit(group []*job, open bool) {
	for len(group) > 0 {
		v := &verdict{jobs: group, synced: make(chan struct{})}
		at := s.attempt(v, open)
		group = v.jobs
		if at == len(group) {
			s.verdicts <- v
			return
		}
		s.commit(group[:at:at], false)
		v.jobs = group[at : at+1]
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
		tx.beginUpdate(func() []*job {
			if open && len(s.jobs) >= prepared {
				s.join(v)
			}
			return v.jobs
		})
		// On a server, latecomers would each cost round trips of their own, under the lock.
		for at = 0; at < len(v.jobs) || open && !s.Shared() && s.join(v); at++ {
			if err := tx.run(v.jobs[at]); err != nil {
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
		at = len(v.jobs)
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
			tx.lookAhead(v.jobs[prepared:])
			prepared = len(v.jobs)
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
	if len(v.jobs) >= maxGroup {
		return false
	}
	if len(s.jobs) == 0 {
		// On one processor no other caller gets to run unless the writer lets it,
		// and each would have a commit to itself.
		runtime.Gosched()
	}
	n := min(maxGroup-len(v.jobs), len(s.jobs))
	for range n {
		v.jobs = append(v.jobs, <-s.jobs)
	}
	return n > 0
}

// lookAhead fetches what a group's functions will look up.
func (tx *Tx) lookAhead(group []*job) {
	if !tx.store.Shared() {
		return
	}
	tx.now = tx.store.Now()
	functions := []func(){func() { tx.Meta() }}
	for _, j := range group {
		if j.lookups != nil {
			functions = append(functions, func() {
				// A fault here costs only speed; the function itself will meet it too.
				_ = tx.guard(func(tx *Tx) error {
					j.lookups(tx)
					return nil
				})
			})
		}
	}
	tx.Prefetch(functions...)
}

// run runs a function, and returns its error if that spoils the transaction.
func (tx *Tx) run(j *job) error {
	tx.now = tx.store.Now()
	changes := tx.session.changes
	clear(tx.lent)
	tx.lent = tx.lent[:0]
	j.refused = j.fn(tx)
	if j.refused == nil || tx.session.changes != changes {
		return j.refused
	}
	// It may have changed a record, and failed before the Put.
	for _, r := range tx.lent {
		if evicted := r.evict(); !evicted {
			return j.refused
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
	for _, j := range v.jobs {
		if v.err != nil {
			j.result <- v.err
		} else {
			j.result <- j.refused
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
