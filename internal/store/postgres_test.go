//go:build linux

package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestMain(m *testing.M) {
	testenv.Overlap()
	m.Run()
}

func TestPostgres(t *testing.T) {
	t.Parallel()
	server := testenv.StartPostgres(t, "fsync=off")
	runSuite(t, func(*testing.T) string { return server.NewStore() })
	t.Run("Shared", func(t *testing.T) {
		for name, test := range map[string]func(*testing.T, string){
			"QueriesAnswerAsOnSQLite":            testQueriesAnswerAsOnSQLite,
			"CopyKeepsEveryRowAndKey":            testCopyKeepsEveryRowAndKey,
			"OthersCommitDropsOnlyWhatItChanged": testOthersCommitDropsOnlyWhatItChanged,
			"IndexesAgreeWithAModel":             testIndexesAgreeWithAModel,
			"LanesAgreeWithAModel":               testLanesAgreeWithAModel,
			"LapsedInstanceSeesACopy":            testLapsedInstanceSeesACopy,
			"InstancesStartAndCountTogether":     testInstancesStartAndCountTogether,
			"CommitWakesOtherInstances":          testCommitWakesOtherInstances,
			"StalledWriterIsThrownOut":           testStalledWriterIsThrownOut,
			"WriterStalledInAPipelineIsEnded":    testWriterStalledInAPipelineIsEnded,
			"LostCommitIsFoundOut":               testLostCommitIsFoundOut,
			"CutOffInstanceLosesItsLeaseAndID":   testCutOffInstanceLosesItsLeaseAndID,
			"ForeignSchemasAreRefused":           testForeignSchemasAreRefused,
			"KeysAreEncryptedInPlace":            testKeysAreEncryptedInPlace,
			"NoKeyStaysInTheStatistics":          testNoKeyStaysInTheStatistics,
			"InstanceWithoutTheKeyLapses":        testInstanceWithoutTheKeyLapses,
			"InstanceOfAnOlderFormatLapses":      testInstanceOfAnOlderFormatLapses,
			"FailedConnectionIsOneLine":          testFailedConnectionIsOneLine,
			"RestoreIsRefusedBesideAnInstance":   testRestoreIsRefusedBesideARunningInstance,
			"InstancesShareOneTime":              testInstancesShareOneTime,
			"PasswordStaysOutOfErrors":           testPasswordStaysOutOfErrors,
		} {
			url := server.NewStore()
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, url)
			})
		}
	})
	t.Run("StoreOutlivesTheServer", func(t *testing.T) {
		url := server.NewStore()
		a, b := open(t, url, ""), open(t, url, "")
		must(t, a.Update(emit))
		lastEvent(t, b, 1)
		id := a.Instance()
		server.Crash()
		if err := a.Update(emit); !strings.Contains(fmt.Sprint(err), "unavailable") || a.Failure() == nil {
			t.Fatalf("got %v", err)
		}
		changed, stop := b.Watch(LeasesTopic)
		defer stop()
		server.Start()
		woken(t, changed, "the reconnection")
		must(t, b.Update(emit))
		must(t, a.Update(emit))
		for range readers {
			lastEvent(t, b, 3)
		}
		if a.Instance() != id || a.Failure() != nil {
			t.Errorf("%s came back as %s: %v", id, a.Instance(), a.Failure())
		}
	})
}

// openPatient is open for a test with a short lease, in which a stall must not end a transaction.
func openPatient(t *testing.T, url string) *Store {
	t.Helper()
	s, err := Open(WithDialer(t.Context(), testenv.DialPatientPostgres), url, nil)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// quiet is a lease so long that an instance writes nothing of its own during a test.
const quiet = "&lease=1h"

func lastEvent(t *testing.T, s *Store, want int) {
	t.Helper()
	must(t, s.View(t.Context(), func(tx *Tx) error {
		if last, n := tx.Meta().LastEvent, len(tx.Events.After(0, 1000)); last != int64(want) || n != want {
			t.Errorf("the last event is %d, and there are %d; want %d", last, n, want)
		}
		return nil
	}))
}

func woken(t *testing.T, changed <-chan struct{}, by string) {
	t.Helper()
	select {
	case <-changed:
	case <-time.After(time.Minute):
		t.Fatalf("%s woke nobody", by)
	}
}

func expel(t *testing.T, s *Store) (ids []string) {
	t.Helper()
	must(t, s.Update(func(tx *Tx) error { ids = tx.Expel(); return nil }))
	return ids
}

func execute(t *testing.T, url, statement string) {
	t.Helper()
	p, err := parsePostgres(url)
	must(t, err)
	conn, err := p.dial(t.Context())
	must(t, err)
	defer hangUp(conn)
	_, err = conn.Exec(t.Context(), statement)
	must(t, err)
}

func testInstancesStartAndCountTogether(t *testing.T, url string) {
	var instances sync.WaitGroup
	for range 4 {
		instances.Go(func() {
			s, err := Open(t.Context(), url, nil)
			if err != nil {
				t.Error(err)
				return
			}
			for range 50 {
				err = errors.Join(err, s.Update(emit))
			}
			if err = errors.Join(err, s.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	instances.Wait()
	s := open(t, url, "")
	lastEvent(t, s, 200)
	if first, second := expel(t, s), expel(t, s); len(first) != 4 || len(second) != 0 {
		t.Errorf("of four that left, %v were expelled, and then %v", first, second)
	}
	listed := func() (n int) {
		must(t, s.View(t.Context(), func(tx *Tx) error { n = len(tx.Instances()); return nil }))
		return n
	}
	lately := listed()
	execute(t, url, "UPDATE lwm2m_sms_instances SET renewed = renewed - interval '301 s' WHERE gone")
	if later := listed(); lately != 5 || later != 1 {
		t.Errorf("%d instances are listed, and after twenty leases %d", lately, later)
	}
}

func testCommitWakesOtherInstances(t *testing.T, url string) {
	a, b := open(t, url, ""), open(t, url, "")
	must(t, b.Update(func(tx *Tx) error { tx.NextDue(tx.Now().Add(time.Hour)); return nil }))
	watch := func(topic Topic) <-chan struct{} {
		changed, stop := b.Watch(topic)
		t.Cleanup(stop)
		return changed
	}
	events, timers, operation := watch(EventsTopic), watch(TimersTopic), watch(OperationTopic(1<<60+1999))
	must(t, a.Update(emit))
	woken(t, events, "an event")
	must(t, a.Update(func(tx *Tx) error {
		for i := range int64(2000) { // more than a notification holds
			tx.Operations.Put(&record.Operation{Api: &pb.Operation{Id: 1<<60 + i}, TimerEnd: tx.After(time.Minute)})
		}
		return nil
	}))
	woken(t, operation, "an operation")
	woken(t, timers, "an earlier due time")
}

func testStalledWriterIsThrownOut(t *testing.T, url string) {
	// Only the connection of the stalled transaction has the store's own time-out.
	var strict atomic.Bool
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if strict.Load() {
			return new(net.Dialer).DialContext(ctx, network, address)
		}
		return testenv.DialPatientPostgres(ctx, network, address)
	}
	a, err := Open(WithDialer(t.Context(), dial), url+"&lease=2s&application_name=stalling", nil)
	must(t, err)
	defer a.Close()
	b := open(t, url, "")
	strict.Store(true)
	execute(t, url, "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE application_name = 'stalling'")
	err = a.Update(func(tx *Tx) error {
		strict.Store(false)
		tx.Emit(&pb.Event{Endpoint: "stalled"})
		tx.Events.After(0, 1)
		return b.Update(emit)
	})
	if !strings.Contains(fmt.Sprint(err), "unavailable") {
		t.Errorf("the stalled writer got %v", err)
	}
	must(t, a.Update(emit))
	lastEvent(t, a, 2)
}

func testWriterStalledInAPipelineIsEnded(t *testing.T, url string) {
	s := openPatient(t, url+"&lease=2s")
	conn, err := s.shared.dial(t.Context())
	must(t, err)
	defer hangUp(conn)
	pipeline := conn.PgConn().StartPipeline(t.Context())
	pipeline.SendQueryParams(s.shared.lockStatement(), nil, nil, nil, nil)
	pipeline.SendFlushRequest()
	must(t, pipeline.Flush())
	_, err = pipeline.GetResults()
	must(t, err)
	must(t, s.Update(emit))
}

// relay stands between a store and the test's server, and loses what it is told to.
type relay struct {
	// down cuts each connection that carries anything.
	down atomic.Bool
	// loseRequest and loseAnswer cut the next connection that carries their marker, or its commit's answer.
	loseRequest, loseAnswer atomic.Bool
	// thenDown sets down when an answer is lost.
	thenDown atomic.Bool
}

const marker = "the marked event"

func emitMarked(tx *Tx) error {
	tx.Emit(&pb.Event{Endpoint: marker})
	return nil
}

type lossy struct {
	io.Writer
	loses func([]byte) bool
}

func (l lossy) Write(p []byte) (int, error) {
	if l.loses(p) {
		return 0, io.ErrClosedPipe
	}
	return l.Writer.Write(p)
}

func newRelay(t *testing.T, url string) (*relay, string) {
	p, err := parsePostgres(url)
	must(t, err)
	address := net.JoinHostPort(p.config.Host, fmt.Sprint(p.config.Port))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	r := &relay{}
	var running sync.WaitGroup
	t.Cleanup(func() { _ = l.Close(); running.Wait() })
	pass := func(to, from net.Conn, loses func([]byte) bool) {
		running.Go(func() {
			_, _ = io.Copy(lossy{to, func(p []byte) bool { return r.down.Load() || loses(p) }}, from)
			_, _ = to.Close(), from.Close()
		})
	}
	running.Go(func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			server, err := net.Dial("tcp", address)
			if err != nil {
				t.Error(err)
				return
			}
			pass(server, client, func(p []byte) bool { return bytes.Contains(p, []byte(marker)) && r.loseRequest.Swap(false) })
			pass(client, server, func(p []byte) bool {
				lost := bytes.Contains(p, []byte("COMMIT\x00")) && r.loseAnswer.Swap(false)
				if lost {
					r.down.Store(r.thenDown.Load())
				}
				return lost
			})
		}
	})
	return r, strings.Replace(url, address, l.Addr().String(), 1)
}

func testLostCommitIsFoundOut(t *testing.T, url string) {
	r, relayed := newRelay(t, url)
	s := open(t, relayed+quiet, "")
	id, hooks := s.Instance(), 0
	update := func(tx *Tx) error {
		tx.OnCommit(func() { hooks++ })
		return emitMarked(tx)
	}
	r.loseAnswer.Store(true)
	must(t, s.Update(update))
	r.loseRequest.Store(true)
	if s.Update(update) == nil {
		t.Error("a commit that never arrived succeeded")
	}
	lastEvent(t, s, 1)
	if r.loseAnswer.Load() || hooks != 1 || s.Instance() != id {
		t.Errorf("answer kept: %v; %d hooks; %s is now %s", r.loseAnswer.Load(), hooks, id, s.Instance())
	}
}

func testCutOffInstanceLosesItsLeaseAndID(t *testing.T, url string) {
	r, relayed := newRelay(t, url)
	s, other := openPatient(t, relayed+"&lease=2s"), open(t, url, "")
	awaitExpulsion := func(id string) {
		for !slices.Contains(expel(t, other), id) {
			time.Sleep(20 * time.Millisecond)
		}
		if s.Holds(id) {
			t.Errorf("%s holds its lease although it was expelled", id)
		}
	}
	first := s.Instance()
	r.down.Store(true)
	awaitExpulsion(first)
	r.down.Store(false)
	var second string
	must(t, s.Update(func(*Tx) error { second = s.Instance(); return nil }))
	if second == first || s.Holds(first) {
		t.Errorf("%s went on as %s", first, second)
	}

	// A commit that stays in doubt may have claimed messages, so its id must come to be settled.
	r.thenDown.Store(true)
	r.loseAnswer.Store(true)
	if s.Update(emitMarked) == nil {
		t.Error("a commit in doubt succeeded")
	}
	r.down.Store(false)
	must(t, s.Update(emit))
	awaitExpulsion(second)
	lastEvent(t, other, 2)
}

func testForeignSchemasAreRefused(t *testing.T, url string) {
	execute(t, url, "CREATE TABLE events (x int)")
	refuses(t, url, "", "another program's database")
	execute(t, url, "DROP TABLE events")
	refuses(t, url+"nowhere", "", "no schema of its search_path exists")
	refuses(t, url+"&role=pg_monitor", "", "the user may not use it")
	running := open(t, url, "")
	execute(t, url, "UPDATE lwm2m_sms_version SET version_id = 99")
	refuses(t, url, "", "format version 99")
	if err := running.Update(emit); !strings.Contains(fmt.Sprint(err), "format version 99") {
		t.Errorf("an instance that ran through the upgrade got %v", err)
	}
}

func testKeysAreEncryptedInPlace(t *testing.T, url string) {
	inClear := func(s *Store) (n int64) {
		must(t, s.View(t.Context(), func(tx *Tx) error {
			n = tx.session.number("SELECT COUNT(*) FROM keyrings WHERE position(? IN body) > 0", "a pre-shared key")
			return nil
		}))
		return n
	}
	s := open(t, url, "")
	must(t, s.Update(fill))
	if before, after := inClear(s), inClear(open(t, url, "0123456789abcdef")); before != 60 || after != 0 {
		t.Errorf("%d keys were readable, and %d still are", before, after)
	}
	// An instance without the key, still running, must not write keys in clear.
	err := s.Update(func(tx *Tx) error {
		tx.Keyrings.Put(&record.Keyring{Endpoint: "late", SierraKey: []byte("a pre-shared key")})
		return nil
	})
	if !strings.Contains(fmt.Sprint(err), "no key-encryption key was given") {
		t.Errorf("got %v", err)
	}
}

func testNoKeyStaysInTheStatistics(t *testing.T, url string) {
	sampled := func(s *Store) (n int64) {
		must(t, s.View(t.Context(), func(tx *Tx) error {
			n = tx.session.number("SELECT COUNT(*) FROM pg_stats WHERE schemaname = current_schema() "+
				"AND strpos(concat(most_common_vals, histogram_bounds), encode(?, 'hex')) > 0", "a pre-shared key")
			return nil
		}))
		return n
	}
	s := open(t, url, "")
	must(t, s.Update(fill))
	execute(t, url, "ANALYZE keyrings") // as autovacuum does
	if before, after := sampled(s), sampled(open(t, url, "0123456789abcdef")); before != 1 || after != 0 {
		t.Errorf("the statistics of %d columns showed keys, and %d still do", before, after)
	}
}

// lapses fails unless an instance that is refused a write loses its lease, and takes no new one.
func lapses(t *testing.T, s *Store, refusal string) {
	t.Helper()
	refused := func() {
		if err := s.Update(emit); !strings.Contains(fmt.Sprint(err), refusal) {
			t.Fatalf("got %v, want %q", err, refusal)
		}
	}
	refused()
	id := s.Instance()
	for end, lapsed := time.Now().Add(time.Minute), false; !lapsed; time.Sleep(20 * time.Millisecond) {
		must(t, s.View(t.Context(), func(tx *Tx) error {
			lapsed = slices.ContainsFunc(tx.Instances(), func(i Instance) bool { return i.ID == id && i.Lapsed })
			return nil
		}))
		if time.Now().After(end) {
			t.Fatal("it keeps its lease, so that no other instance takes over its work")
		}
	}
	execute(t, s.shared.config.ConnString(), "UPDATE lwm2m_sms_instances SET gone = true")
	refused()
	if s.Instance() != id {
		t.Errorf("%s joined again as %s", id, s.Instance())
	}
}

func testInstanceWithoutTheKeyLapses(t *testing.T, url string) {
	s := openPatient(t, url+"&lease=2s")
	open(t, url, "0123456789abcdef")
	lapses(t, s, "no key-encryption key was given")
}

func testInstanceOfAnOlderFormatLapses(t *testing.T, url string) {
	s := openPatient(t, url+"&lease=2s")
	execute(t, url, "UPDATE lwm2m_sms_version SET version_id = 99")
	lapses(t, s, "format version 99")
}

func testFailedConnectionIsOneLine(t *testing.T, url string) {
	// By default there are two tries, with TLS and without.
	_, err := Open(t.Context(), strings.Replace(url, "/postgres?sslmode=disable", "/nowhere?sslmode=prefer", 1), nil)
	if text := fmt.Sprint(err); !strings.Contains(text, `database "nowhere" does not exist`) || strings.ContainsAny(text, "\n\t") {
		t.Errorf("got %q", text)
	}
}

func testPasswordStaysOutOfErrors(t *testing.T, url string) {
	for password, want := range map[string]string{
		"wrongsecret": "authentication failed", "1/secret": "malformed", "1?a=secret": "malformed",
		"1#secret": "malformed", "a@secret": "malformed", "secret%zz": "malformed",
	} {
		_, err := Open(t.Context(), strings.Replace(url, testenv.PostgresPassword, password, 1), nil)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, "secret") {
			t.Errorf("%s: got %v, want %q", password, err, want)
		}
	}
	for parameter, want := range map[string]string{"&lease=1ms": "lease is not a duration", "&connect_timeout=x": "malformed"} {
		_, err := Open(t.Context(), url+parameter, nil)
		if text := fmt.Sprint(err); !strings.Contains(text, want) || strings.Contains(text, testenv.PostgresPassword) {
			t.Errorf("%s: got %v, want %q", parameter, err, want)
		}
	}
}

func FuzzPostgresURL(f *testing.F) {
	for _, seed := range []string{"", "/", "1?a=", "@", "%", " ", "#", "@[", "1,"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, start string) {
		const end = "secretend"
		p, err := parsePostgres("postgres://user:" + start + end + "@db.example/sms?sslmode=disable")
		if err == nil {
			err = fmt.Errorf("%s %s %s", p.config.Host, p.config.User, p.config.Database)
		}
		if strings.Contains(err.Error(), end) {
			t.Errorf("an error could show %q", err)
		}
	})
}
