package store

import (
	"fmt"
	"math"
	"runtime/debug"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// cacheBytes bounds the encoded size of the records that the writer keeps
// between transactions.
const cacheBytes = 2 << 20

// Tx is a transaction.
type Tx struct {
	tables
	// TokenName names the token of the call that is running, for the operations that it makes.
	TokenName string

	store   *Store
	session session
	now     time.Time
	all     []anyTable
	cached  int
	caches  caches
	wrote   bool

	dues dueQuery
	// duesRead says that each table knows its firstDue.
	duesRead bool
	earliest int64
	topics   []Topic
	hooks    []func()
	// next run on the writer, between this commit and its next transaction.
	next []func()

	// lent holds the rows that the running function has been given.
	lent []interface{ evict() bool }
	// lookingAhead is set during a Prefetch, and misses counts its look-ups that found nothing in memory.
	lookingAhead bool
	misses       int
	// seed is new for each transaction.
	seed [16]byte
}

type anyTable interface {
	flush()
	forget()
	dueColumn() (string, *int64)
	reseal()
	unsaved() string
	examineIfOwn(rowName, error)
	appendWanted([]query) []query
}

func newTx(s *Store) *Tx {
	tx := &Tx{store: s, session: session{connection: s.db.connection()}, earliest: math.MaxInt64}
	tx.tables = newTables(tx)
	tx.dues = newDueQuery(tx.all)
	return tx
}

// Now returns the store's time at which the running function began. It takes
// no steps, and so may differ from the wall clock's; see Wall.
func (tx *Tx) Now() time.Time { return tx.now }

// After returns the time d after Now, as records hold it.
func (tx *Tx) After(d time.Duration) int64 { return tx.now.UnixNano() + int64(d) }

// Passed reports whether a record's time is set and has come.
func (tx *Tx) Passed(t int64) bool { return t != 0 && t <= tx.now.UnixNano() }

// Timestamp returns Now for a message of the API; see OnWallClock.
func (tx *Tx) Timestamp() *timestamppb.Timestamp { return timestamppb.New(tx.now) }

// OnCommit runs fn once the transaction is on disk. It must not block.
func (tx *Tx) OnCommit(fn func()) {
	tx.session.changes++
	tx.hooks = append(tx.hooks, fn)
}

// beforeNext runs fn after the commit, and before the next transaction begins.
func (tx *Tx) beforeNext(fn func()) {
	tx.session.changes++
	tx.next = append(tx.next, fn)
}

// random returns bytes that nobody can foresee, and that are the same for one name
// throughout a transaction. So a Prefetch can look up what a function will draw.
func (tx *Tx) random(name string) []byte { return Digest(append(tx.seed[:], name...)) }

// Meta returns the store's counters for reading.
func (tx *Tx) Meta() *record.Meta {
	m := tx.meta.Get(1)
	if m == nil {
		m = newMeta()
	}
	return m
}

func newMeta() *record.Meta {
	return &record.Meta{Dropped: &pb.Dropped{}, Spending: &record.Spending{}}
}

// EditMeta returns the store's counters, and saves what the caller changes in them.
func (tx *Tx) EditMeta() *record.Meta {
	m := tx.Meta()
	m.Time = max(m.Time, tx.After(0))
	tx.meta.Put(m)
	return m
}

// Emit numbers, dates and stores an event as it is now, so it may point into records.
func (tx *Tx) Emit(e *pb.Event) {
	meta := tx.EditMeta()
	meta.LastEvent++
	e.Id, e.Time = meta.LastEvent, tx.Timestamp()
	tx.Events.append(e)
	rememberNotice(meta, e)
	tx.signal(EventsTopic)
}

// Notice raises a notice that concerns no number.
func (tx *Tx) Notice(kind pb.NoticeKind, detail string) {
	tx.Emit(&pb.Event{Kind: &pb.Event_Notice{Notice: &pb.Notice{Kind: kind, Detail: Text(detail)}}})
}

// abandoned is the panic with which a database error leaves a transaction.
type abandoned struct{ err error }

func check(err error) {
	if err != nil {
		panic(abandoned{outage(err)})
	}
}

func outage(cause error) error {
	return refusal.New(pb.Reason_REASON_STORE_UNAVAILABLE, "the store is unavailable: %v", cause)
}

// guard turns every panic of fn into an error, so that one poisonous message
// or call cannot stop the gateway each time it starts.
func (tx *Tx) guard(fn func(*Tx) error) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case abandoned:
			err = p.err
		case unsavedChange:
			panic(p)
		default:
			err = fmt.Errorf("internal error: %v\n%s", p, debug.Stack())
		}
	}()
	return fn(tx)
}

func (tx *Tx) beginView() {
	tx.session.beginView()
	tx.now = tx.store.Now()
}

// beginUpdate fetches what a group's functions will look up.
func (tx *Tx) beginUpdate(group func() []*update) {
	if err := tx.store.unsynced.Load(); err != nil {
		panic(abandoned{*err})
	}
	turn := tx.session.beginUpdate()
	if turn.stale && (turn.changeLists == nil || !tx.dropChanged(turn.changeLists)) {
		tx.forget()
		tx.checkKey()
	}
	tx.wrote, tx.session.changeList = false, nil
	if tx.session.sharing() {
		tx.session.changeList = slices.Clone(tx.caches.names)
	}
	tx.lookAhead(group())
	tx.keepTime(turn.stale)
}

// commit ends the transaction, and notes in its verdict what is to be told once it is on disk.
func (tx *Tx) commit(v *verdict) {
	for _, t := range tx.all {
		t.flush()
		if change := t.unsaved(); change != "" {
			panic(unsavedChange(change))
		}
	}
	tx.session.commit(tx)
	if tx.cached > cacheBytes {
		tx.forget()
	}
	if tx.earliest < tx.store.sleepsUntil.Load() {
		tx.store.sleepsUntil.Store(tx.earliest)
		tx.signal(TimersTopic)
	}
	v.wrote, v.hooks, v.topics = tx.wrote, tx.hooks, tx.topics
	for _, fn := range tx.next {
		fn()
	}
	tx.reset()
}

func (tx *Tx) reset() {
	tx.hooks, tx.next, tx.topics = nil, nil, nil
	tx.earliest, tx.duesRead = math.MaxInt64, false
}

func (tx *Tx) rollback() {
	tx.session.rollback()
	tx.forget()
	tx.reset()
}

func (tx *Tx) forget() {
	for _, t := range tx.all {
		t.forget()
	}
	tx.cached = 0
}
