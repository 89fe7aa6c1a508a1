package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// postgresName stands in errors for a URL, which may hold a password.
	postgresName = "in PostgreSQL"

	defaultLease       = 15 * time.Second
	minLease, maxLease = 500 * time.Millisecond, time.Hour

	// lockClass is the first key of the advisory lock, "LwSM". The second is the
	// schema, so that two stores in one database do not wait for each other.
	lockClass = 0x4C77534D
)

// postgres is a schema that several instances may share.
type postgres struct {
	config *pgx.ConnConfig
	lease  time.Duration
	// schema is the schema's object id, and version its format.
	schema, version int64

	// confirmed is the number of a commit that a synchronous standby, if there is one, is known to have.
	confirmed atomic.Int64

	instanceLease atomic.Pointer[instanceLease]
	// writesStopped says why this process can never write again, if it cannot.
	writesStopped atomic.Pointer[error]
	// description is what this instance last said of itself.
	description atomic.Pointer[[]byte]
	// listener is the server process of the connection that keepListening holds.
	listener  atomic.Int64
	stop      context.CancelFunc
	listening sync.WaitGroup
}

// IsPostgres reports whether a store's location is a PostgreSQL URL.
func IsPostgres(location string) bool {
	return strings.HasPrefix(location, "postgres://") || strings.HasPrefix(location, "postgresql://")
}

var connectionLike = regexp.MustCompile(`(?i)://|postgres(ql)?:|(^|\s)(host|user|password|dbname)\s*=`)

// IsFile reports whether a location passes for a path. A mistyped URL or libpq's
// keyword form does not: it may hold a password, and paths are logged.
func IsFile(location string) bool { return location != "" && !connectionLike.MatchString(location) }

// wellDelimited refuses a URL whose password holds a delimiter. Pieces of such a
// password would pass for a host or a database, which errors name.
var wellDelimited = regexp.MustCompile(`^\w+://([^/?#@]*@)?[^#@]*$`)

func parsePostgres(location string) (*postgres, error) {
	config, err := pgx.ParseConfig(location)
	if missing, ok := errors.AsType[*fs.PathError](err); ok && wellDelimited.MatchString(location) {
		return nil, missing
	}
	// pgx's error quotes the URL.
	if err != nil || !wellDelimited.MatchString(location) {
		return nil, errors.New("the URL is malformed; check its port and its parameters, " +
			"and in a password write / ? # @ % and space as %2F %3F %23 %40 %25 and %20, or use ${env:NAME}")
	}
	p := &postgres{config: config, lease: defaultLease}
	if written, ok := config.RuntimeParams["lease"]; ok {
		delete(config.RuntimeParams, "lease")
		if p.lease, err = time.ParseDuration(written); err != nil || p.lease < minLease || p.lease > maxLease {
			return nil, fmt.Errorf("lease is not a duration from %v to %v", minLease, maxLease)
		}
	}
	config.ValidateConnect = requirePrimary
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 10 * time.Second
	}
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "lwm2m-sms"
	}
	return p, nil
}

type dialerKey struct{}

// WithDialer makes Open reach PostgreSQL through dial. A test in virtual time
// needs that, since its clock stands still while a goroutine waits on a socket.
func WithDialer(ctx context.Context, dial pgconn.DialFunc) context.Context {
	return context.WithValue(ctx, dialerKey{}, dial)
}

func openPostgres(ctx context.Context, location string) (*postgres, error) {
	p, err := parsePostgres(location)
	if err != nil {
		return nil, err
	}
	if dial, _ := ctx.Value(dialerKey{}).(pgconn.DialFunc); dial != nil {
		p.config.DialFunc = dial
	}
	return p, p.migrate(ctx, func(pgx.Tx) error { return nil })
}

// stopWrites abandons the transaction for a cause that only a restart removes. The lease
// is left to lapse, so that the others settle this instance's sends and route
// around its bearers.
func (p *postgres) stopWrites(cause error) {
	p.writesStopped.Store(&cause)
	check(cause)
}

// maxLockIdle is how long an instance may hold the lock in silence.
func (p *postgres) maxLockIdle() time.Duration { return p.lease / 2 }

// connect reaches the primary among the URL's hosts.
func (p *postgres) connect(ctx context.Context) (*pgx.Conn, error) {
	conn, err := connectWithoutCancel(ctx, p.config)
	if err != nil {
		// pgx gives each try a line, and tries an address with TLS and without.
		tries := slices.Compact(strings.Split(err.Error(), "\n\t"))
		return nil, errors.New(strings.Replace(strings.Join(tries, "; "), ":; ", ": ", 1))
	}
	return conn, nil
}

// dial returns a connection with the store's settings.
func (p *postgres) dial(ctx context.Context) (*pgx.Conn, error) {
	conn, err := p.connect(ctx)
	if err != nil {
		return nil, err
	}
	// Every query has an index made for it. The planner is held to those, since a
	// plan that was made while a table was empty is kept while the table fills.
	_, err = conn.Exec(ctx, fmt.Sprintf(`
		SET idle_in_transaction_session_timeout = %[1]d; SET lock_timeout = %[1]d; SET statement_timeout = 0;
		SET tcp_keepalives_idle = %[2]d; SET tcp_keepalives_interval = %[2]d; SET tcp_keepalives_count = 3;
		SET tcp_user_timeout = %[3]d; SET client_min_messages = warning;
		SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
		SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false)`,
		p.maxLockIdle().Milliseconds(), int(max(p.lease/4, time.Second).Seconds()), p.lease.Milliseconds()))
	if err != nil {
		hangUp(conn)
		return nil, err
	}
	return conn, nil
}

func hangUp(conn *pgx.Conn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx)
}

// The SQLSTATE codes that are acted on.
const (
	readOnlyTransaction = "25006"
	unknownStatement    = "26000"
	duplicateStatement  = "42P05"
	duplicateTable      = "42P07"
	lockNotAvailable    = "55P03"
)

func hasCode(err error, code string) bool {
	e, ok := errors.AsType[*pgconn.PgError](err)
	return ok && e.Code == code
}

func (p *postgres) lockStatement() string {
	return fmt.Sprintf("SELECT pg_advisory_xact_lock(%d, %d)", lockClass, int32(p.schema))
}

// freeLock follows a vain wait for the lock. It ends the session that holds the
// lock if that has long waited for its client: the server's own time-out misses a
// client that stalls in the middle of a pipeline or of a result. A session that
// waits for the standby must be left to wait, and is an error.
func (p *postgres) freeLock(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	stalled, err := askText(ctx, conn.PgConn(), fmt.Sprintf(`
		SELECT pg_terminate_backend(pid) %[1]s AND wait_event_type = 'Client' AND query NOT ILIKE 'copy %%';
		SELECT EXISTS (SELECT %[1]s AND wait_event = 'SyncRep')`, p.stalledHolder()))
	if stalled == "t" {
		return errNoStandby
	}
	return err
}

// stalledHolder selects the session that holds the writers' lock, if its state has not changed for long.
func (p *postgres) stalledHolder() string {
	return fmt.Sprintf(`FROM pg_locks JOIN pg_stat_activity USING (pid)
		WHERE locktype = 'advisory' AND granted AND classid = %d AND objid = %d AND datname = current_database()
		AND usename = current_user AND state_change < clock_timestamp() - interval '%d ms'`,
		lockClass, p.schema, p.maxLockIdle().Milliseconds())
}

// sharedTables are those that only PostgreSQL has. An instance is gone once
// another has settled what it left open.
const sharedTables = `
	CREATE TABLE IF NOT EXISTS lwm2m_sms_version (version_id BIGINT NOT NULL, commits BIGINT NOT NULL);
	INSERT INTO lwm2m_sms_version SELECT 0, 0 WHERE NOT EXISTS (SELECT FROM lwm2m_sms_version);
	CREATE TABLE IF NOT EXISTS lwm2m_sms_instances (
		id TEXT PRIMARY KEY, renewed TIMESTAMPTZ NOT NULL, lease INTERVAL NOT NULL, gone BOOLEAN NOT NULL DEFAULT false,
		listener BIGINT NOT NULL DEFAULT 0, last_commit BIGINT NOT NULL DEFAULT 0, description BYTEA);` + changesTable

// toPostgres translates a migration. Text becomes BYTEA, which like SQLite's
// TEXT sorts by bytes and takes any of them, whatever the database's locale.
var toPostgres = strings.NewReplacer(" INTEGER", " BIGINT", " TEXT", " BYTEA", " BLOB", " BYTEA", " WITHOUT ROWID", "")

// ShortKey returns a text of any length in a form that an index can hold.
// PostgreSQL's take about 2,700 bytes an entry, and fail the commit at more.
func ShortKey(text string) string {
	if len(text) <= 1024 {
		return text
	}
	return fmt.Sprintf("sha256 %x", sha256.Sum256([]byte(text)))
}

// migrate brings the schema to this program's format and then calls also, in one
// transaction under the writers' lock.
func (p *postgres) migrate(ctx context.Context, also func(pgx.Tx) error) error {
	if err := p.refuseTransactionPooler(ctx); err != nil {
		return err
	}
	conn, err := p.dial(ctx)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	err = conn.QueryRow(ctx, "SELECT oid::bigint FROM pg_namespace WHERE nspname = current_schema()").Scan(&p.schema)
	if errors.Is(err, pgx.ErrNoRows) {
		return errors.New("no schema of its search_path exists, or the user may not use it; create one that the user owns")
	}
	for again := err == nil; again; {
		err = pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
			if err := p.upgrade(ctx, tx); err != nil {
				return err
			}
			return also(tx)
		})
		again = hasCode(err, lockNotAvailable)
		if again {
			err = p.freeLock(ctx, conn)
			again = err == nil
		}
	}
	if hasCode(err, duplicateTable) {
		return fmt.Errorf("it is another program's database; give lwm2m-sms a database or a schema of its own: %w", err)
	}
	err = errors.Join(namePooler(err), unconfirmed(conn))
	if err != nil && conn.IsClosed() || errors.Is(err, errNoStandby) {
		return outage(err)
	}
	return err
}

func (p *postgres) upgrade(ctx context.Context, tx pgx.Tx) error {
	files, err := fs.Glob(migrations, "migrations/*.sql")
	if err != nil {
		return err
	}
	p.version = int64(len(files))
	if _, err := tx.Exec(ctx, p.lockStatement()+";"+sharedTables); err != nil {
		return err
	}
	var current int64
	if err := tx.QueryRow(ctx, "SELECT version_id FROM lwm2m_sms_version").Scan(&current); err != nil {
		return err
	}
	if current > p.version {
		return newerFormat(current, p.version)
	}
	for _, name := range files[current:] {
		text, err := migrations.ReadFile(name)
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, toPostgres.Replace(string(text))+"; UPDATE lwm2m_sms_version SET version_id = version_id + 1"); err != nil {
			return err
		}
	}
	return nil
}

func (p *postgres) connection() connection {
	return &postgresConnection{postgres: p, numbered: map[string]string{}}
}

// close gives up the lease, so that the others need not wait for its end.
func (p *postgres) close() error {
	if p.stop != nil {
		p.stop()
		p.listening.Wait()
	}
	t := p.instanceLease.Swap(nil)
	if t == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	// Where this fails the lease lapses.
	if conn, err := p.dial(ctx); err == nil {
		defer hangUp(conn)
		_, _ = conn.Exec(ctx, `WITH ended AS (UPDATE lwm2m_sms_instances SET lease = '0', listener = 0 WHERE id = $1)
			SELECT pg_notify($2, $3)`, t.id, p.channel(), commitNotification(t.id, never, []Topic{InstancesTopic}))
	}
	return nil
}

// sync has nothing to do, since the server has synced a commit before it answers.
func (*postgres) sync() error { return nil }
