// Package testenv finds what some tests need beyond Go: other programs, and
// the third-party vectors that are kept beside the checkout. Where one is
// missing the test is skipped, or fails if CI is "true".
package testenv

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing ends a test that lacks something it needs.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Program returns the path of a program, given by its name or its full path.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "this test needs %s: %v", name, err)
	}
	return path
}

// Root returns the directory that holds go.mod.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := os.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			t.Fatal("no go.mod above the working directory")
		}
		dir = parent
	}
}

// Vectors returns the content of a file of third-party test vectors.
func Vectors(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(Root(t), "..", "shared", "vectors", name))
	if err != nil {
		Missing(t, "this test needs the vectors in %s: %v", name, err)
	}
	return data
}

// Python returns the interpreter of a virtual environment that .ci/install has made.
func Python(t testing.TB, environment string) string {
	t.Helper()
	return Program(t, filepath.Join(cache(), environment, "bin", "python"))
}

// cache returns the folder that .ci/install fills.
func cache() string {
	return filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache")), "lwm2m-sms")
}
