//go:build linux

package store

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

var words = []string{"", "B", "a", "a b", "é"}

// fill gives every table the same rows each time, out of few enough values that queries find some.
func fill(tx *Tx) error {
	random := rand.New(rand.NewPCG(9, 9))
	word := func() string { return words[random.IntN(len(words))] }
	flag := func() bool { return random.IntN(2) == 0 }
	for i := int64(1); i <= 60; i++ {
		name, unique := fmt.Sprintf("a%02d", i), ""
		if int(i) < len(words) {
			name, unique = words[i], words[i]
		}
		op := &record.Operation{Queue: word(), Lease: fmt.Sprint(i, "-a"), TimerEnd: i, Wakes: flag(), HostDue: flag(), Api: &pb.Operation{
			Id: i, State: pb.OperationState(1 + random.IntN(6)), Endpoint: word(), Number: word(), Batch: word(),
			Spec: &pb.OperationSpec{IdempotencyKey: unique, ReplaceKey: word()},
		}}
		if flag() {
			op.Request = &record.Request{Token: []byte(word()), MessageId: random.Uint32N(3)}
		}
		if i > 55 { // a running operation in the queue of each word
			op.Queue, op.Api.State = RequestQueue(words[i-56], ""), pb.OperationState_OPERATION_STATE_RUNNING
		}
		tx.Operations.Put(op)
		tx.Messages.Put(&record.Message{
			Api: &pb.SmsRecord{Id: i, Number: word()}, Due: i, Stage: record.Stage(1 + random.IntN(4)),
			Lane: word(), Urgent: flag(), Owner: word(), Key: unique, HeldBy: words[int(i)%len(words)],
		})
		tx.Events.Put(&pb.Event{Id: i, Endpoint: word()})
		tx.Exchanges.Put(&record.Exchange{Id: i, Key: name, Number: word(), ExpireTime: i, Observer: &record.Observer{}})
		putDevice := tx.Devices.Put
		if i > 55 { // as format 1 left it
			putDevice = tx.Devices.Table.Put
		}
		putDevice(&record.Device{AwakeUntil: i, Api: &pb.Device{
			Labels:   map[string]string{"k": words[int(i)%len(words)]},
			Endpoint: name, Number: name, Registration: &pb.Registration{Location: unique, ExpireTime: &timestamppb.Timestamp{Seconds: i}},
		}})
		observed := name
		if pair, n := 60-int(i), len(words); pair < n*n { // the last rows have every pair of words as number and token
			observed = ObservationKey(words[pair%n], []byte(words[pair/n]))
		}
		tx.Observations.Put(&record.Observation{Key: observed, Due: i, Api: &pb.Observation{Id: i, Number: word()}})
		tx.Transfers.Put(&record.Transfer{Key: name, Due: i, Number: word()})
		tx.Assemblies.Put(&record.Assembly{Key: name, ExpireTime: i, Number: word(), Fragments: []*record.Fragment{{}}})
		tx.Jobs.Put(&record.Job{Id: i, Due: i, Api: &pb.Job{Name: name, State: pb.JobState(i % 4)}})
		tx.JobLists.Put(&record.JobList{Key: i})
		tx.JobResults.Put(&record.JobResult{Key: JobKey(i%4, i/4), Stage: record.JobStage(i / 4 % 4)})
		tx.Peers.Put(&record.Peer{Number: name, Due: i})
		tx.Usage.Put(&record.Usage{Month: i % 4, Number: name[:len(name)*int(min(i%7, 1))], Bearer: name})
		tx.Receipts.Put(&record.Receipt{Key: name, Due: i})
		tx.Traffic.Put(&record.Traffic{Key: name, Due: i})
		tx.Keyrings.Put(&record.Keyring{Endpoint: name, SierraKey: []byte("a pre-shared key")})
		tx.Staged.Put(&record.StagedDevice{Settings: &pb.Device{Endpoint: name}, Number: word(), Index: i})
		tx.Associations.Put(&record.Association{Key: name, Due: i})
		tx.Consumers.Put(&record.Consumer{Name: name})
		tx.Listeners.Put(&record.Listener{Port: i - 1}) // the first has an empty body
		tx.BridgePorts.Put(&record.BridgePort{Number: name})
	}
	return nil
}

// answers calls every query of every table with the same arguments each time. It
// finds them by reflection, so that a new one cannot go untried on PostgreSQL.
func answers(t *testing.T, s *Store) map[string]string {
	all := map[string]string{}
	must(t, s.View(t.Context(), func(tx *Tx) error {
		for field, table := range reflect.ValueOf(tx.tables).Fields() {
			if !field.IsExported() {
				continue
			}
			for method, query := range table.Methods() {
				timed := table.Interface().(interface{ timed() bool }).timed()
				if method.Name == "Put" || method.Name == "Delete" || method.Name == "EachDue" && !timed {
					continue
				}
				name, found := field.Name+"."+method.Name, false
				random := rand.New(rand.NewPCG(1, 1))
				for range 1 + 10*query.Type().NumIn() {
					var args, results []reflect.Value
					for in := range query.Type().Ins() {
						args = append(args, argument(in, random, &results))
					}
					switch name { // no word is such a key
					case "Usage.Get":
						args[0] = reflect.ValueOf(UsageKey(&record.Usage{Month: 1, Number: args[0].String()}))
					case "Operations.ByLease":
						args[0] = reflect.ValueOf("1-" + args[0].String())
					}
					returned := query.Call(args)
					for _, result := range append(results, returned...) {
						found = found || !result.IsZero()
						all[name] += fmt.Sprintln(result.Interface())
					}
				}
				if !found {
					t.Errorf("%s never found anything; add to fill", name)
				}
			}
		}
		all["NextDue"] = tx.NextDue(tx.Now()).String()
		return nil
	}))
	return all
}

// argument makes one of a type. What a function is called with goes to visited.
func argument(typ reflect.Type, random *rand.Rand, visited *[]reflect.Value) reflect.Value {
	word := words[random.IntN(len(words))]
	switch typ.Kind() {
	case reflect.String, reflect.Slice:
		if typ == reflect.TypeFor[[]string]() {
			return reflect.ValueOf([]string{word, "a"})
		}
		return reflect.ValueOf(word).Convert(typ)
	case reflect.Bool:
		return reflect.ValueOf(random.IntN(2) == 0)
	case reflect.Pointer:
		if typ == reflect.TypeFor[*pb.DeviceFilter]() {
			return reflect.ValueOf([]*pb.DeviceFilter{
				{Prefix: word}, {Search: word}, {Labels: map[string]string{"k": word}}, {Prefix: "+", Search: "0 1"},
				{Health: []pb.Health{pb.Health_HEALTH_WELL}}, {Health: []pb.Health{pb.Health_HEALTH_WELL, pb.Health_HEALTH_ABSENT}, Search: word},
			}[random.IntN(6)])
		}
		return reflect.ValueOf(&record.Device{Api: &pb.Device{Endpoint: "other", Number: word}})
	case reflect.Struct:
		states := [][]pb.OperationState{nil, {1, 4}, {6, 7}}[random.IntN(3)]
		return reflect.ValueOf(OperationFilter{Before: 50, Number: word, States: states, NewestFirst: random.IntN(2) == 0})
	case reflect.Func:
		return reflect.MakeFunc(typ, func(args []reflect.Value) []reflect.Value {
			*visited = append(*visited, args...)
			return nil
		})
	}
	return reflect.ValueOf(random.IntN(4)).Convert(typ)
}

func sameAnswers(t *testing.T, want map[string]string, s *Store) {
	t.Helper()
	for name, got := range answers(t, s) {
		if got != want[name] {
			t.Errorf("%s gives\n%.600s\nwhere the file gives\n%.600s", name, got, want[name])
		}
	}
}

func testQueriesAnswerAsOnSQLite(t *testing.T, url string) {
	lite, shared := open(t, file(t), ""), open(t, url, "")
	must(t, lite.Update(fill))
	must(t, shared.Update(fill))
	sameAnswers(t, answers(t, lite), shared)
}

func testCopyKeepsEveryRowAndKey(t *testing.T, url string) {
	path, kek := file(t), "0123456789abcdef"
	refused := func(want string) {
		t.Helper()
		if _, err := Copy(t.Context(), path, url); !strings.Contains(fmt.Sprint(err), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	refused("no such file")
	source := open(t, path, kek)
	must(t, source.Update(fill))
	want := answers(t, source)
	refused("in use by another process")
	must(t, source.Close())
	running := open(t, url, "")
	refused("an instance is running on it")
	must(t, running.Close())

	if rows, err := Copy(t.Context(), path, url); err != nil || rows != 21*60+1 {
		t.Fatalf("copied %d rows: %v", rows, err)
	}
	refused("is not empty")
	refuses(t, url, "", "no key-encryption key was given")
	target := open(t, url, kek)
	sameAnswers(t, want, target)
	if got := expel(t, target); !strings.Contains(fmt.Sprint(got), localInstance) {
		t.Errorf("only %v are to be settled, and not the file's last run", got)
	}
}

func testLapsedInstanceSeesACopy(t *testing.T, url string) {
	path := file(t)
	source := open(t, path, "")
	must(t, source.Update(emit))
	must(t, source.Close())
	paused := open(t, url+quiet, "")
	execute(t, url, "UPDATE lwm2m_sms_instances SET lease = '-1 h'")
	_, err := Copy(t.Context(), path, url)
	must(t, err)
	must(t, paused.Update(emit))
	lastEvent(t, paused, 2)
}

func TestBackupTakesOnlyFilesAndReplacesNone(t *testing.T) {
	path, dir := file(t), t.TempDir()
	open(t, path, "")
	kept := filepath.Join(dir, "kept")
	must(t, os.WriteFile(kept, []byte("kept"), 0o600))
	for _, c := range []struct{ from, to, want string }{
		{path, kept + "/", "names a directory"},
		{path, dir + "/new/", "names a directory"},
		{path, dir + "/missing/../kept", "exists"},
		{dir, dir + "/new", "is not a file"},
	} {
		if err := Backup(t.Context(), c.from, c.to); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s to %s: got %v, want %q", c.from, c.to, err, c.want)
		}
	}
	if text, err := os.ReadFile(kept); string(text) != "kept" {
		t.Errorf("the file now holds %.20q: %v", text, err)
	}
}

func TestBackupOfALiveStoreIsWholeAndPrivate(t *testing.T) {
	path, to := file(t), filepath.Join(t.TempDir(), "it's a backup?.db")
	live := open(t, path, "")
	must(t, live.Update(emit))
	done := make(chan error)
	go func() { done <- Backup(t.Context(), path, to) }()
	for busy := true; busy; {
		select {
		case err := <-done:
			must(t, err)
			busy = false
		default:
			must(t, live.Update(emit))
		}
	}
	if info, err := os.Stat(to); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("got %v, %v", info, err)
	}
	if err := Backup(t.Context(), path, to); !strings.Contains(fmt.Sprint(err), "exists") {
		t.Errorf("a second backup to the same file gave %v", err)
	}
	must(t, open(t, to, "").View(t.Context(), func(tx *Tx) error {
		if last, n := tx.Meta().LastEvent, len(tx.Events.After(0, 1<<30)); n == 0 || last != int64(n) {
			t.Errorf("the last event is %d, and there are %d", last, n)
		}
		return nil
	}))
}
