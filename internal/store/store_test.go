package store

import (
	"bytes"
	"cmp"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func open(t *testing.T, path string, kek string) *Store {
	t.Helper()
	s, err := Open(t.Context(), path, []byte(kek))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func file(t *testing.T) string { return filepath.Join(t.TempDir(), "a store?#%.db") }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refuses(t *testing.T, path, kek, want string) {
	t.Helper()
	s, err := Open(t.Context(), path, []byte(kek))
	if err == nil {
		_ = s.Close()
	}
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want %q", err, want)
	}
}

// runSuite runs the tests that hold for both databases, each on a new store.
func runSuite(t *testing.T, location func(*testing.T) string) {
	for name, test := range map[string]func(*testing.T, *Store){
		"FailedFunctionLeavesNoTraceInItsGroup": testFailedFunctionLeavesNoTraceInItsGroup,
		"QueriesSeeTheTransactionsOwnChanges":   testQueriesSeeTheTransactionsOwnChanges,
		"OnlyAnEarlierDueTimeWakesTheTimers":    testOnlyAnEarlierDueTimeWakesTheTimers,
		"NumberFindsTheDeviceThatHasItNow":      testNumberFindsTheDeviceThatHasItNow,
		"ViewIsASnapshot":                       testViewIsASnapshot,
		"LongLocationIsFound":                   testLongLocationIsFound,
		"RowsThatShareStatementsAreEachWritten": testRowsThatShareStatementsAreEachWritten,
		"DamagedRowIsSetAsideByWhoeverMeetsIt":  testDamagedRowIsSetAsideByWhoeverMeetsIt,
		"KeysAreBytes":                          testKeysAreBytes,
	} {
		t.Run(name, func(t *testing.T) { test(t, open(t, location(t), "")) })
	}
}

func TestSQLite(t *testing.T) { runSuite(t, file) }

func emit(tx *Tx) error {
	tx.Emit(&pb.Event{})
	return nil
}

func testViewIsASnapshot(t *testing.T, s *Store) {
	must(t, s.Update(emit))
	must(t, s.View(t.Context(), func(tx *Tx) error {
		last := tx.Meta().LastEvent
		must(t, s.Update(emit))
		if n := len(tx.Events.After(0, 10)); last != 1 || n != 1 {
			t.Errorf("the last event is %d, and there are %d", last, n)
		}
		return nil
	}))
}

func testLongLocationIsFound(t *testing.T, s *Store) {
	location := fmt.Sprint(rand.New(rand.NewPCG(1, 1)).Perm(4000)) // it does not compress to an index entry
	must(t, s.Update(func(tx *Tx) error {
		tx.Devices.Put(&record.Device{Api: &pb.Device{Endpoint: "a", Registration: &pb.Registration{Location: location}}})
		if tx.Devices.ByLocation(location) == nil || tx.Devices.ByLocation(location+"x") != nil {
			t.Error("the index does not tell long locations apart")
		}
		return nil
	}))
}

func testKeysAreBytes(t *testing.T, s *Store) {
	want := []string{"A", "B", `\x41`, "a", "a\x00b", "a b", "ab", "é"}
	must(t, s.Update(func(tx *Tx) error {
		for _, endpoint := range slices.Backward(want) {
			tx.Devices.Put(&record.Device{Api: &pb.Device{Endpoint: endpoint}})
		}
		return nil
	}))
	var got []string
	must(t, s.View(t.Context(), func(tx *Tx) error {
		for _, d := range tx.Devices.List("", "", 100) {
			got = append(got, d.Api.Endpoint)
		}
		if d := tx.Devices.Get("\xff"); d != nil {
			t.Errorf("found %v", d)
		}
		return nil
	}))
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func testRowsThatShareStatementsAreEachWritten(t *testing.T, s *Store) {
	random := rand.New(rand.NewPCG(1, 2))
	type columns struct{ number, owner, detail string }
	want := map[int64]columns{}
	for round := range 60 {
		// A run of rows gets the same kind of change, and the runs overlap.
		var ids []int64
		next := maps.Clone(want)
		for range 3 {
			from, kind := random.Int64N(100), random.IntN(4)
			for id := from + 1; id <= from+random.Int64N(2*maxRows)+maxRows/2; id++ {
				c, exists := next[id]
				switch c.detail = fmt.Sprint(round, id); {
				case !exists || kind == 1:
					c.number = fmt.Sprint("+", (id+int64(round))%3)
				case kind == 2:
					c.owner = []string{"", "a"}[round%2]
				}
				ids, next[id] = append(ids, id), c
				if kind == 3 {
					delete(next, id)
				}
			}
		}
		must(t, s.Update(func(tx *Tx) error {
			for _, id := range ids {
				c, kept := next[id]
				m := &record.Message{Api: &pb.SmsRecord{Id: id, Number: c.number, Detail: c.detail}, Owner: c.owner}
				if kept {
					tx.Messages.Put(m)
				} else {
					tx.Messages.Delete(m)
				}
			}
			return nil
		}))
		want = next
		got := map[int64]columns{}
		must(t, s.View(t.Context(), func(tx *Tx) error {
			for _, number := range []string{"+0", "+1", "+2"} {
				for _, m := range tx.Messages.Latest(number, 1000) {
					got[m.Api.Id] = columns{number: number, detail: m.Api.Detail}
				}
			}
			for _, m := range tx.Messages.SendingBy("a") {
				got[m.Api.Id] = columns{got[m.Api.Id].number, "a", m.Api.Detail}
			}
			return nil
		}))
		if !maps.Equal(got, want) {
			t.Fatalf("after round %d the indexes give %v, want %v", round, got, want)
		}
	}
}

func testFailedFunctionLeavesNoTraceInItsGroup(t *testing.T, s *Store) {
	// While the first function runs, the others gather into one group.
	gate := make(chan struct{})
	first := s.Start(func(*Tx) error { <-gate; return nil })
	var results []<-chan error
	hooks := 0
	for i := range 30 {
		results = append(results, s.Start(func(tx *Tx) error {
			tx.Emit(&pb.Event{Endpoint: fmt.Sprint(i)})
			tx.OnCommit(func() { hooks++ })
			switch i % 10 {
			case 3:
				return errors.New("refused")
			case 7:
				panic("a fault")
			}
			return nil
		}))
	}
	close(gate)
	must(t, <-first)
	var want []string
	for i, result := range results {
		if err := <-result; (err != nil) != (i%10 == 3 || i%10 == 7) {
			t.Errorf("function %d: %v", i, err)
		} else if err == nil {
			want = append(want, fmt.Sprintf("%d:%d", len(want)+1, i))
		}
	}
	var got []string
	must(t, s.View(t.Context(), func(tx *Tx) error {
		for _, e := range tx.Events.After(0, 100) {
			got = append(got, fmt.Sprintf("%d:%s", e.Id, e.Endpoint))
		}
		return nil
	}))
	if !slices.Equal(got, want) || hooks != 24 {
		t.Errorf("events %v with %d hooks, want %v with 24", got, hooks, want)
	}
}

func testQueriesSeeTheTransactionsOwnChanges(t *testing.T, s *Store) {
	must(t, s.Update(func(tx *Tx) error {
		tx.Devices.Put(&record.Device{Api: &pb.Device{Endpoint: "a'; DROP TABLE devices;--", Number: "+1"}})
		return nil
	}))
	must(t, s.Update(func(tx *Tx) error {
		d := tx.Devices.ByNumber("+1")
		d.Api.Number = "+2"
		tx.Devices.Put(d)
		if tx.Devices.ByNumber("+1") != nil || tx.Devices.ByNumber("+2") != d {
			t.Error("the index did not follow the record")
		}
		tx.Devices.Delete(d)
		if tx.Devices.ByNumber("+2") != nil || tx.Devices.Get(d.Api.Endpoint) != nil {
			t.Error("a deleted record was found")
		}
		return nil
	}))
}

func testNumberFindsTheDeviceThatHasItNow(t *testing.T, s *Store) {
	random, numbers := rand.New(rand.NewPCG(3, 3)), []string{"+1", "+2", "+3", "+4"}
	kept := map[string]string{}
	for range 60 {
		owners, undo := maps.Clone(kept), random.IntN(5) == 0
		err := s.Update(func(tx *Tx) error {
			for range 5 {
				endpoint, number := fmt.Sprint(random.IntN(3)), numbers[random.IntN(len(numbers))]
				maps.DeleteFunc(owners, func(_, owner string) bool { return owner == endpoint })
				d := &record.Device{Api: &pb.Device{Endpoint: endpoint}}
				if random.IntN(3) > 0 {
					d = cmp.Or(tx.Devices.Get(endpoint), d)
				}
				d.Api.Number = number
				if owners[number] == "" {
					owners[number] = endpoint
					tx.Devices.Put(d)
				} else {
					tx.Devices.Delete(d)
				}
				for _, number := range numbers {
					if got := tx.Devices.ByNumber(number); got.GetApi().GetEndpoint() != owners[number] || got != nil && got != tx.Devices.Get(owners[number]) {
						t.Errorf("%s finds %v, and not the record of %q", number, got, owners[number])
					}
				}
			}
			if undo {
				return errors.New("undone")
			}
			return nil
		})
		if !undo {
			must(t, err)
			kept = owners
		}
	}
}

func testOnlyAnEarlierDueTimeWakesTheTimers(t *testing.T, s *Store) {
	sooner, stop := s.Watch(TimersTopic)
	defer stop()
	must(t, s.Update(func(tx *Tx) error { tx.NextDue(tx.Now().Add(time.Hour)); return nil }))
	for _, c := range []struct {
		in    time.Duration
		wakes int
	}{{2 * time.Hour, 0}, {time.Minute, 1}} {
		must(t, s.Update(func(tx *Tx) error {
			tx.Peers.Put(&record.Peer{Number: c.in.String(), Due: tx.After(c.in)})
			return nil
		}))
		if len(sooner) != c.wakes {
			t.Errorf("a record due in %v gave %d wake-ups", c.in, len(sooner))
		}
	}
}

func TestSecondOpenIsRefused(t *testing.T) {
	path := file(t)
	open(t, path, "")
	refuses(t, path, "", "in use by another process")
}

func TestForeignFilesAreRefused(t *testing.T) {
	for want, statement := range map[string]string{
		"format version 99":          "INSERT INTO lwm2m_sms_version (version_id, is_applied) VALUES (99, 1)",
		"another program's database": "DROP TABLE lwm2m_sms_version",
	} {
		path := filepath.Join(t.TempDir(), "s.db")
		must(t, open(t, path, "").Close())
		db, err := sql.Open("sqlite", path)
		must(t, err)
		_, err = db.Exec(statement)
		must(t, errors.Join(err, db.Close()))
		refuses(t, path, "", want)
	}
	path := file(t)
	must(t, os.WriteFile(path, bytes.Repeat([]byte("text\n"), 100), 0o600))
	refuses(t, path, "", "not a database")
}

func TestKeysAreEncryptedOnceThereIsAKey(t *testing.T) {
	path, secret, kek := file(t), []byte("a pre-shared key"), "0123456789abcdef"
	onDisk := func() bool {
		names, _ := os.ReadDir(filepath.Dir(path))
		return slices.ContainsFunc(names, func(e os.DirEntry) bool {
			data, _ := os.ReadFile(filepath.Join(filepath.Dir(path), e.Name()))
			if info, _ := e.Info(); runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
				t.Errorf("%s has mode %v", e.Name(), info.Mode())
			}
			return bytes.Contains(data, secret)
		})
	}
	s := open(t, path, "")
	must(t, s.Update(func(tx *Tx) error {
		for i := range 1500 {
			tx.Keyrings.Put(&record.Keyring{Endpoint: fmt.Sprint(i), SierraKey: secret})
		}
		return nil
	}))
	must(t, s.Close())
	if !onDisk() {
		t.Fatal("the test cannot see a key in the file")
	}
	s = open(t, path, kek)
	if onDisk() {
		t.Error("a key is still readable in the files")
	}
	must(t, s.View(t.Context(), func(tx *Tx) error {
		if got := tx.Keyrings.Get("999").GetSierraKey(); !bytes.Equal(got, secret) {
			t.Errorf("got %q", got)
		}
		return nil
	}))
	must(t, s.Close())
	refuses(t, path, "", "no key-encryption key was given")
	refuses(t, path, kek+"x", "another key-encryption key")
	refuses(t, path, "short", "fewer than 16 bytes")
}
