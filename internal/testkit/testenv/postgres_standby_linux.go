package testenv

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// StartStandby starts a copy of the server, and returns once that is its synchronous standby.
func (p *Postgres) StartStandby() *Postgres {
	p.t.Helper()
	standby := newPostgres(p.t, p.bin, p.settings)
	standby.Follow(p)
	return standby
}

// Follow makes a stopped server anew, as the synchronous standby of another.
func (p *Postgres) Follow(primary *Postgres) {
	p.t.Helper()
	p.must(os.RemoveAll(filepath.Join(p.dir, "data")))
	primary.Query("ALTER SYSTEM SET synchronous_standby_names = '*'")
	p.run("pg_basebackup", "-D", "data", "-d", primary.url(), "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest")
	p.Start()
	primary.Query("SELECT pg_reload_conf()")
	primary.Await("SELECT COUNT(*) = 1 FROM pg_stat_replication WHERE sync_state = 'sync' AND state = 'streaming'")
}

// Promote makes a standby a primary. Its commits wait until another server follows it.
func (p *Postgres) Promote() {
	p.t.Helper()
	p.run("pg_ctl", "promote", "--wait", "-D", "data")
}

// Await returns once a query's one value is true.
func (p *Postgres) Await(sql string) {
	p.t.Helper()
	for end := time.Now().Add(time.Minute); p.Query(sql) != "t"; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			p.t.Fatalf("PostgreSQL never came to say yes to: %s", sql)
		}
	}
}

// WithHost adds another server's address to a URL of this one.
func (p *Postgres) WithHost(url string, other *Postgres) string {
	return strings.Replace(url, p.Address, p.Address+","+other.Address, 1)
}

// StartPgBouncer puts PgBouncer before the server, and returns the URL of the schema "public" through it.
// Each setting is a line of its configuration.
func (p *Postgres) StartPgBouncer(settings ...string) string {
	p.t.Helper()
	const bin = "/usr/sbin"
	if _, err := os.Stat(filepath.Join(bin, "pgbouncer")); err != nil {
		Missing(p.t, "this test needs PgBouncer in "+bin)
	}
	pooler := newPostgres(p.t, bin, nil)
	host, port, _ := net.SplitHostPort(p.Address)
	_, ownPort, _ := net.SplitHostPort(pooler.Address)
	config := fmt.Sprintf("[databases]\npostgres = host=%s port=%s\n[pgbouncer]\nlisten_addr = %[1]s\nlisten_port = %[3]s\n"+
		"unix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n%s\n", host, port, ownPort, strings.Join(settings, "\n"))
	p.must(os.WriteFile(filepath.Join(pooler.dir, "pgbouncer.ini"), []byte(config), 0o644))
	p.must(os.WriteFile(filepath.Join(pooler.dir, "users"), fmt.Appendf(nil, "%q %q\n", "sms", PostgresPassword), 0o644))
	pooler.launch(pooler.command("pgbouncer", "pgbouncer.ini"), func() bool {
		conn, err := net.Dial("tcp", pooler.Address)
		return err == nil && conn.Close() == nil
	})
	return pooler.url()
}
