package upgrade

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
)

func TestWorkInReleasedSQLiteStoreIsFinished(t *testing.T) {
	eachFixture(t, "sqlite", func(t *testing.T, folder string) {
		path := filepath.Join(t.TempDir(), "store.db")
		must(t, os.WriteFile(path, readPacked(t, filepath.Join(folder, sqliteFile)), 0o600))
		db, err := sql.Open("sqlite", path)
		must(t, err)
		checkCensus(t, folder, func(table string) (all [][]byte) {
			rows, err := db.Query("SELECT body FROM " + table)
			must(t, err)
			defer rows.Close()
			for rows.Next() {
				var body []byte
				must(t, rows.Scan(&body))
				all = append(all, body)
			}
			must(t, rows.Err())
			return all
		})
		must(t, db.Close())
		finish(t, folder, rig.Config{Store: path})
	})
}

func TestWriteSQLiteFixture(t *testing.T) {
	folder := newFolder(t, "sqlite")
	live, saved := filepath.Join(t.TempDir(), "live.db"), filepath.Join(t.TempDir(), "saved.db")
	writeFixture(t, folder, rig.Config{Store: live}, func() {
		// store.Backup would mark the copy as restored.
		db, err := sql.Open("sqlite", live)
		must(t, err)
		_, err = db.Exec("VACUUM INTO ?", saved)
		must(t, errors.Join(err, db.Close()))
	})
	data, err := os.ReadFile(saved)
	must(t, err)
	writePacked(t, filepath.Join(folder, sqliteFile), data)
}
