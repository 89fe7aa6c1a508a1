package cli

import (
	"context"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
)

type storeCmd struct {
	Backup storeBackupCmd `cmd:"" help:"Copy a SQLite store, which may be in use, to a new file."`
	Copy   storeCopyCmd   `cmd:"" help:"Copy a SQLite store that is not in use to an empty PostgreSQL database."`
}

const (
	backupExample = "lwm2m-sms store backup store.db store-monday.db"
	copyExample   = "lwm2m-sms store copy store.db 'postgres://sms:${env:DB_PASSWORD}@db.example/sms'"
)

func (*storeCmd) Help() string { return examples(backupExample, copyExample) }

type storeBackupCmd struct {
	File    string `arg:"" help:"The store."`
	NewFile string `arg:"" help:"The file to write. It holds the devices' keys, so keep it private."`
}

func (*storeBackupCmd) Help() string { return examples(backupExample) }

func (c *storeBackupCmd) Run(ctx context.Context, con *console) error {
	// Neither is quoted, since a URL may hold a password.
	if !store.IsFile(c.File) || !store.IsFile(c.NewFile) {
		return usagef("backup takes two files; for PostgreSQL use pg_dump")
	}
	if err := store.Backup(ctx, c.File, c.NewFile); err != nil {
		return err
	}
	con.progressf("wrote %s", c.NewFile)
	return nil
}

type storeCopyCmd struct {
	File string `arg:"" help:"The SQLite store."`
	URL  string `arg:"" help:"The postgres:// URL, as serve takes it."`
}

func (*storeCopyCmd) Help() string { return examples(copyExample) }

func (c *storeCopyCmd) Run(ctx context.Context, con *console) error {
	url, err := config.ExpandURL(c.URL)
	if err != nil {
		return err
	}
	if !store.IsFile(c.File) || !store.IsPostgres(url) {
		return usagef("copy takes a file, and then a postgres:// URL")
	}
	rows, err := store.Copy(ctx, c.File, url)
	if err != nil {
		return err
	}
	con.progressf("copied %s; start no gateway on %s again, or what waits in it is sent twice", plural(int(rows), "row"), c.File)
	return nil
}
