package lwm2msms

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// checkCitations checks that the tests which a row cites exist, and returns how many there are.
// A citation is `directory.TestName`, or `TestName` in the directory cited before it in its row.
func checkCitations(t *testing.T, row string) int {
	t.Helper()
	cited, dir := regexp.MustCompile("`(?:([\\w/-]+)\\.)?(Test\\w+)`").FindAllStringSubmatch(row, -1), ""
	if len(cited) != len(regexp.MustCompile(`\bTest[A-Z]`).FindAllString(row, -1)) {
		t.Errorf("a test is not cited as `directory.TestName` in %s", row)
	}
	for _, c := range cited {
		if c[1] != "" {
			dir = c[1]
		}
		files, _ := filepath.Glob(filepath.Join(dir, "*_test.go"))
		if !slices.ContainsFunc(files, func(file string) bool { return strings.Contains(read(t, file), "\nfunc "+c[2]+"(") }) {
			t.Errorf("there is no %s in %q", c[2], dir)
		}
	}
	return len(cited)
}

func TestConformanceTableNamesRealTests(t *testing.T) {
	rules := 0
	for row := range strings.Lines(read(t, "docs/reference/conformance.md")) {
		cited := checkCitations(t, row)
		if !strings.HasPrefix(row, "| ") || strings.HasPrefix(row, "| Section") {
			continue
		}
		rules++
		if cited == 0 && !strings.Contains(row, "**Does not apply") && !strings.Contains(row, "**Departs") {
			t.Errorf("neither a test nor a reason: %s", row)
		}
	}
	if rules == 0 {
		t.Error("the tables have no rows")
	}
}

func TestEvidenceNamesRealTests(t *testing.T) {
	cited := 0
	for row := range strings.Lines(read(t, "docs/reference/evidence.md")) {
		cited += checkCitations(t, row)
	}
	if cited == 0 {
		t.Error("the page cites no test")
	}
}
