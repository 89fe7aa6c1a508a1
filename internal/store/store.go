package store

import (
	"cmp"
	"context"
	"crypto/cipher"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const readers = 4

// Store is an open database.
type Store struct {
	db database
	// shared is db if other instances may use it too, and else nil.
	shared  *postgres
	kek     cipher.AEAD
	writer  *Tx
	readers chan *Tx

	mu      sync.RWMutex // held to close updates
	closed  bool
	updates chan *update
	// verdicts leads from commitLoop to announceLoop, and latest is the last whose commit has begun.
	verdicts chan *verdict
	latest   atomic.Pointer[verdict]
	// unsynced says why the disk may lack a commit, after which nothing more is done.
	unsynced atomic.Pointer[error]
	done     chan struct{}

	watchers     watchers
	suspects     suspects
	timerFailure atomic.Pointer[string]
	// sleepsUntil is the time until which the owner of the timers sleeps.
	sleepsUntil atomic.Int64
	failure     atomic.Pointer[error]

	clock *clock
	// steps are those in Meta, and nil until the first commit.
	steps  atomic.Pointer[record.Clock]
	unused time.Duration
	// stopWatching ends watchClock, and waits for it.
	stopWatching func()
}

// Open opens the store at a location, which is a file's path or a postgres://
// URL, creating or upgrading it. A non-empty kek is the key-encryption key.
func Open(ctx context.Context, location string, kek []byte) (*Store, error) {
	s := &Store{
		readers:  make(chan *Tx, readers),
		updates:  make(chan *update, maxGroup),
		verdicts: make(chan *verdict),
		done:     make(chan struct{}),
	}
	none := &verdict{synced: make(chan struct{})}
	close(none.synced)
	s.latest.Store(none)
	s.clock = newClock(shiftOf(ctx), suspended, func() { s.Wake(TimersTopic) })
	var err error
	if IsPostgres(location) {
		s.shared, err = openPostgres(ctx, location)
		s.db, location = s.shared, postgresName
	} else {
		s.db, err = openSQLite(ctx, location)
	}
	if err != nil {
		return nil, fmt.Errorf("store %s: %w", location, err)
	}
	s.writer = newTx(s)
	for range readers {
		s.readers <- newTx(s)
	}
	go s.commitLoop()
	go s.announceLoop()
	if err := s.useKey(kek); err != nil {
		return nil, errors.Join(fmt.Errorf("store %s: %w", location, err), s.Close())
	}
	if s.shared != nil {
		s.shared.keepListening(s)
	}
	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	var watcher sync.WaitGroup
	watcher.Go(func() { s.watchClock(watching) })
	s.stopWatching = func() {
		stop()
		watcher.Wait()
	}
	return s, nil
}

// Close commits what is queued and closes the database.
func (s *Store) Close() error {
	if s.stopWatching != nil {
		s.stopWatching()
	}
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return nil
	}
	s.closed = true
	close(s.updates)
	s.mu.Unlock()
	<-s.done
	s.writer.session.close()
	for range readers {
		(<-s.readers).session.close()
	}
	return s.db.close()
}

// Failure returns why the latest commit failed, or nil if it did not.
func (s *Store) Failure() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return nil
}

var errClosed = refusal.New(pb.Reason_REASON_DRAINING, "the store is closed")

// Update runs fn in a transaction, and returns once that is on disk. If fn
// fails, nothing that it did is kept. Records belong to the transaction: fn
// clones any that it hands out.
func (s *Store) Update(fn func(*Tx) error) error { return <-s.Start(fn) }

// UpdateAfter is Update for a function whose look-ups can be foreseen. Those
// of a whole group are fetched together; lookups makes them as for Tx.Prefetch.
func (s *Store) UpdateAfter(lookups func(*Tx), fn func(*Tx) error) error {
	return <-s.start(&update{fn: fn, lookups: lookups})
}

// UpdateLast is UpdateAfter for a function that takes up the work of others. It runs after those that share its commit.
func (s *Store) UpdateLast(lookups func(*Tx), fn func(*Tx) error) error {
	return <-s.start(&update{fn: fn, lookups: lookups, last: true})
}

// Start is Update without the wait. Functions run in the order they were started.
func (s *Store) Start(fn func(*Tx) error) <-chan error { return s.start(&update{fn: fn}) }

func (s *Store) start(u *update) <-chan error {
	u.result = make(chan error, 1)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		u.result <- errClosed
	} else {
		s.updates <- u
	}
	return u.result
}

// View runs fn on a snapshot, beside any Update. The records that fn reads are its own.
// View returns once all that fn can have seen is on disk.
func (s *Store) View(ctx context.Context, fn func(*Tx) error) error {
	err := s.view(ctx, fn)
	return cmp.Or(s.awaitSync(), err)
}

func (s *Store) view(ctx context.Context, fn func(*Tx) error) error {
	select {
	case tx := <-s.readers:
		defer func() { s.readers <- tx }()
		defer tx.rollback()
		return tx.guard(func(tx *Tx) error {
			tx.beginView()
			err := fn(tx)
			tx.session.endView()
			return err
		})
	case <-s.done:
		return errClosed
	case <-ctx.Done():
		return ctx.Err()
	}
}
