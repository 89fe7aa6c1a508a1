package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func TestHostPrintsWhatItsGuideShows(t *testing.T) {
	bin := t.TempDir()
	if err := os.Symlink(testenv.Binary(t), filepath.Join(bin, "lwm2m-sms")); err != nil {
		testenv.Missing(t, "cannot put the program on PATH: %v", err)
	}
	t.Setenv("PATH", bin)
	var out strings.Builder
	if err := run(t.Context(), &out); !errors.Is(err, errDone) {
		t.Fatal(err)
	}
	guide, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs/how-to/write-a-host.md"))
	if err != nil || !strings.Contains(string(guide), "```text\n"+out.String()+"```") {
		t.Errorf("the guide does not show this output (%v):\n%s", err, &out)
	}
}
