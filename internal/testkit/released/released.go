// Package released lets a test compare today's program with the last release.
//
// A snapshot is a text file in testdata with one fact a line, such as "wake
// --until heard". A test collects today's facts, and fails if a line of the
// snapshot is not among them. So an addition passes, and a removal or a change
// fails. At a release, .ci/renew-snapshots adds the new facts. It leaves a
// snapshot as it is if one of its lines no longer holds.
package released

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

// Facts collects what is true today, for one snapshot.
type Facts struct {
	t        testing.TB
	released []string
	today    map[string]bool
}

// Compare fails the test unless collect adds every line of the named snapshot.
func Compare(t testing.TB, name string, collect func(*Facts)) {
	t.Helper()
	compareFile(t, snapshotPath(t, name+".txt"), collect)
}

func compareFile(t testing.TB, path string, collect func(*Facts)) {
	t.Helper()
	text, err := os.ReadFile(path)
	if len(text) == 0 && !renewing() {
		t.Fatalf("the snapshot %s is empty or missing: %v", path, err)
	}
	f := &Facts{t: t, today: map[string]bool{}}
	f.released = strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	collect(f)
	for _, line := range f.released {
		if !f.today[line] {
			t.Errorf("%s: this was released, and no longer holds: %s", filepath.Base(path), line)
		}
	}
	if renewing() {
		writeSnapshot(t, path, strings.Join(slices.Sorted(maps.Keys(f.today)), "\n")+"\n")
	}
}

// Addf adds a fact.
func (f *Facts) Addf(format string, args ...any) { f.today[fmt.Sprintf(format, args...)] = true }

// nonsense is a value that no setting with a fixed set of values takes.
const nonsense = "zzz"

var word = regexp.MustCompile(`[\w+-]+`)

// AddChoices adds "SUBJECT VALUE" for each value that try takes without an
// error, and returns those values. It tries the released values, the samples,
// and the words of try's refusal of a wrong value, since a refusal lists the
// right ones. If try takes any text, there are no choices, and nothing is added.
func (f *Facts) AddChoices(subject string, try func(value string) error, samples ...string) (taken []string) {
	refusal := try(nonsense)
	if refusal == nil {
		return nil
	}
	values := slices.Concat(samples, word.FindAllString(strings.ReplaceAll(refusal.Error(), "must be", ""), -1))
	for _, line := range f.released {
		if value, ok := strings.CutPrefix(line, subject+" "); ok && !strings.Contains(value, " ") {
			values = append(values, value)
		}
	}
	slices.Sort(values)
	for _, value := range slices.Compact(values) {
		if try(value) == nil {
			f.Addf("%s %s", subject, value)
			taken = append(taken, value)
		}
	}
	return taken
}

func renewing() bool { return os.Getenv("LWM2M_SMS_TEST_RENEW") != "" }

func snapshotPath(t testing.TB, name string) string {
	return filepath.Join(testenv.Root(t), "internal", "testkit", "released", "testdata", name)
}

func writeSnapshot(t testing.TB, path, text string) {
	t.Helper()
	if t.Failed() {
		return
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
}
