package store

import "database/sql"

// database is what differs between SQLite and PostgreSQL.
type database interface {
	// connection returns one that connects when it is first used.
	connection() connection
	// sync returns once every commit so far is on disk.
	sync() error
	close() error
}

// connection runs one transaction at a time, in the SQL that both databases
// understand, with "?" for each argument. It abandons the transaction at an
// error. Its calls take no context: they are short, and a cancelled one would
// break the transaction of every caller in the group.
type connection interface {
	beginView()
	// endView comes before a view's results are used, and may wait until they are safe to.
	endView()
	// beginUpdate waits until no other transaction can write.
	beginUpdate() turn
	// sharing reports whether other instances are writing too just now.
	sharing() bool
	// exec may put a statement off until the next query or the commit.
	exec(query string, args ...any)
	// each scans every row of a query into dest, and calls visit after each.
	each(query string, args, dest []any, visit func())
	commit(tx *Tx)
	rollback()
	// wipeOldSecrets wipes old versions of the secret rows, outside a transaction.
	wipeOldSecrets()
	close()
}

// turn is what a writer finds when it begins.
type turn struct {
	// stale says that another has written since its last transaction.
	stale bool
	// changeLists say what, or are nil if that is not known.
	changeLists [][]byte
}

type session struct {
	connection
	// changes counts all that a function can do to a transaction, to tell whether one has done anything.
	changes int
	// changeList is that of the transaction, or nil if it has none.
	changeList []byte
}

// exec runs a statement that may change any row.
func (s *session) exec(query string, args ...any) {
	s.changes++
	s.changeList = nil
	s.connection.exec(query, args...)
}

// number returns the one value of a query, or 0 for NULL or no row.
func (s *session) number(query string, args ...any) int64 {
	var n sql.NullInt64
	s.each(query, args, []any{&n}, func() {})
	return n.Int64
}
