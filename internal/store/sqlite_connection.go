package store

import "github.com/lwm2msms/lwm2m-sms/internal/store/sqlitecall"

// pragmas are the settings of every connection. With synchronous FULL, a commit
// returns once the log is on the disk. The writer alone does without that.
var pragmas = []string{
	"busy_timeout(10000)", "journal_mode(WAL)", "synchronous(FULL)", "fullfsync(ON)", "journal_size_limit(67108864)",
	// A checkpoint copies each page once, however often the log has it. The log grows to about 50 MB.
	// Smaller pages are slower, since SQLite makes two system calls for each. Larger ones, or a larger cache, gain nothing.
	"wal_autocheckpoint(12000)",
}

type sqliteConnection struct {
	path string
	conn *sqlitecall.Conn
	// writes is set while the connection has the writer's settings.
	writes bool
}

func (s *sqliteConnection) connect() {
	conn, err := sqlitecall.Open(s.path)
	check(err)
	for _, pragma := range pragmas {
		if err := conn.Run("PRAGMA "+pragma, nil, nil, nil); err != nil {
			conn.Close()
			check(err)
		}
	}
	s.conn = conn
}

func (s *sqliteConnection) exec(query string, args ...any) { s.each(query, args, nil, nil) }

func (s *sqliteConnection) each(query string, args, dest []any, visit func()) {
	if s.conn == nil {
		s.connect()
	}
	check(s.conn.Run(query, args, dest, visit))
}

func (s *sqliteConnection) beginView() { s.exec("BEGIN") }

func (s *sqliteConnection) endView() {}

func (s *sqliteConnection) beginUpdate() turn {
	if !s.writes {
		// 4 MB. Only the writer gains by it: each commit empties a reader's cache.
		s.exec("PRAGMA cache_size(-4000)")
		// A statement of several rows keeps a journal of its own, which would spill into a file.
		s.exec("PRAGMA temp_store(MEMORY)")
		// The store syncs the log itself, beside the next transaction; see sqlite.sync.
		s.exec("PRAGMA synchronous(NORMAL)")
		s.writes = true
	}
	s.exec("BEGIN IMMEDIATE")
	return turn{}
}

func (*sqliteConnection) sharing() bool { return false }

func (s *sqliteConnection) commit(*Tx) { s.exec("COMMIT") }

func (s *sqliteConnection) wipeOldSecrets() {
	// VACUUM makes a temporary copy of the whole store.
	s.writes = false
	s.exec("PRAGMA temp_store(FILE)")
	s.exec("VACUUM")
	s.exec("PRAGMA wal_checkpoint(TRUNCATE)")
}

func (s *sqliteConnection) rollback() {
	if s.conn != nil {
		// It fails where the database has already rolled back, as on a full disk.
		_ = s.conn.Run("ROLLBACK", nil, nil, nil)
	}
}

func (s *sqliteConnection) close() {
	if s.conn != nil {
		s.conn.Close()
		s.conn, s.writes = nil, false
	}
}
