//go:build linux

package store

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const waitsForStandby = "FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted)"

func unavailable(t *testing.T, what string, err error) {
	t.Helper()
	if refusal.ReasonOf(err, 0) != pb.Reason_REASON_STORE_UNAVAILABLE {
		t.Errorf("%s: got %v, want STORE_UNAVAILABLE", what, err)
	}
}

// emitOnce is a call under an idempotency key: it writes nothing if it finds its work done.
func emitOnce(tx *Tx) error {
	if len(tx.Events.Latest(marker, 1)) > 0 {
		return nil
	}
	return emitMarked(tx)
}

func TestNothingIsAcknowledgedThatTheStandbyLacks(t *testing.T) {
	t.Parallel()
	// The cases mostly wait, so they run side by side however few processors there are.
	var cases sync.WaitGroup
	defer cases.Wait()
	// Each but the first makes the primary show a commit that only it has.
	for name, endWait := range map[string]func(*testenv.Postgres){
		"the wait goes on":      func(*testenv.Postgres) {},
		"the wait is cancelled": func(p *testenv.Postgres) { p.Query("SELECT pg_cancel_backend(pid) " + waitsForStandby) },
		"the primary restarts": func(p *testenv.Postgres) {
			p.Crash()
			p.Start()
		},
	} {
		cases.Go(func() { t.Run(name, func(t *testing.T) { testStoppedStandby(t, endWait) }) })
	}
}

func testStoppedStandby(t *testing.T, endWait func(*testenv.Postgres)) {
	primary := testenv.StartPostgres(t, "fsync=off", "synchronous_commit=local", "client_min_messages=error")
	url := primary.NewStore()
	standby := primary.StartStandby()
	url = primary.WithHost(url, standby) + "&lease=2s"
	s, other := openPatient(t, url), openPatient(t, url)
	must(t, s.Update(emit))
	must(t, other.Update(emit))
	for range readers {
		lastEvent(t, other, 2)
	}

	standby.Crash()
	first := s.Start(func(tx *Tx) error {
		tx.OnCommit(func() { t.Error("a send followed from the unconfirmed commit") })
		return emitOnce(tx)
	})
	primary.Await("SELECT COUNT(*) > 0 " + waitsForStandby)
	endWait(primary)
	elsewhere := other.Start(emitOnce)
	unavailable(t, "the call", <-first)
	again := s.Start(emitOnce)
	for _, reader := range []*Store{s, other} {
		var seen bool
		err := reader.View(t.Context(), func(tx *Tx) error {
			seen = len(tx.Events.Latest(marker, 1)) > 0
			return nil
		})
		if seen && err == nil {
			t.Error("a reader was given the unconfirmed commit")
		}
	}
	unavailable(t, "the call at another instance", <-elsewhere)
	unavailable(t, "the repeated call", <-again)

	// The roles are swapped, and the first host of the URL comes back as a standby.
	primary.Crash()
	standby.Start()
	standby.Promote()
	primary.Follow(standby)
	eventually(t, func() error { return s.Update(emitOnce) })
	eventually(t, func() error { return other.Update(emitOnce) })
	lastEvent(t, s, 3)
}

// eventually allows for calls that began before the server was back.
func eventually(t *testing.T, call func() error) {
	t.Helper()
	err := call()
	for tries := 0; err != nil && tries < 3; tries++ {
		err = call()
	}
	must(t, err)
}

func TestStoppedStandbyIsNamed(t *testing.T) {
	t.Parallel()
	primary := testenv.StartPostgres(t, "fsync=off")
	url := primary.NewStore() + "&lease=2s"
	standby := primary.StartStandby()
	s := openPatient(t, url)
	refuses(t, strings.Replace(url, primary.Address, standby.Address, 1), "", "it is a standby")

	standby.Crash()
	for range 2 {
		if err := s.Update(emit); !strings.Contains(fmt.Sprint(err), "synchronous standby") {
			t.Errorf("got %v", err)
		}
	}
	refuses(t, url, "", "synchronous standby")
	standby.Start()
	primary.Await("SELECT COUNT(*) = 0 " + waitsForStandby)
	must(t, s.Update(emit))
}

func TestPoolerInTransactionModeIsNamed(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t, "fsync=off")
	for _, settings := range [][]string{
		{"pool_mode = transaction"},
		{"pool_mode = transaction", "default_pool_size = 1"},
		{"pool_mode = transaction", "server_round_robin = 1", "min_pool_size = 2"},
		{"pool_mode = statement"},
	} {
		url := server.StartPgBouncer(settings...)
		for range 2 { // the second finds processes in the pool
			refuses(t, url, "", "pool_mode = session")
		}
	}
	s := open(t, server.StartPgBouncer("pool_mode = session"), "")
	must(t, s.Update(emit))
	lastEvent(t, s, 1)
}
