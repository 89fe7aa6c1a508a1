package released

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// recorder keeps the failures of a comparison.
type recorder struct {
	testing.TB
	failures []string
}

func (r *recorder) Errorf(format string, args ...any) {
	r.failures = append(r.failures, fmt.Sprintf(format, args...))
}

func (r *recorder) Failed() bool { return len(r.failures) > 0 }

func TestRenewalOnlyAdds(t *testing.T) {
	t.Setenv("LWM2M_SMS_TEST_RENEW", "1")
	path := filepath.Join(t.TempDir(), "snapshot.txt")
	for _, c := range []struct{ today, want string }{{"a", "a\n"}, {"b a", "a\nb\n"}, {"b c", "a\nb\n"}} {
		compareFile(&recorder{TB: t}, path, func(f *Facts) {
			for fact := range strings.FieldsSeq(c.today) {
				f.Addf("%s", fact)
			}
		})
		if got, err := os.ReadFile(path); string(got) != c.want {
			t.Errorf("after the facts %s the snapshot is %q (%v), want %q", c.today, got, err, c.want)
		}
	}
}

func TestLostFactFailsAndNewFactPasses(t *testing.T) {
	path := filepath.Join(t.TempDir(), "snapshot.txt")
	if err := os.WriteFile(path, []byte("--until\n--until heard\n--until sent\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ flag, values, lost string }{
		{"--until", "heard sent", ""},
		{"--until", "heard sent delivered", ""},
		{"--until", "sent", "--until heard"},
		{"--till", "heard sent", "--until"},
	} {
		r := &recorder{TB: t}
		compareFile(r, path, func(f *Facts) {
			f.Addf("%s", c.flag)
			f.AddChoices("--until", func(value string) error {
				if !slices.Contains(strings.Fields(c.values), value) {
					return errors.New("must be heard or sent") // a refusal may name what no longer works
				}
				return nil
			})
		})
		var want []string
		if c.lost != "" {
			want = []string{"snapshot.txt: this was released, and no longer holds: " + c.lost}
		}
		if !slices.Equal(r.failures, want) {
			t.Errorf("%s with %s: got %q, want %q", c.flag, c.values, r.failures, want)
		}
	}
}
