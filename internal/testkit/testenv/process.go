package testenv

import (
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/freeport"
)

// Start runs a program until the test ends or kill is called. Output that the
// caller has not redirected goes to the test's.
func Start(t testing.TB, cmd *exec.Cmd) (kill func()) {
	t.Helper()
	if cmd.Stdout == nil {
		cmd.Stdout = t.Output()
	}
	if cmd.Stderr == nil {
		cmd.Stderr = t.Output()
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	kill = sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	t.Cleanup(kill)
	return kill
}

// Await waits, in real time, until something is so.
func Await(t testing.TB, what string, so func() bool) {
	t.Helper()
	for limit := time.Now().Add(90 * time.Second); !so(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(limit) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// Ports reserves n consecutive loopback ports until the test ends, and returns the first.
func Ports(t testing.TB, n int) int {
	t.Helper()
	first, release, err := freeport.Reserve(n)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(release)
	return first
}

// Address reserves a loopback address until the test ends.
func Address(t testing.TB) string {
	t.Helper()
	return freeport.Address(Ports(t, 1))
}
