package main

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// startCapped starts the program with 512 MiB of memory. The test binary cannot stand in: the race detector maps far more.
func (u *user) startCapped(args ...string) *process {
	return u.spawn(exec.Command("sh", append([]string{"-c", `ulimit -d 524288 && exec "$0" "$@"`, testenv.Binary(u.t)}, args...)...))
}

// repeated returns an encoded message many times over, which joins its lists.
func repeated(t *testing.T, m proto.Message, times int) []byte {
	t.Helper()
	data, err := proto.Marshal(m)
	if err != nil {
		t.Fatal(err)
	}
	return slices.Repeat(data, times)
}

// inField returns encoded bytes as a field of a message.
func inField(number protowire.Number, data []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, number, protowire.BytesType), data)
}

func TestHugeRequestsAreRefusedUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server := u.startCapped("serve", "--bearer", "sim://", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--http-api", "--token-file", u.write("tokens", httpTokens))
	conn := dialPlain(t, server.await(&server.stderr, `msg=listening address=(\S+) `)[1])
	call := func(method string, request []byte) string {
		raw := &emptypb.Empty{}
		raw.ProtoReflect().SetUnknown(request)
		err := conn.Invoke(bearing(t, "all-s3cret"), "/lwm2msms.v1.GatewayService/"+method, raw, &emptypb.Empty{})
		return fmt.Sprint(status.Code(err), ": ", status.Convert(err).Message())
	}
	read := &pb.OperationSpec{Target: &pb.OperationSpec_Endpoint{Endpoint: "m"}, Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0/9"}}}
	contains(t, call("SubmitBatch", repeated(t, &pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{read}}, 1_000_000)), "InvalidArgument", "1000000 items", "grpc_max_message")
	contains(t, call("Submit", inField(1, inField(7, make([]byte, testenv.Scale(33, 200)<<20)))), "ResourceExhausted", "vs. 33554432")
	contains(t, call("Submit", inField(1, inField(7, make([]byte, 5<<20)))), "InvalidArgument", "an eighth of grpc_max_message")
	options := repeated(t, &pb.CoapMessage{Options: []*pb.CoapOption{{}}}, 1_000_000)
	contains(t, call("Respond", inField(2, options)), "InvalidArgument", "an eighth of grpc_max_message")
	contains(t, call("PutDevices", repeated(t, &pb.PutDevicesRequest{Devices: []*pb.Device{{}}}, 2_000_000)), "the endpoint name is missing")
	if got := call("GetDevice", inField(1, make([]byte, 1<<20))); len(got) > 2000 || !strings.HasPrefix(got, "NotFound") {
		t.Errorf("a long name gave %d bytes: %.100s", len(got), got)
	}

	// Every list of every call, also of one that is added later, is bounded.
	methods := pb.File_lwm2msms_v1_gateway_proto.Services().Get(0).Methods()
	for i := range methods.Len() {
		fields := methods.Get(i).Input().Fields()
		for j := range fields.Len() {
			if name, field := string(methods.Get(i).Name()), fields.Get(j); field.IsList() && field.Message() != nil && name != "PutDevices" {
				contains(t, call(name, slices.Repeat(inField(field.Number(), nil), 1_000_000)), "grpc_max_message")
			}
		}
	}

	// A PutDevices that is too large to decode at once is still taken, with its options.
	size := testenv.Scale(8000, 300_000)
	var fleet []byte
	for i := range size {
		fleet = append(fleet, repeated(t, &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: fmt.Sprint("k", i), Number: fmt.Sprint("+", 999100000000+i)}}}, 1)...)
	}
	last := repeated(t, &pb.GetDeviceRequest{Device: fmt.Sprint("k", size-1)}, 1)
	contains(t, call("PutDevices", slices.Concat(fleet, repeated(t, &pb.PutDevicesRequest{ValidateOnly: true}, 1))), "OK")
	contains(t, call("GetDevice", last), "NotFound")
	contains(t, call("PutDevices", fleet)+call("GetDevice", last), "OK: OK")

	// The largest requests that pass the limits are served too.
	bulk := testenv.Scale(3, 31)
	write := &pb.OperationSpec{Target: &pb.OperationSpec_Endpoint{Endpoint: "udp"}, Action: &pb.OperationSpec_Request{
		Request: &pb.CoapMessage{Code: pb.Code_CODE_PUT, Path: "/5/0/0", Payload: make([]byte, 1<<20)},
	}}
	contains(t, call("PutDevices", repeated(t, &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "udp"}}}, 1)), "OK")
	contains(t, call("SubmitBatch", repeated(t, &pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{write}}, bulk)), "OK")
	contains(t, call("WakeFleet", repeated(t, &pb.WakeFleetRequest{Endpoints: []string{"urn:imei:000000000000000"}}, bulk*33_000)), "NotFound")
	large := &pb.ImportDevicesRequest{Step: pb.ImportStep_IMPORT_STEP_CHECK}
	for i := range bulk * 17 {
		d := &pb.Device{Endpoint: fmt.Sprint("large", i)}
		d.ProtoReflect().SetUnknown(inField(1000, make([]byte, 60<<10)))
		large.Devices = append(large.Devices, &pb.ImportedDevice{Device: d})
	}
	contains(t, call("ImportDevices", repeated(t, large, 1)), "OK")

	web := caller{t, server, server.await(&server.stderr, `url=(http\S+)\n`)[1], "all-s3cret", &http.Client{Timeout: patience}}
	contains(t, web.refused(http.StatusRequestEntityTooLarge, "TOO_LARGE", "POST /v1/devices", `{"devices":[`+strings.Repeat("{},", 1_300_000)+`{}]}`), "http_max_body")
	web.refused(http.StatusBadRequest, "INVALID_ARGUMENT", "POST /v1/devices", `{"devices":[`+strings.Repeat("{},", testenv.Scale(20_000, 209_000))+`{}]}`)
	web.refused(http.StatusNotFound, "NOT_FOUND", "POST /v1/operations", `{"endpoint":"nobody","request":{"code":"CODE_PUT","text":"\"`+strings.Repeat("{", 400_000)+`"}}`)
}

func TestHugeFileIsRefusedByItsSize(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	file := u.write("huge.csv", "endpoint,number\n")
	if err := os.Truncate(file, 2<<30); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{
		{"devices", "import", file}, {"put", "-d", "meter", "/5/0/0", "--file", file}, {"config", "check", file}, {"status", "--token-file", file},
	} {
		p := u.startCapped(args...)
		if p.wait() == 0 || !regexp.MustCompile(`(larger than|over) \d+ [MG]iB`).MatchString(p.stderr.String()) {
			t.Errorf("%q:\n%.500s", args, &p.stderr)
		}
	}
}
