package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

var errPooler = errors.New("the URL leads to a pooler in transaction mode, such as PgBouncer with pool_mode = transaction; " +
	"connect to PostgreSQL itself, or set pool_mode = session")

// refuseTransactionPooler finds out whether a connection keeps its server
// process. It runs before any setting is made, which a pooler would pass on to its other clients.
func (p *postgres) refuseTransactionPooler(ctx context.Context) error {
	const askProcess = "SELECT pg_backend_pid()"
	first, err := p.connect(ctx)
	if err != nil {
		return err
	}
	defer hangUp(first)
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	process, err := askText(ctx, first.PgConn(), askProcess)
	// A pooler greets its clients with a process id of its own making.
	if err != nil || process == strconv.Itoa(int(first.PgConn().PID())) {
		return err
	}
	second, err := p.connect(ctx)
	if err != nil {
		return err
	}
	defer hangUp(second)
	// Whether the pooler hands out its newest or its oldest idle process, one of these steps shows it.
	for _, step := range []struct {
		conn  *pgconn.PgConn
		query string
	}{
		{second.PgConn(), "BEGIN; " + askProcess},
		{first.PgConn(), askProcess},
		{second.PgConn(), "COMMIT; " + askProcess},
		{second.PgConn(), askProcess},
	} {
		got, err := askText(ctx, step.conn, step.query)
		if err != nil {
			return fmt.Errorf("the URL leads to a pooler, which needs pool_mode = session and room for 6 connections: %w", err)
		}
		if (got == process) != (step.conn == first.PgConn()) {
			return errPooler
		}
	}
	return nil
}

// namePooler explains the errors that come once a pooler is switched to transaction mode.
func namePooler(err error) error {
	if hasCode(err, duplicateStatement) || hasCode(err, unknownStatement) {
		return fmt.Errorf("%w: %w", errPooler, err)
	}
	return err
}

// askText returns the one value of a query's last statement. It prepares nothing.
func askText(ctx context.Context, conn *pgconn.PgConn, query string) (string, error) {
	results, err := conn.Exec(ctx, query).ReadAll()
	if err != nil {
		return "", err
	}
	if len(results) == 0 || len(results[len(results)-1].Rows) == 0 {
		return "", fmt.Errorf("%s gave no row", query)
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}
