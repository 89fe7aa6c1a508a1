package store

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// Under load most messages leave their lane in the commit in which they enter it. So Lanes
// and Ready write nothing first, and take account of the unwritten rows themselves.

type messageRow = row[int64, *record.Message]

// Lanes returns the lanes in which messages wait for a bearer. In an update it may add some that have just emptied.
func (t Messages) Lanes() (lanes []string) {
	var lane string
	// One seek a lane, where DISTINCT would read the whole index.
	t.tx.session.each(`WITH RECURSIVE lanes (name) AS (
			SELECT (SELECT lane FROM messages WHERE lane > '' ORDER BY lane LIMIT 1)
			UNION ALL
			SELECT (SELECT lane FROM messages WHERE lane > name ORDER BY lane LIMIT 1) FROM lanes WHERE name IS NOT NULL)
		SELECT name FROM lanes WHERE name IS NOT NULL`, nil, []any{&lane}, func() { lanes = append(lanes, lane) })
	for _, r := range t.dirty {
		if r.exists && inLane(r.record) && !slices.Contains(lanes, r.record.Lane) {
			lanes = append(lanes, r.record.Lane)
		}
	}
	return lanes
}

// Ready returns the first messages of a lane: by priority, then the oldest.
func (t Messages) Ready(lane string, limit int) []*record.Message {
	// The database may give so many rows that have changed since.
	outdated, column := 0, slices.Index(t.columns, "lane")
	for _, r := range t.dirty {
		if r.stored != nil && r.stored[column] == lane {
			outdated++
		}
	}
	var found []*messageRow
	t.each("SELECT id, body FROM messages WHERE lane = ? ORDER BY priority, id LIMIT ?", []any{lane, limit + outdated}, func(r *messageRow) {
		if !r.dirty {
			found = append(found, r)
		}
	})
	for _, r := range t.dirty {
		if r.exists && inLane(r.record) && r.record.Lane == lane {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b *messageRow) int {
		return cmp.Or(cmp.Compare(a.record.Priority(), b.record.Priority()), cmp.Compare(a.key, b.key))
	})
	var first []*record.Message
	for _, r := range found[:min(limit, len(found))] {
		first = append(first, t.handOut(r))
	}
	return first
}

// ReadyAfter returns a lane's messages of one priority, after an id and in order.
func (t Messages) ReadyAfter(lane string, priority, id int64, limit int) []*record.Message {
	return t.where("lane = ? AND priority = ? AND id > ? ORDER BY id LIMIT ?", lane, priority, id, limit)
}

// ReadyExcept returns the first message of a lane that goes to none of some numbers, or nil.
func (t Messages) ReadyExcept(lane string, numbers []string) *record.Message {
	args := []any{lane}
	for _, number := range numbers {
		args = append(args, number)
	}
	return t.first("lane = ?"+strings.Repeat(" AND number <> ?", len(numbers))+" ORDER BY priority, id", args...)
}

// Waiting counts the messages that wait for a bearer.
func (t Messages) Waiting() int64 { return t.count("lane IS NOT NULL") }
