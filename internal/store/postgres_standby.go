package store

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// PostgreSQL writes a commit to its own disk first, and then waits for its
// synchronous standby. During that wait the commit is invisible and keeps its
// locks. If the wait is cancelled, or the server restarts, the commit shows like
// any other, although a failover would lose it. So a row that can be read proves
// nothing. A commit is confirmed only once it, or a later one that wrote
// something, has returned without an error or a warning.

var errNoStandby = errors.New("PostgreSQL's synchronous standby does not confirm commits; " +
	"start the standby, or take it out of synchronous_standby_names")

// confirmStatement changes nothing, but makes its commit wait until the standby
// has all earlier ones. Its row lock keeps such waits from piling up.
const confirmStatement = "UPDATE lwm2m_sms_version SET commits = commits"

// waitCancelled is the key in a connection's custom data that noteCancelledWait sets.
const waitCancelled = "wait cancelled"

// noteCancelledWait hears the warning with which a commit succeeds after someone
// has cancelled its wait. The warning has no code of its own, and its text is translated.
func noteCancelledWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[waitCancelled] = true
	}
}

// unconfirmed returns an error if a commit's wait was cancelled since the last call.
func unconfirmed(conn *pgx.Conn) error {
	data := conn.PgConn().CustomData()
	if data[waitCancelled] == nil {
		return nil
	}
	delete(data, waitCancelled)
	return errNoStandby
}

// connectWithoutCancel returns a connection that never cancels a statement. pgx
// does that, over a second connection, whenever it gives up on the first.
func connectWithoutCancel(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	var connected atomic.Bool
	own := config.Copy()
	own.OnNotice = noteCancelledWait
	own.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if connected.Load() {
			return nil, errors.ErrUnsupported
		}
		return config.DialFunc(ctx, network, address)
	}
	defer connected.Store(true)
	return pgx.ConnectConfig(ctx, own)
}

// requirePrimary passes over those of a URL's hosts that cannot be written to.
func requirePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	readOnly, err := askText(ctx, conn, "SHOW transaction_read_only")
	if err == nil && readOnly == "on" {
		return errors.New("it is a standby, or read-only; the URL must name the primary among its hosts")
	}
	return err
}

// commitTimeout bounds the wait for a commit, and so for the standby.
func (p *postgres) commitTimeout() time.Duration { return max(p.lease, 5*time.Second) }

// noteCommitsInView finds out, with a view's first query, up to which commit its snapshot goes.
func (c *postgresConnection) noteCommitsInView() {
	c.queue("SELECT CASE current_setting('synchronous_standby_names') WHEN '' THEN 0 ELSE commits END FROM lwm2m_sms_version").
		QueryRow(func(row pgx.Row) error { return row.Scan(&c.commitsInView) })
}

// endView returns once the standby has all that a view may have seen. That costs
// a write only where there is a standby, and another instance has committed last.
func (c *postgresConnection) endView() {
	c.rollback()
	confirmed, seen := c.confirmed.Load(), c.commitsInView
	if seen <= confirmed {
		return
	}
	// On another connection, and so perhaps another primary, a commit would prove nothing.
	if c.conn == nil {
		check(errors.New("the connection was lost"))
	}
	ctx, cancel := context.WithTimeout(context.Background(), c.commitTimeout())
	defer cancel()
	batch := &pgx.Batch{}
	batch.Queue(confirmStatement)
	err := c.run(ctx, batch)
	if pgconn.Timeout(err) || hasCode(err, lockNotAvailable) {
		err = errNoStandby
	}
	check(err)
	c.confirmed.CompareAndSwap(confirmed, seen)
}
