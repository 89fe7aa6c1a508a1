package store

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
	"github.com/pressly/goose/v3"
	driver "modernc.org/sqlite"
)

//go:embed migrations/*.sql
var migrations embed.FS

const versionTable = "lwm2m_sms_version"

// sqlite is a file that this process has to itself.
type sqlite struct {
	path string
	db   *sql.DB
	lock io.Closer
	// log is SQLite's write-ahead log, once it has been synced.
	log *os.File
}

func (s *sqlite) connection() connection { return &sqliteConnection{path: s.path} }

func (s *sqlite) close() error {
	if s.log != nil {
		_ = s.log.Close() // nothing is written through it
	}
	return errors.Join(s.db.Close(), s.lock.Close())
}

// sync makes the commits in the log durable. SQLite keeps that file while a connection is open, and holds no locks on it.
func (s *sqlite) sync() error {
	if s.log == nil {
		log, err := os.OpenFile(s.path+"-wal", os.O_RDWR, 0)
		if err != nil {
			return err
		}
		s.log = log
	}
	return syncData(s.log)
}

func sqliteURL(absolute string) string {
	return "file:" + (&url.URL{Path: filepath.ToSlash(absolute)}).EscapedPath()
}

func openSQLite(ctx context.Context, path string) (_ *sqlite, err error) {
	path, err = filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := checkLog(path); err != nil {
		return nil, err
	}
	if err := makePrivate(path); err != nil {
		return nil, err
	}
	// Two names of one file must meet at one lock.
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return nil, err
	}
	lock, err := lockFile(path + ".lock")
	if err != nil {
		return nil, err
	}
	if err := checkNotBackupBesideLog(path); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	// It leaves out only the file's times, and where it is missing fsync stays.
	_, _ = driver.Fdatasync(true)
	db, err := sql.Open("sqlite", sqliteURL(path)+"?_pragma="+strings.Join(pragmas, "&_pragma="))
	if err == nil {
		if err = migrate(ctx, db); err != nil {
			_ = db.Close()
		}
	}
	if err != nil {
		_ = lock.Close()
		return nil, err
	}
	return &sqlite{path: path, db: db, lock: lock}, nil
}

// checkLog refuses a file that has lost its content while its log is still there.
// SQLite would delete the log and begin a new store, whose counters start at 0.
// A file has its first page before it has a log, so a crash cannot cause this.
func checkLog(path string) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// SQLite takes a file of one byte for an empty one too.
	if fileSize(path+"-wal") >= 0 && fileSize(path) <= 1 {
		return fmt.Errorf("the file is empty or missing, but its log %[1]s-wal is there; restore a backup, "+
			"or delete %[1]s-wal and start with --restored to begin a new store", filepath.Base(path))
	}
	return nil
}

// fileSize returns -1 for a file that is not there.
func fileSize(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return -1
	}
	return info.Size()
}

// checkNotBackupBesideLog refuses a backup that has been put beside the log of
// the store that it replaces. SQLite would mix the two. The caller holds the lock.
func checkNotBackupBesideLog(path string) error {
	if fileSize(path+"-wal") <= 0 {
		return nil
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	// The byte at this offset of the header is 2 in a file that has a log, and 1 in a backup.
	const writeVersion = 18
	var version [1]byte
	if _, err := f.ReadAt(version[:], writeVersion); err == nil && version[0] == 1 {
		return fmt.Errorf("it is a backup, and %[1]s-wal is the log of another file; delete %[1]s-wal and %[1]s-shm", filepath.Base(path))
	}
	return nil
}

// makePrivate creates the file, or takes others' access to it away. SQLite
// gives its log files the same mode. An existing file is not opened: closing it
// would drop the locks of any connection that this process has to it.
func makePrivate(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		return f.Close()
	}
	info, statErr := os.Stat(path)
	switch {
	case statErr != nil:
		return err
	case !info.Mode().IsRegular():
		return errors.New("it is not a file")
	case info.Mode().Perm()&0o077 != 0:
		return os.Chmod(path, 0o600)
	}
	return nil
}

func migrate(ctx context.Context, db *sql.DB) error {
	var tables, ours int
	err := db.QueryRowContext(ctx, "SELECT COUNT(*), COUNT(NULLIF(name = ?, 0)) FROM sqlite_schema", versionTable).Scan(&tables, &ours)
	if err != nil {
		return err
	}
	if tables > 0 && ours == 0 {
		return errors.New("it is another program's database")
	}
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(goose.DialectSQLite3, db, files, goose.WithTableName(versionTable))
	if err != nil {
		return err
	}
	current, known, err := provider.GetVersions(ctx)
	if err != nil {
		return err
	}
	if current > known {
		return newerFormat(current, known)
	}
	// The last run may have ended before it had synced its latest commits. This syncs
	// the log first, so a disk that is too full for the rest need not stop the start.
	_, _ = db.ExecContext(ctx, "PRAGMA wal_checkpoint(PASSIVE)")
	_, err = provider.Up(ctx)
	return err
}

func newerFormat(current, known int64) error {
	return fmt.Errorf("it has format version %d, and this program knows versions up to %d; upgrade lwm2m-sms", current, known)
}

// lockFile keeps a second process from the store. SQLite would let it in, and
// both would then send the same outbox.
func lockFile(path string) (io.Closer, error) {
	// NFS gives an exclusive lock only on a file that is open for writing.
	lock := flock.New(path, flock.SetFlag(os.O_RDWR|os.O_CREATE))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, err
	}
	if !locked {
		return nil, errors.New("it is in use by another process; stop that one, or choose another store")
	}
	return lock, nil
}
