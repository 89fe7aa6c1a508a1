package store

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func run(t *testing.T, s *Store, statement string, args ...any) {
	t.Helper()
	must(t, s.Update(func(tx *Tx) error {
		tx.session.exec(statement, args...)
		tx.wrote = true
		tx.forget()
		return nil
	}))
}

func keptRows(t *testing.T, s *Store) (n int64) {
	t.Helper()
	must(t, s.View(t.Context(), func(tx *Tx) error {
		n = tx.session.number("SELECT COUNT(*) FROM damaged")
		return nil
	}))
	return n
}

func testDamagedRowIsSetAsideByWhoeverMeetsIt(t *testing.T, s *Store) {
	must(t, s.Update(func(tx *Tx) error {
		for _, name := range []string{"a", "b", "c", "d"} {
			tx.Devices.Put(&record.Device{Api: &pb.Device{Endpoint: name, Number: "+" + name}})
		}
		return nil
	}))
	run(t, s, "UPDATE devices SET body = ?", []byte{0xff})
	blocked := func(d *record.Device) error {
		if d.GetApi().GetSecurity() == nil {
			return fmt.Errorf("the stand-in is %v", d)
		}
		return nil
	}
	must(t, s.View(t.Context(), func(tx *Tx) error { return blocked(tx.Devices.Get("a")) }))
	must(t, s.Update(func(tx *Tx) error {
		tx.Prefetch(func() { tx.Devices.Get("b") }, func() { tx.Devices.ByNumber("+c") })
		if err := blocked(tx.Devices.Get("b")); err != nil {
			return err
		}
		return blocked(tx.Devices.ByNumber("+c"))
	}))
	undone := s.Update(func(tx *Tx) error { return fmt.Errorf("refused for %v", tx.Devices.Get("d")) })
	before := keptRows(t, s)
	must(t, s.UpdateTimers(func(*Tx) error { return nil }))
	if after := keptRows(t, s); undone == nil || before != 3 || after != 4 {
		t.Errorf("%d rows were set aside, and after the timers' step %d", before, after)
	}
	lastEvent(t, s, 4)
}

func TestAnyChangeToABodyIsFound(t *testing.T) {
	s := open(t, file(t), "")
	stored := &record.Association{Key: "packet 1", Number: "+1", Sent: 300, Received: 7}
	plain, err := appendBody(nil, stored)
	must(t, err)
	body := s.seal("", plain)
	check := func(what string, body []byte) {
		got, _, err := s.writer.Associations.parse(stored.Key, body)
		if err == nil && (got.Sent != stored.Sent || got.Received != stored.Received) {
			t.Errorf("%s gives %v", what, got)
		}
	}
	for at := range body {
		check(fmt.Sprint("a cut at ", at), body[:at])
		for bit := range 8 {
			flipped := bytes.Clone(body)
			flipped[at] ^= 1 << bit
			check(fmt.Sprint("bit ", bit, " of byte ", at), flipped)
		}
	}
}

func FuzzBody(f *testing.F) {
	body, _ := appendBody(nil, &record.Operation{Api: &pb.Operation{Id: 1}})
	f.Add(body)
	f.Add(body[checksumSize:])
	tx := &Tx{}
	operations := newTables(tx).Operations
	f.Fuzz(func(t *testing.T, body []byte) {
		if op, _, err := operations.parse(1, body); err == nil && op.Api.Id != 1 {
			t.Errorf("row 1 holds %v", op)
		}
	})
}

func TestDamagedMetaTakesOnlyTheRightKey(t *testing.T) {
	path, kek := file(t), "0123456789abcdef"
	s := open(t, path, kek)
	must(t, s.Update(fill))
	run(t, s, "UPDATE meta SET body = x'ff'")
	must(t, s.Close())
	refuses(t, path, "", "key-encryption key is missing or is another")
	refuses(t, path, "fedcba9876543210", "key-encryption key is missing or is another")
	s = open(t, path, kek)
	if n := keptRows(t, s); n != 1 {
		t.Errorf("%d rows were set aside", n)
	}
	must(t, s.Close())
	refuses(t, path, "", "no key-encryption key was given")
}

func TestDamagedMetaDiscardsTheStagedDevices(t *testing.T) {
	s := open(t, file(t), "")
	must(t, s.Update(func(tx *Tx) error {
		tx.PutImport(&record.Import{Id: "lost", Phase: record.ImportPhase_IMPORT_PHASE_STAGING})
		tx.Staged.Put(&record.StagedDevice{Settings: &pb.Device{Endpoint: "never committed"}})
		return nil
	}))
	run(t, s, "UPDATE meta SET body = x'ff'")
	must(t, s.View(t.Context(), func(tx *Tx) error {
		if phase := tx.Import().GetPhase(); phase != record.ImportPhase_IMPORT_PHASE_DISCARDING {
			t.Errorf("the phase is %v, so the next import would apply the device", phase)
		}
		return nil
	}))
}

func TestKeptBytesOfAKeyAreEncryptedWithTheRest(t *testing.T) {
	path := file(t)
	s := open(t, path, "")
	run(t, s, "INSERT INTO keyrings VALUES ('a', ?)", []byte("\x00 a damaged key"))
	must(t, s.Update(func(tx *Tx) error { tx.Keyrings.Get("a"); return nil }))
	must(t, s.Close())
	s = open(t, path, "0123456789abcdef")
	kept := keptRows(t, s)
	must(t, s.Close())
	data, err := os.ReadFile(path)
	must(t, err)
	if kept != 1 || bytes.Contains(data, []byte("a damaged key")) {
		t.Errorf("%d rows are kept, and the file shows the key or not: %v", kept, bytes.Contains(data, []byte("a damaged key")))
	}
}

func TestFileThatDoesNotBelongToItsLogIsRefused(t *testing.T) {
	live, backup := file(t), filepath.Join(t.TempDir(), "backup.db")
	must(t, open(t, live, "").Update(fill))
	must(t, Backup(t.Context(), live, backup))
	log, err := os.ReadFile(live + "-wal")
	must(t, err)
	backedUp, err := os.ReadFile(backup)
	must(t, err)
	for name, c := range map[string]struct {
		content, log []byte
		want         string
	}{
		"missing":    {nil, log, "empty or missing"},
		"empty":      {[]byte{}, log, "empty or missing"},
		"both empty": {[]byte{}, nil, "empty or missing"},
		"one byte":   {[]byte("S"), log, "empty or missing"},
		"a backup":   {backedUp, log, "it is a backup"},
	} {
		t.Run(name, func(t *testing.T) {
			path := file(t)
			must(t, os.WriteFile(path+"-wal", c.log, 0o600))
			if c.content != nil {
				must(t, os.WriteFile(path, c.content, 0o600))
			}
			for range 2 {
				refuses(t, path, "", c.want)
			}
			if kept, _ := os.ReadFile(path + "-wal"); !bytes.Equal(kept, c.log) {
				t.Error("the log was changed")
			}
		})
	}
}

func testRestoreIsRefusedBesideARunningInstance(t *testing.T, url string) {
	s, other := open(t, url, ""), open(t, url, "")
	take := func(tx *Tx) error {
		_, err := tx.TakeRestore(true)
		return err
	}
	if err := s.Update(take); !strings.Contains(fmt.Sprint(err), "another instance is running") {
		t.Errorf("got %v", err)
	}
	must(t, other.Close())
	must(t, s.Update(take))
}
