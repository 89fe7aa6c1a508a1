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

// startLog stops a gateway once it has started, and counts its vain tries.
type startLog struct {
	stop    func()
	retries atomic.Int64
}

func (l *startLog) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("trying again")) {
		l.retries.Add(1)
	}
	if bytes.Contains(line, []byte("msg=started")) {
		l.stop()
	}
	return len(line), nil
}

// startAndStop runs serve until it has started.
func startAndStop(ctx context.Context, t *testing.T, url string, environ ...string) (retries int64, err error) {
	dir, err := os.MkdirTemp("", "start") // t.TempDir is too long for a socket
	if err != nil {
		return 0, err
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	log := &startLog{stop: stop}
	environ = append(environ, "LWM2M_SMS_STORE="+url, "LWM2M_SMS_LISTEN=unix://"+dir+"/api")
	err = Serve(ctx, config.Sources{Environ: environ}, "test", log)
	return log.retries.Load(), err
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
			var once sync.Once
			before := func(conn net.Conn, p []byte) {
				if bytes.Contains(p, []byte(statement)) {
					once.Do(func() { mishap(conn) })
				}
			}
			ctx := store.WithDialer(t.Context(), func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := new(net.Dialer).DialContext(ctx, network, address)
				return watchedConn{conn, before}, err
			})
			cases.Go(func() {
				if _, err := startAndStop(ctx, t, url); err != nil {
					t.Errorf("%s at %s: %v", name, statement, err)
				}
				once.Do(func() { t.Errorf("the start has no %s", statement) })
			})
		}
	}
	cases.Wait()

	url := server.NewStore()
	if _, err := startAndStop(t.Context(), t, url, "LWM2M_SMS_KEY_ENCRYPTION_KEY="+strings.Repeat("ab", keySize)); err != nil {
		t.Fatal(err)
	}
	for want, url := range map[string]string{
		"no key-encryption key": url,
		"authentication failed": strings.Replace(url, testenv.PostgresPassword, "wrong", 1),
	} {
		if retries, err := startAndStop(t.Context(), t, url); retries > 0 || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("after %d more tries: got %v, want %q at once", retries, err, want)
		}
	}
}
