//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// storeFlags choose a benchmark's store.
type storeFlags struct {
	Store   string        `default:"sqlite" help:"sqlite; postgres, for a private server; or the URL of a server, on which a schema is made and removed."`
	Latency time.Duration `help:"The time added to each round trip to PostgreSQL."`
}

// database is the store of one run.
type database struct {
	// location is empty for SQLite, where each gateway has a file of its own.
	location string
	relay    *relay
	latency  time.Duration
	cleanups []func()
}

func (f storeFlags) open(r *run) (_ *database, err error) {
	db := &database{latency: f.Latency}
	if f.Store == "sqlite" {
		if f.Latency != 0 {
			return nil, errors.New("--latency needs --store postgres")
		}
		return db, nil
	}
	defer func() {
		if err != nil {
			db.close()
		}
	}()
	server := f.Store
	if server == "postgres" {
		server, err = db.startPostgres()
		if err != nil {
			return nil, err
		}
	}
	u, err := url.Parse(server)
	if err != nil || u.Port() == "" {
		return nil, errors.New("--store is not sqlite, postgres, or a URL with a host and a port")
	}
	schema := "bench_" + strings.ToLower(rand.Text())
	if err := execute(r.ctx, server, "CREATE SCHEMA "+schema); err != nil {
		return nil, err
	}
	db.cleanups = append(db.cleanups, func() { _ = execute(context.Background(), server, "DROP SCHEMA "+schema+" CASCADE") })
	db.relay, err = newRelay(u.Host)
	if err != nil {
		return nil, err
	}
	db.cleanups = append(db.cleanups, db.relay.close)
	query := u.Query()
	query.Set("search_path", schema)
	u.Host, u.RawQuery = db.relay.listener.Addr().String(), query.Encode()
	db.location = u.String()
	return db, nil
}

// startPostgres starts a private server with PostgreSQL's default settings, and returns its URL.
func (db *database) startPostgres() (location string, err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case startFailure:
			err = p
		default:
			panic(p)
		}
	}()
	return testenv.StartPostgres(owner{db: db}).NewStore(), nil
}

// owner stands in for the test that testenv expects.
type owner struct {
	testing.TB
	db *database
}

type startFailure struct{ error }

func (owner) Helper()                            {}
func (o owner) Cleanup(fn func())                { o.db.cleanups = append(o.db.cleanups, fn) }
func (owner) Fatal(args ...any)                  { panic(startFailure{errors.New(fmt.Sprint(args...))}) }
func (owner) Fatalf(format string, args ...any)  { panic(startFailure{fmt.Errorf(format, args...)}) }
func (o owner) Skipf(format string, args ...any) { o.Fatalf(format, args...) }

// beginLatency ends the preparations, which run without it and are not counted.
func (db *database) beginLatency() {
	if db.relay != nil {
		db.relay.latency.Store(int64(db.latency))
		db.relay.roundTrips.Store(0)
	}
}

func (db *database) close() {
	for i := len(db.cleanups) - 1; i >= 0; i-- {
		db.cleanups[i]()
	}
}

func execute(ctx context.Context, server, statement string) error {
	conn, err := pgx.Connect(ctx, server)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}
