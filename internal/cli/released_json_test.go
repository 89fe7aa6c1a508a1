package cli

import (
	"encoding/json"
	"net"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inspect"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/released"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func TestReleasedJSONFieldsHold(t *testing.T) {
	server := startFullServer(t)
	released.Compare(t, "json", func(f *released.Facts) {
		add := func(subject string, args ...string) {
			_, stdout, stderr := run("endpoint,number\nmeter-1,+15105550101\n", args...)
			if stdout == "" {
				t.Errorf("%s printed nothing: %s", subject, stderr)
			}
			for line := range strings.Lines(stdout) {
				var value any
				if err := json.Unmarshal([]byte(line), &value); err != nil {
					t.Fatalf("%s: %v", subject, err)
				}
				addJSON(f, subject+": ", value)
			}
		}
		for _, command := range []string{
			"status", "events --no-follow", "devices list", "devices show meter-1", "queue list", "observations list",
			"get coap+sms://+15105550101/3 --no-wait", "wake --all --no-wait", "wake --all",
			"get --all /3", "get --all /3 --no-wait", "get --all /3 --dry-run", "devices set meter-1 --hold",
			"jobs list", "jobs show a", "jobs show a --results", "jobs wait a", "jobs retry a --no-wait",
			"usage list", "usage list --by bearer", "usage list --by device", "usage list --by label:a", "usage lifetime meter-1",
		} {
			server.samples.Store(1) // the first call raises it
			for server.sample.Store(0); server.sample.Load() < server.samples.Load(); server.sample.Add(1) {
				add(command, append(strings.Fields(command), "--json", "--server", server.address)...)
			}
		}
		add("encode", "encode", "sms://+15105550101", "--text", "a", "--json")
		add("devices import --dry-run", "devices", "import", "--dry-run", "-")
		// No one input brings out every field of these two.
		addJSONType(f, "decode: ", reflect.TypeFor[inspect.PDU]())
		addJSONType(f, "version: ", reflect.TypeFor[build]())
	})
}

func TestReleasedCSVColumnsHold(t *testing.T) {
	server := startFullServer(t)
	released.Compare(t, "csv", func(f *released.Facts) {
		for _, command := range []string{
			"jobs show a", "get --all /3 --dry-run", "usage list", "usage list --by bearer", "usage list --by device", "usage list --by label:a",
		} {
			_, stdout, stderr := run("", append(strings.Fields(command), "--csv", "--server", server.address)...)
			header, _, found := strings.Cut(stdout, "\n")
			if !found {
				t.Fatalf("%s printed no header: %s", command, stderr)
			}
			for i, heading := range strings.Split(strings.TrimSpace(header), ",") {
				f.Addf("%s: column %d is %s", command, i+1, heading)
			}
		}
	})
}

// addJSON adds the path and the type of each value.
func addJSON(f *released.Facts, at string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			addJSON(f, at+"."+key, inner)
		}
	case []any:
		for _, item := range value {
			addJSON(f, at+"[]", item)
		}
	case string:
		f.Addf("%s is a string", at)
		// Scripts choose by these two, which no enum of the API spells.
		if strings.HasSuffix(at, " .type") || strings.HasSuffix(at, " .action") {
			f.Addf("%s may be %q", at, value)
		}
	case float64:
		f.Addf("%s is a number", at)
	case bool:
		f.Addf("%s is a boolean", at)
	}
}

func addJSONType(f *released.Facts, at string, t reflect.Type) {
	switch {
	case t.Kind() == reflect.Pointer:
		addJSONType(f, at, t.Elem())
	case t.Kind() == reflect.Slice:
		addJSONType(f, at+"[]", t.Elem())
	case t.Kind() == reflect.Struct && !t.Implements(reflect.TypeFor[json.Marshaler]()):
		for field := range t.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				addJSONType(f, at+"."+name, field.Type)
			}
		}
	default:
		var value any
		text, _ := json.Marshal(reflect.Zero(t).Interface()) // a fault adds nothing, which fails the comparison
		_ = json.Unmarshal(text, &value)
		f.Addf("%s is a %s", at, map[reflect.Kind]string{reflect.String: "string", reflect.Float64: "number", reflect.Bool: "boolean"}[reflect.ValueOf(value).Kind()])
	}
}

// fullServer answers every call with a response in which every field is set.
type fullServer struct {
	address string
	// samples is the most that a call has had to choose from, and sample is the index of the one to give.
	samples, sample atomic.Int64
}

func startFullServer(t *testing.T) *fullServer {
	dir, err := os.MkdirTemp("", "") // t.TempDir may be too long for a socket's path
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	listener, err := net.Listen("unix", filepath.Join(dir, "api"))
	if err != nil {
		t.Fatal(err)
	}
	s := &fullServer{address: "unix://" + listener.Addr().String()}
	methods := pb.File_lwm2msms_v1_gateway_proto.Services().ByName("GatewayService").Methods()
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		name, _ := grpc.MethodFromServerStream(stream)
		method := methods.ByName(protoreflect.Name(path.Base(name)))
		if err := stream.RecvMsg(dynamicpb.NewMessage(method.Input())); err != nil {
			return err
		}
		all := fullMessages(method.Output())
		s.samples.Store(max(s.samples.Load(), int64(len(all))))
		return stream.SendMsg(all[int(s.sample.Load())%len(all)])
	}))
	go func() { _ = server.Serve(listener) }() // it returns once it is stopped
	t.Cleanup(server.Stop)
	return s
}

// fullMessages returns messages that between them set every field at every depth.
// It takes several, since a oneof holds one field at a time.
func fullMessages(d protoreflect.MessageDescriptor) []*dynamicpb.Message {
	type setting struct {
		field protoreflect.FieldDescriptor
		value protoreflect.Value
	}
	slots := map[protoreflect.Descriptor][]setting{} // by field or oneof
	count := 1
	for i := range d.Fields().Len() {
		field := d.Fields().Get(i)
		var slot protoreflect.Descriptor = field
		if oneof := field.ContainingOneof(); oneof != nil {
			slot = oneof
		}
		for _, value := range sampleValues(field) {
			slots[slot] = append(slots[slot], setting{field, value})
		}
		count = max(count, len(slots[slot]))
	}
	all := make([]*dynamicpb.Message, count)
	for i := range all {
		all[i] = dynamicpb.NewMessage(d)
		for _, settings := range slots {
			switch s := settings[i%len(settings)]; {
			case s.field.IsList():
				all[i].Mutable(s.field).List().Append(s.value)
			case s.field.IsMap():
				all[i].Mutable(s.field).Map().Set(sampleValues(s.field.MapKey())[0].MapKey(), s.value)
			default:
				all[i].Set(s.field, s.value)
			}
		}
	}
	return all
}

func sampleValues(field protoreflect.FieldDescriptor) (values []protoreflect.Value) {
	switch field.FullName() {
	case "lwm2msms.v1.GetBatchResponse.queued", "lwm2msms.v1.GetBatchResponse.running":
		return nil // the command would wait for these to fall to zero
	}
	switch {
	case field.Name() == "next_page_token":
		return nil
	case field.IsMap():
		return sampleValues(field.MapValue())
	case field.Kind() == protoreflect.MessageKind:
		for _, m := range fullMessages(field.Message()) {
			values = append(values, protoreflect.ValueOfMessage(m))
		}
		return values
	case field.Kind() == protoreflect.EnumKind:
		return []protoreflect.Value{protoreflect.ValueOfEnum(1)}
	}
	samples := map[protoreflect.Kind]any{
		protoreflect.BoolKind: true, protoreflect.StringKind: "a", protoreflect.BytesKind: []byte("a"),
		protoreflect.Int32Kind: int32(1), protoreflect.Sint32Kind: int32(1), protoreflect.Int64Kind: int64(1), protoreflect.Sint64Kind: int64(1),
		protoreflect.Uint32Kind: uint32(1), protoreflect.Uint64Kind: uint64(1),
		protoreflect.FloatKind: float32(1), protoreflect.DoubleKind: 1.0,
	}
	if sample, ok := samples[field.Kind()]; ok {
		values = append(values, protoreflect.ValueOf(sample))
	}
	return values
}
