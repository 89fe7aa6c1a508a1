package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// queryTimeout bounds a round trip, and the wait for a turn to write.
	queryTimeout = time.Minute
	// maxPending bounds the statements that wait to be sent.
	maxPending = 1000
)

// postgresConnection sends writes together with the next query or the commit,
// since each round trip is spent holding the lock that all instances wait for.
type postgresConnection struct {
	*postgres
	conn     *pgx.Conn
	pending  []*pgx.QueuedQuery
	numbered map[string]string
	// commits counts all instances' commits up to this connection's latest turn.
	// It is negative where that is not known.
	commits int64
	// commitsInView is that count in the snapshot of a view, or 0 if there is no standby.
	commitsInView int64
	// sharedUntil is the count of commits up to which sharing holds.
	sharedUntil int64
}

func (c *postgresConnection) queue(query string, args ...any) *pgx.QueuedQuery {
	q := &pgx.QueuedQuery{SQL: query, Arguments: args}
	c.pending = append(c.pending, q)
	return q
}

// queuePortable is queue for a statement that SQLite runs too.
func (c *postgresConnection) queuePortable(query string, args []any) *pgx.QueuedQuery {
	numbered, ok := c.numbered[query]
	if !ok {
		pieces := strings.Split(query, "?")
		for i := range len(pieces) - 1 {
			pieces[i] += "$" + strconv.Itoa(i+1)
		}
		numbered = strings.Join(pieces, "")
		c.numbered[query] = numbered
	}
	own := make([]any, len(args))
	for i, arg := range args {
		own[i] = postgresValue(arg)
	}
	return c.queue(numbered, own...)
}

// postgresValue returns a value for the types of toPostgres, in memory of its own.
func postgresValue(v any) any {
	switch v := v.(type) {
	case string:
		return append([]byte{}, v...)
	case []byte:
		return append([]byte{}, v...)
	case []string:
		texts := make([][]byte, len(v))
		for i, text := range v {
			texts[i] = append([]byte{}, text...)
		}
		return texts
	}
	return v
}

func (c *postgresConnection) send() error { return c.sendWithin(queryTimeout + c.maxLockIdle()) }

// sendWithin runs the pending statements. If they begin a transaction, and find
// that the server has been restarted since the last one, they get a second try.
func (c *postgresConnection) sendWithin(timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	batch := &pgx.Batch{QueuedQueries: c.pending}
	c.pending = nil
	if c.conn != nil {
		begins := c.conn.PgConn().TxStatus() == 'I'
		err := c.run(ctx, batch)
		if c.conn != nil || !begins {
			return err
		}
	}
	conn, err := c.dial(ctx)
	if err != nil {
		return err
	}
	c.conn, c.commits = conn, -1
	// A statement remembers how the old connection prepared it.
	again := &pgx.Batch{}
	for _, q := range batch.QueuedQueries {
		again.Queue(q.SQL, q.Arguments...).Fn = q.Fn
	}
	return c.run(ctx, again)
}

// run drops the connection if it is broken, or no longer leads to the primary.
func (c *postgresConnection) run(ctx context.Context, batch *pgx.Batch) error {
	err := cmp.Or(c.conn.SendBatch(ctx, batch).Close(), unconfirmed(c.conn))
	if err != nil && (c.conn.IsClosed() || hasCode(err, readOnlyTransaction)) {
		c.close()
	}
	return namePooler(err)
}

func (c *postgresConnection) exec(query string, args ...any) {
	c.queuePortable(query, args)
	if len(c.pending) >= maxPending {
		check(c.send())
	}
}

func (c *postgresConnection) beginView() {
	c.commitsInView = 0
	c.queue("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
	c.noteCommitsInView()
}

// stateAtLock is what a writer finds once it has the lock.
type stateAtLock struct {
	version, commits int64
	// last is the number of the instance's latest commit, or nil if the instance is gone.
	last        *int64
	changeLists [][]byte
}

// takeWriteLock begins a transaction and waits for the lock. Each later statement
// sees all that the lock's earlier holders have committed.
func (c *postgresConnection) takeWriteLock(instance string, until time.Time) (t stateAtLock, err error) {
	for {
		c.queue("BEGIN ISOLATION LEVEL READ COMMITTED")
		c.queue(c.lockStatement())
		c.queue("SELECT version_id, commits, (SELECT last_commit FROM lwm2m_sms_instances WHERE id = $1 AND NOT gone) FROM lwm2m_sms_version", instance).
			QueryRow(func(row pgx.Row) error { return row.Scan(&t.version, &t.commits, &t.last) })
		c.queueMissed(&t.changeLists)
		if err = c.send(); !hasCode(err, lockNotAvailable) {
			return t, err
		}
		c.rollback()
		if c.conn == nil {
			return t, err
		}
		if err := c.freeLock(context.Background(), c.conn); err != nil {
			return t, err
		}
		if time.Now().After(until) {
			return t, errors.New("another instance keeps it locked")
		}
	}
}

func (c *postgresConnection) beginUpdate() turn {
	if cause := c.writesStopped.Load(); cause != nil {
		check(*cause)
	}
	for {
		t, err := c.takeWriteLock(c.instanceLease.Load().name(), time.Now().Add(queryTimeout))
		check(err)
		if t.version > c.version {
			c.stopWrites(newerFormat(t.version, c.version))
		}
		if t.last != nil {
			return c.catchUp(t)
		}
		check(c.join(t.commits))
	}
}

// join ends a turn by entering this process under a new id: at its start, and
// after others have settled what it had under the last one.
func (c *postgresConnection) join(commits int64) error {
	c.instanceLease.Store(nil)
	t := newInstanceLease(c.lease)
	var description []byte
	if d := c.description.Load(); d != nil {
		description = bytes.Clone(*d)
	}
	c.queue("INSERT INTO lwm2m_sms_instances (id, renewed, lease, listener, description) VALUES ($1, clock_timestamp(), $2, $3, $4)",
		t.id, c.lease, c.listener.Load(), description)
	c.queue("SELECT pg_notify($1, $2)", c.channel(), commitNotification("", never, []Topic{InstancesTopic}))
	if err := c.commitWrites(commits); err != nil {
		return err
	}
	c.instanceLease.Store(t)
	return nil
}

// commitWrites ends a turn that has written, and so confirms all commits up to a number.
func (c *postgresConnection) commitWrites(number int64) error {
	c.queue("COMMIT")
	err := c.sendWithin(c.commitTimeout())
	if pgconn.Timeout(err) {
		return fmt.Errorf("a commit was not answered within %v, as when the synchronous standby has stopped", c.commitTimeout())
	}
	if err == nil {
		c.confirmed.Store(number)
	}
	return err
}

// commitReads ends a turn that has written nothing. Its callers may have found
// their work done by the commits up to a number, so those must be confirmed.
func (c *postgresConnection) commitReads(number int64) error {
	if number != c.confirmed.Load() {
		c.queue(confirmStatement)
		return c.commitWrites(number)
	}
	c.queue("COMMIT")
	return c.send()
}

func (c *postgresConnection) commit(tx *Tx) {
	if !tx.wrote {
		check(c.commitReads(c.commits))
		return
	}
	instance, number := c.instanceLease.Load().name(), c.commits+1
	c.queue("WITH counted AS (UPDATE lwm2m_sms_version SET commits = $1) UPDATE lwm2m_sms_instances SET last_commit = $1 WHERE id = $2", number, instance)
	c.queueChangeList(number, tx.session.changeList)
	if len(tx.topics) > 0 || tx.earliest != never {
		c.queue("SELECT pg_notify($1, $2)", c.channel(), commitNotification(instance, tx.earliest, tx.topics))
	}
	if err := c.commitWrites(number); err == nil {
		c.commits = number
	} else if !c.committed(instance, number) {
		check(err)
	}
}

// committed finds out whether a commit that returned an error took place and is
// confirmed, as when only the answer was lost. If that stays open for a lease,
// the instance gives up its id, so that whatever it may have claimed is settled
// as after a crash.
func (c *postgresConnection) committed(instance string, number int64) bool {
	c.rollback()
	for until := time.Now().Add(c.lease); time.Now().Before(until); time.Sleep(c.retry()) {
		// With the lock in hand, the transaction in question is over.
		t, err := c.takeWriteLock(instance, until)
		var last int64
		if err == nil {
			c.queue("SELECT last_commit FROM lwm2m_sms_instances WHERE id = $1", instance).
				QueryRow(func(row pgx.Row) error { return row.Scan(&last) })
			err = c.commitReads(t.commits)
		}
		c.rollback()
		if err == nil {
			return last == number
		}
	}
	c.instanceLease.Store(nil)
	return false
}

func (c *postgresConnection) rollback() {
	c.pending, c.commits = nil, -1
	if c.conn == nil || !c.conn.IsClosed() && c.conn.PgConn().TxStatus() == 'I' {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.lease)
	defer cancel()
	if _, err := c.conn.Exec(ctx, "ROLLBACK"); err != nil {
		c.close()
	}
}

func (c *postgresConnection) wipeOldSecrets() {
	// The planner's statistics hold whole values of a sample of the rows.
	c.queue("VACUUM (FULL, ANALYZE) keyrings, associations, staged_devices, damaged")
	check(c.send())
}

func (c *postgresConnection) close() {
	if c.conn != nil {
		hangUp(c.conn)
		c.conn = nil
	}
}
