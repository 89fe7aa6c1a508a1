package store

import "github.com/jackc/pgx/v5"

const (
	// keptChangeLists is how many commits an instance can be behind, and keep its cache.
	keptChangeLists = 32
	// sharingCommits is for how many commits after another instance's the store counts as shared.
	sharingCommits = 100
)

// changesTable is a ring of the latest commits' lists; see changes.go.
const changesTable = `
	CREATE TABLE IF NOT EXISTS lwm2m_sms_changes (slot BIGINT PRIMARY KEY, number BIGINT NOT NULL, list BYTEA NOT NULL)`

// sharing reports whether another instance has committed lately.
func (c *postgresConnection) sharing() bool { return c.commits >= 0 && c.commits < c.sharedUntil }

// queueMissed asks for the lists of the commits since this connection's latest turn.
func (c *postgresConnection) queueMissed(lists *[][]byte) {
	*lists = nil
	if c.sharing() {
		c.queue("SELECT list FROM lwm2m_sms_changes WHERE slot >= 0 AND number > $1", c.commits).Query(func(rows pgx.Rows) (err error) {
			*lists, err = pgx.CollectRows(rows, pgx.RowTo[[]byte])
			return err
		})
	}
}

// catchUp goes on to the count of commits that a turn has found.
func (c *postgresConnection) catchUp(t stateAtLock) turn {
	missed := t.commits - c.commits
	found := turn{stale: missed != 0}
	if c.commits >= 0 && missed > 0 {
		c.sharedUntil = t.commits + sharingCommits
		if int64(len(t.changeLists)) == missed {
			found.changeLists = t.changeLists
		}
	}
	c.commits = t.commits
	return found
}

func (c *postgresConnection) queueChangeList(number int64, list []byte) {
	if list != nil {
		c.queue("INSERT INTO lwm2m_sms_changes VALUES ($1, $2, $3) ON CONFLICT (slot) DO UPDATE SET number = $2, list = $3",
			number%keptChangeLists, number, list)
	}
}
