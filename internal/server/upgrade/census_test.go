package upgrade

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// bodies returns the bodies of a table's rows, from a store that today's code has not opened.
type bodies func(table string) [][]byte

// field returns a record's field by the numbers that lead to it. Those stay, and names may not.
func field(m proto.Message, numbers ...protoreflect.FieldNumber) protoreflect.Value {
	v := protoreflect.ValueOfMessage(m.ProtoReflect())
	for _, n := range numbers {
		v = v.Message().Get(v.Message().Descriptor().Fields().ByNumber(n))
	}
	return v
}

func decode[R any, P interface {
	*R
	proto.Message
}](t *testing.T, rows [][]byte) (records []P) {
	for _, body := range rows {
		r := P(new(R))
		must(t, proto.Unmarshal(body, r))
		records = append(records, r)
	}
	return records
}

// census describes each open operation, by its endpoint and its tag.
func census(t *testing.T, table bodies) map[string]string {
	messages := map[int64]record.Stage{}
	for _, m := range decode[record.Message](t, table("messages")) {
		messages[field(m, 1).Message().Interface().(*pb.SmsRecord).Id] = m.Stage
	}
	awaited := map[int64]bool{}
	for _, r := range decode[record.Receipt](t, table("receipts")) {
		parts := field(r, 2).List()
		for i := range parts.Len() {
			awaited[field(parts.Get(i).Message().Interface(), 1).Int()] = true
		}
	}
	unsettled := map[string]bool{}
	for _, p := range decode[record.Peer](t, table("peers")) {
		unsettled[field(p, 1).String()] = field(p, 9).Map().Len() > 0
	}
	found := map[string]string{}
	for _, op := range decode[record.Operation](t, table("operations")) {
		api := field(op, 1).Message().Interface().(*pb.Operation)
		if api.Done {
			continue
		}
		message := field(op, 9).Int()
		words := []string{rig.Outcome(api)}
		note := func(word string, applies bool) {
			if applies {
				words = append(words, word)
			}
		}
		note("behind an unsettled Write", unsettled[api.Number] && field(op, 3).Int() != 0 && message == 0)
		note("due for a host", field(op, 13).Bool())
		note("waiting for its turn", field(op, 17).Int() != 0)
		note("parked", field(op, 15).Bool())
		note("acknowledged", field(op, 11, 6).Bool())
		note("in Block1", field(op, 11, 8, 1).Uint() > 0)
		note("in Block2", field(op, 11, 9, 1).Uint() > 0)
		note("message "+strings.ToLower(strings.TrimPrefix(messages[message].String(), "STAGE_")), message != 0)
		note("report awaited", awaited[message])
		found[nameOf(api)] = strings.Join(words, ", ")
	}
	return found
}

// triggerTag stands in for the tag of a trigger, which has none.
const triggerTag = "trigger"

func nameOf(op *pb.Operation) string {
	if op.Spec.GetWake() != nil {
		return op.Endpoint + " " + triggerTag
	}
	return op.Endpoint + " " + op.Spec.Tag
}

// checkCensus checks that a store holds the open work that the cases claim, and no other.
func checkCensus(t *testing.T, folder string, table bodies) {
	want := map[string]string{
		leased + " " + stagedTag:   "leased",
		unleased + " " + stagedTag: "queued, due for a host",
		talker + " " + stagedTag:   "running, message done, report awaited",
	}
	// Later formats keep a job, which makes each operation when its turn comes.
	if strings.HasSuffix(folder, "-1") {
		want["fleet-2 "+triggerTag] = "queued, waiting for its turn"
		want["fleet-3 "+triggerTag] = "queued, waiting for its turn"
	}
	for _, c := range cases {
		want[c.endpoint+" "+stagedTag] = c.stored
		want[c.endpoint+" "+nextTag] = "queued"
		if c.name == "asleep" {
			want[c.endpoint+" "+triggerTag] = "running, message done, report awaited"
		}
	}
	// Under OSCORE an empty ACK proves nothing, and is ignored.
	want["acknowledged-oscore "+stagedTag] = "running, message done"
	compare(t, "at the crash", census(t, table), want)
	for _, body := range slices.Concat(table("keyrings"), table("associations")) {
		if body[0] != 1 {
			t.Fatal("a row of keys is not marked as encrypted")
		}
	}
}

func compare(t *testing.T, when string, got, want map[string]string) {
	t.Helper()
	all := maps.Clone(got)
	maps.Copy(all, want)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if got[name] != want[name] {
			t.Errorf("%s, %s is %q, want %q", when, name, got[name], want[name])
		}
	}
}
