package store

import (
	"database/sql"
	"fmt"

	"github.com/jackc/pgx/v5"
)

func (c *postgresConnection) each(text string, args, dest []any, visit func()) {
	c.eachOf([]query{{text: text, args: args, dest: dest, visit: visit}})
}

func (c *postgresConnection) eachOf(queries []query) {
	// visit may abandon the transaction, so it runs once the connection is free.
	found := make([][][]any, len(queries))
	for i, q := range queries {
		c.queuePortable(q.text, q.args).Query(func(rows pgx.Rows) (err error) {
			found[i], err = pgx.CollectRows(rows, pgx.CollectableRow.Values)
			return err
		})
	}
	check(c.send())
	for i, q := range queries {
		for _, values := range found[i] {
			for column, v := range values {
				check(assign(q.dest[column], v))
			}
			q.visit()
		}
		if q.done != nil {
			q.done()
		}
	}
}

// assign stores a column as database/sql would.
func assign(dest, v any) error {
	switch dest := dest.(type) {
	case sql.Scanner:
		return dest.Scan(v)
	case *int64:
		return assignAs(dest, v)
	case *string:
		return assignAs(dest, v)
	case *bool:
		return assignAs(dest, v)
	case *[]byte:
		return assignAs(dest, v)
	case *sql.RawBytes:
		return assignAs((*[]byte)(dest), v)
	}
	return fmt.Errorf("cannot scan into %T", dest)
}

func assignAs[T any](dest *T, v any) error {
	var column sql.Null[T]
	err := column.Scan(v)
	*dest = column.V
	return err
}
