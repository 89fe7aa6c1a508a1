//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// patience bounds every wait. Nothing should come near it.
const patience = time.Minute

// asProgram makes the test binary act as the program, so that a test run with
// -race or -cover has the same in its child processes.
const asProgram = "LWM2M_TEST_AS_PROGRAM"

// asHost, as the first argument, makes it a host instead.
const asHost = "be-host"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		if len(os.Args) > 1 && os.Args[1] == asHost {
			log.Fatal(beHost(os.Args[2:]))
		}
		main()
	}
	testenv.Overlap()
	os.Exit(m.Run())
}

// user is someone with a home of their own, in which all default paths lie.
type user struct {
	t    *testing.T
	home string
	env  []string
}

func newUser(t *testing.T) *user {
	t.Helper()
	home, err := os.MkdirTemp("", "u") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(home) })
	return &user{t, home, []string{
		asProgram + "=1", "HOME=" + home, "XDG_RUNTIME_DIR=" + home, "TMPDIR=" + home, "GORACE=atexit_sleep_ms=0",
		"LWM2M_SMS_CONNECT_TIMEOUT=1m",
	}}
}

// with returns the same user with more in their environment.
func (u *user) with(env ...string) *user { return &user{u.t, u.home, slices.Concat(u.env, env)} }

// write makes a file in the user's home, and returns its path.
func (u *user) write(name, text string) string {
	u.t.Helper()
	path := filepath.Join(u.home, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		u.t.Fatal(err)
	}
	return path
}

type output struct {
	mu   sync.Mutex
	data bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.data.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.data.String()
}

type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr output
	done           chan struct{}
}

func (u *user) command(args ...string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		u.t.Fatal(err)
	}
	return exec.Command(self, args...)
}

func (u *user) start(args ...string) *process { return u.spawn(u.command(args...)) }

// spawn starts any program, and kills it at the end of the test.
func (u *user) spawn(cmd *exec.Cmd) *process {
	u.t.Helper()
	p := &process{t: u.t, cmd: cmd, done: make(chan struct{})}
	cmd.Env, cmd.Dir, cmd.Stderr = u.env, u.home, &p.stderr
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if err := cmd.Start(); err != nil {
		u.t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // the status is read from ProcessState
		close(p.done)
	}()
	u.t.Cleanup(func() {
		p.signal(syscall.SIGKILL)
		<-p.done
		if text := p.stderr.String(); strings.Contains(text, "DATA RACE") || strings.Contains(text, "\ngoroutine ") {
			u.t.Errorf("%q:\n%s", cmd.Args[1:], text)
		}
	})
	return p
}

// serve starts a server, and returns once it listens.
func (u *user) serve(args ...string) *process {
	u.t.Helper()
	p := u.start(append([]string{"serve"}, args...)...)
	p.await(&p.stderr, "msg=listening")
	return p
}

func (p *process) signal(s syscall.Signal) { _ = p.cmd.Process.Signal(s) } // it may have ended

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// wait returns the exit status.
func (p *process) wait() int {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		p.t.Fatalf("%q did not end:\n%s", p.cmd.Args[1:], &p.stderr)
	}
	return p.cmd.ProcessState.ExitCode()
}

// await returns the groups of the first match of a pattern in an output.
func (p *process) await(in *output, pattern string) []string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	for limit := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		over := p.ended() || time.Now().After(limit)
		if m := re.FindStringSubmatch(in.String()); m != nil {
			return m
		}
		if over {
			p.t.Fatalf("%q did not print %q:\n%s\n%s", p.cmd.Args[1:], pattern, &p.stdout, &p.stderr)
		}
	}
}

// succeeds returns the standard output of a process that must exit with 0.
func (p *process) succeeds() string {
	p.t.Helper()
	if status := p.wait(); status != 0 {
		p.t.Fatalf("%q exited with %d:\n%s", p.cmd.Args[1:], status, &p.stderr)
	}
	return p.stdout.String()
}

func (u *user) run(args ...string) string {
	u.t.Helper()
	return u.start(args...).succeeds()
}

// fails runs a command that must exit with a status and name a cause, and returns its errors.
func (u *user) fails(status int, cause string, args ...string) string {
	u.t.Helper()
	p := u.start(args...)
	if got := p.wait(); got != status || !regexp.MustCompile(cause).MatchString(p.stderr.String()) {
		u.t.Errorf("%q exited with %d, want %d and %q:\n%s", args, got, status, cause, &p.stderr)
	}
	return p.stderr.String()
}

type object = map[string]any

// objects runs a command with --json.
func (u *user) objects(args ...string) (all []object) {
	u.t.Helper()
	for line := range strings.Lines(u.run(append(args, "--json")...)) {
		var o object
		if err := json.Unmarshal([]byte(line), &o); err != nil {
			u.t.Fatalf("%q printed %q: %v", args, line, err)
		}
		all = append(all, o)
	}
	return all
}

// eventually asks less often as time passes, since many questions start a process.
func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(min(10*time.Millisecond+time.Since(start)/4, time.Second/2)) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func lacks(t *testing.T, text string, unwanted ...string) {
	t.Helper()
	for _, s := range unwanted {
		if strings.Contains(text, s) {
			t.Errorf("do not want %q in:\n%s", s, text)
		}
	}
}
