package daemon

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// watchedConn shows each write to a function first.
type watchedConn struct {
	net.Conn
	before func(net.Conn, []byte)
}

func (c watchedConn) Write(p []byte) (int, error) {
	c.before(c.Conn, p)
	return c.Conn.Write(p)
}

// onFirstWrite returns a context in which a mishap precedes the first write to PostgreSQL that holds
// a statement. It also returns a function that tells whether that has happened.
func onFirstWrite(t *testing.T, statement string, mishap func(net.Conn)) (_ context.Context, happened func() bool) {
	var done atomic.Bool
	before := func(conn net.Conn, p []byte) {
		if bytes.Contains(p, []byte(statement)) && !done.Swap(true) {
			mishap(conn)
		}
	}
	return store.WithDialer(t.Context(), func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return watchedConn{conn, before}, err
	}), done.Load
}

// startLog stops a gateway once it has logged a text, and counts its vain tries.
type startLog struct {
	until   string
	stop    func()
	retries atomic.Int64
}

func (l *startLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("trying again")) {
		l.retries.Add(1)
	}
	if bytes.Contains(line, []byte(l.until)) {
		l.stop()
	}
	return len(line), nil
}

// serveUntil runs serve until it has logged a text.
func serveUntil(ctx context.Context, t *testing.T, text, url string, environ ...string) (retries int64, err error) {
	dir, err := os.MkdirTemp("", "start") // t.TempDir is too long for a socket
	if err != nil {
		return 0, err
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	log := &startLog{until: text, stop: stop}
	environ = append(environ, "LWM2M_SMS_STORE="+url, "LWM2M_SMS_LISTEN=unix://"+dir+"/api")
	err = Serve(ctx, config.Sources{Environ: environ}, "test", log)
	return log.retries.Load(), err
}

const started = "msg=started"

func TestHangupDuringARepeatedStartStillReloads(t *testing.T) {
	ctx, _ := onFirstWrite(t, "CREATE TABLE", func(conn net.Conn) {
		_ = syscall.Kill(os.Getpid(), syscall.SIGHUP)
		_ = conn.Close()
	})
	url := testenv.StartPostgres(t, "fsync=off").NewStore()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	if retries, err := serveUntil(ctx, t, "reloaded the configuration", url); retries == 0 || err != nil || ctx.Err() != nil {
		t.Errorf("after %d more tries: got %v, and the wait for a reload gave %v", retries, err, ctx.Err())
	}
}

func TestStartOutlivesALostConnectionToPostgres(t *testing.T) {
	server := testenv.StartPostgres(t, "fsync=off")
	// The cases mostly wait, so they run side by side however few processors there are.
	var cases sync.WaitGroup
	defer cases.Wait()
	for name, mishap := range map[string]func(net.Conn){
		"cut": func(conn net.Conn) { _ = conn.Close() },
		// PostgreSQL ends a transaction that is silent for half a lease.
		"stalled": func(net.Conn) { time.Sleep(1500 * time.Millisecond) },
	} {
		for _, statement := range []string{"CREATE TABLE", "INSERT INTO lwm2m_sms_instances", "SET description"} {
			url := server.NewStore() + "&lease=2s"
			ctx, happened := onFirstWrite(t, statement, mishap)
			cases.Go(func() {
				if _, err := serveUntil(ctx, t, started, url); err != nil {
					t.Errorf("%s at %s: %v", name, statement, err)
				}
				if !happened() {
					t.Errorf("the start has no %s", statement)
				}
			})
		}
	}
	cases.Wait()

	url := server.NewStore()
	if _, err := serveUntil(t.Context(), t, started, url, "LWM2M_SMS_KEY_ENCRYPTION_KEY="+strings.Repeat("ab", keySize)); err != nil {
		t.Fatal(err)
	}
	for want, url := range map[string]string{
		"no key-encryption key": url,
		"authentication failed": strings.Replace(url, testenv.PostgresPassword, "wrong", 1),
	} {
		if retries, err := serveUntil(t.Context(), t, started, url); retries > 0 || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("after %d more tries: got %v, want %q at once", retries, err, want)
		}
	}
}
