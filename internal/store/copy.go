package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// Copy copies a SQLite store that is not in use into an empty PostgreSQL one,
// all or nothing, and returns the number of rows. Encrypted rows stay as they are.
func Copy(ctx context.Context, path, url string) (rows int64, err error) {
	target, err := parsePostgres(url)
	if err != nil {
		return 0, fmt.Errorf("store %s: %w", postgresName, err)
	}
	if err := checkExists(path); err != nil {
		return 0, err
	}
	source, err := openSQLite(ctx, path)
	if err != nil {
		return 0, fmt.Errorf("store %s: %w", path, err)
	}
	defer func() { err = errors.Join(err, source.close()) }()
	err = target.migrate(ctx, func(tx pgx.Tx) (err error) {
		rows, err = copyTables(ctx, source.db, tx)
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("store %s: %w", postgresName, err)
	}
	return rows, nil
}

func checkExists(path string) error {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("store %s: it is not a file", path)
	case info.Size() == 0:
		return fmt.Errorf("store %s: the file is empty", path)
	}
	return nil
}

func copyTables(ctx context.Context, source *sql.DB, tx pgx.Tx) (total int64, err error) {
	var used bool
	if err := tx.QueryRow(ctx, "SELECT EXISTS (SELECT FROM lwm2m_sms_instances WHERE NOT (gone OR "+lapsed+"))").Scan(&used); err != nil {
		return 0, err
	} else if used {
		return 0, errors.New("an instance is running on it; stop that first")
	}
	if err := dropUnusedMeta(ctx, tx); err != nil {
		return 0, err
	}
	for table := ""; ; {
		err := source.QueryRowContext(ctx, "SELECT name FROM sqlite_schema WHERE type = 'table' AND name > ? AND name <> ? "+
			"AND name NOT LIKE 'sqlite%' ORDER BY name", table, versionTable).Scan(&table)
		if errors.Is(err, sql.ErrNoRows) {
			break
		} else if err != nil {
			return 0, err
		}
		n, err := copyTable(ctx, source, tx, pgx.Identifier{table})
		if err != nil {
			return 0, fmt.Errorf("table %s: %w", table, err)
		}
		total += n
	}
	// An instance whose lease has lapsed may yet come back, and must not trust its cache.
	if _, err := tx.Exec(ctx, "UPDATE lwm2m_sms_version SET commits = commits + 1"); err != nil {
		return 0, err
	}
	// The first instance to start then settles what the file's last run left open.
	_, err = tx.Exec(ctx, `INSERT INTO lwm2m_sms_instances (id, renewed, lease) VALUES ($1, clock_timestamp(), '0')
		ON CONFLICT (id) DO UPDATE SET gone = false`, localInstance)
	return total, err
}

// dropUnusedMeta removes the time that an instance has left in a store that holds nothing else.
func dropUnusedMeta(ctx context.Context, tx pgx.Tx) error {
	var body []byte
	if err := tx.QueryRow(ctx, "SELECT (SELECT body FROM meta WHERE id = 1)").Scan(&body); err != nil {
		return err
	}
	meta, unused := &record.Meta{}, newMeta()
	if err := parseBody(body, meta); err != nil {
		return err
	}
	unused.Time = meta.Time
	if !proto.Equal(meta, unused) {
		return nil
	}
	_, err := tx.Exec(ctx, "DELETE FROM meta")
	return err
}

func copyTable(ctx context.Context, source *sql.DB, tx pgx.Tx, table pgx.Identifier) (int64, error) {
	var filled bool
	if err := tx.QueryRow(ctx, "SELECT EXISTS (SELECT FROM "+table.Sanitize()+")").Scan(&filled); err != nil {
		return 0, err
	} else if filled {
		return 0, errors.New("it is not empty; a copy needs a new database or schema")
	}
	rows, err := source.QueryContext(ctx, "SELECT * FROM "+table.Sanitize())
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return 0, err
	}
	values, dest := make([]any, len(columns)), make([]any, len(columns))
	for i := range values {
		dest[i] = &values[i]
	}
	n, err := tx.CopyFrom(ctx, table, columns, pgx.CopyFromFunc(func() ([]any, error) {
		if !rows.Next() {
			return nil, rows.Err()
		}
		err := rows.Scan(dest...)
		for i, v := range values {
			values[i] = postgresValue(v)
		}
		return values, err
	}))
	if err == nil && n > 0 {
		_, err = tx.Exec(ctx, "ANALYZE "+table.Sanitize())
	}
	return n, err
}

// Backup writes a snapshot of a SQLite store, which may be in use, to a new file
// that only its owner can read. The copy is marked as restored.
func Backup(ctx context.Context, path, to string) error {
	if err := checkExists(path); err != nil {
		return err
	}
	if _, name := filepath.Split(to); name == "" {
		return fmt.Errorf("%s names a directory; name a new file", to)
	}
	// Abs also cleans the path, which can make it another file's.
	to, err := filepath.Abs(to)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(to); err == nil {
		return fmt.Errorf("%s exists; name a new file", to)
	}
	// The backup gets its name only once it is whole.
	f, err := os.CreateTemp(filepath.Dir(to), filepath.Base(to)+".partial-")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if err := errors.Join(snapshot(ctx, path, f.Name()), f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("store %s: %w", path, err)
	}
	if err := os.Rename(f.Name(), to); err != nil {
		return err
	}
	// Not every system can sync a directory.
	if dir, err := os.Open(filepath.Dir(to)); err == nil {
		_, _ = dir.Sync(), dir.Close()
	}
	return nil
}

func snapshot(ctx context.Context, path, to string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	db, err := sql.Open("sqlite", sqliteURL(path)+"?mode=ro&_pragma=busy_timeout(10000)")
	if err != nil {
		return err
	}
	defer db.Close()
	var ours bool
	if err := db.QueryRowContext(ctx, "SELECT COUNT(*) FROM sqlite_schema WHERE name = ?", versionTable).Scan(&ours); err != nil {
		return err
	} else if !ours {
		return errors.New("it is another program's database")
	}
	if _, err := db.ExecContext(ctx, "VACUUM INTO ?", to); err != nil {
		return err
	}
	backup, err := sql.Open("sqlite", sqliteURL(to))
	if err != nil {
		return err
	}
	_, err = backup.ExecContext(ctx, markRestored)
	return errors.Join(err, backup.Close())
}
