package sqlitecall

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// modernc.org/sqlite is C translated against one version of its libc, and its
// documentation demands exactly that one. Any other dependency can raise it.
func TestLibcIsTheOneThatSQLiteWasBuiltFor(t *testing.T) {
	module := func(field, path string) string {
		out, err := exec.CommandContext(t.Context(), "go", "list", "-m", "-f", "{{."+field+"}}", path).Output()
		if err != nil {
			t.Fatalf("go list -m %s: %v", path, err)
		}
		return strings.TrimSpace(string(out))
	}
	goMod, err := os.ReadFile(module("GoMod", "modernc.org/sqlite"))
	if err != nil {
		t.Fatal(err)
	}
	words := strings.Fields(string(goMod))
	want := words[slices.Index(words, "modernc.org/libc")+1]
	if got := module("Version", "modernc.org/libc"); got != want {
		t.Errorf("the build has modernc.org/libc %s, and modernc.org/sqlite needs %s; `go mod graph` shows what raises it", got, want)
	}
}
