package testenv

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// PostgresPassword is that of a Postgres's one user.
const PostgresPassword = "hunter2"

// Postgres is a private PostgreSQL server on loopback, made from Debian's binaries.
type Postgres struct {
	// Address is its host and port.
	Address string

	t        testing.TB
	bin, dir string
	owner    *syscall.Credential
	settings []string
	server   *exec.Cmd
	exited   chan struct{}
	schemas  int
}

// StartPostgres starts a server that stops when the test ends. Each setting is NAME=VALUE.
func StartPostgres(t testing.TB, settings ...string) *Postgres {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		Missing(t, "this test needs PostgreSQL in /usr/lib/postgresql")
	}
	p := newPostgres(t, filepath.Dir(found[len(found)-1]), settings)
	p.run("initdb", "-D", "data", "-U", "sms", "-A", "scram-sha-256", "--pwfile", "password", "--no-sync", "--no-locale", "-E", "UTF8")
	p.Start()
	return p
}

// newPostgres returns a server with an address, and a directory that holds only the file "password".
func newPostgres(t testing.TB, bin string, settings []string) *Postgres {
	t.Helper()
	p := &Postgres{t: t, bin: bin, settings: settings, Address: Address(t)}
	var err error
	p.dir, err = os.MkdirTemp("", "postgres") // another user cannot enter t.TempDir
	p.must(err)
	t.Cleanup(func() { _ = os.RemoveAll(p.dir) })
	password := filepath.Join(p.dir, "password")
	p.must(os.WriteFile(password, []byte(PostgresPassword), 0o600))
	if os.Geteuid() == 0 { // the server refuses to run as root
		nobody, err := user.Lookup("nobody")
		p.must(err)
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		p.must(os.Chown(p.dir, uid, gid))
		p.must(os.Chown(password, uid, gid))
	}
	t.Cleanup(p.Crash)
	return p
}

func (p *Postgres) must(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.bin, name), args...)
	cmd.Dir, cmd.Env = p.dir, []string{"LC_ALL=C"}
	// A test that times out runs no clean-up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.owner, Pdeathsig: syscall.SIGQUIT}
	return cmd
}

func (p *Postgres) run(name string, args ...string) string {
	p.t.Helper()
	out, err := p.command(name, args...).CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

func (p *Postgres) url() string {
	return fmt.Sprintf("postgres://sms:%s@%s/postgres?sslmode=disable", PostgresPassword, p.Address)
}

// NewStore returns the URL of a new, empty schema. It ends in a query, to which more can be added.
func (p *Postgres) NewStore() string {
	p.t.Helper()
	p.schemas++
	p.Query(fmt.Sprint("CREATE SCHEMA store", p.schemas))
	return fmt.Sprint(p.url(), "&search_path=store", p.schemas)
}

// Query runs SQL with psql, and returns its rows without a heading.
func (p *Postgres) Query(sql string) string {
	p.t.Helper()
	return strings.TrimSpace(p.run("psql", "-XAtq", "-c", sql, p.url()))
}

// Start starts the server again after Crash, and waits until it takes connections.
func (p *Postgres) Start() {
	p.t.Helper()
	host, port, _ := net.SplitHostPort(p.Address)
	args := []string{"-D", "data", "-h", host, "-p", port, "-k", ""}
	for _, setting := range p.settings {
		args = append(args, "-c", setting)
	}
	p.launch(p.command("postgres", args...), func() bool { return p.command("pg_isready", "-d", p.url()).Run() == nil })
}

func (p *Postgres) launch(server *exec.Cmd, ready func() bool) {
	p.t.Helper()
	log, err := os.Create(filepath.Join(p.dir, "log"))
	p.must(err)
	defer log.Close()
	exited := make(chan struct{})
	server.Stderr = log
	p.must(server.Start())
	p.server, p.exited = server, exited
	go func() {
		_ = server.Wait()
		close(exited)
	}()
	for !ready() {
		select {
		case <-exited:
			out, _ := os.ReadFile(log.Name())
			p.t.Fatalf("%s did not start:\n%s", server.Path, out)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Crash stops the server at once, so that its next start has to replay its log.
func (p *Postgres) Crash() {
	if p.server != nil {
		_ = p.server.Process.Signal(syscall.SIGQUIT)
		<-p.exited
	}
}
