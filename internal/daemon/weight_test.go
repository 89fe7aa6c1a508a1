package daemon

import (
	"cmp"
	"runtime"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func denseRequests() []proto.Message {
	request := &pb.OperationSpec_Request{Request: &pb.CoapMessage{Path: "/3", Options: []*pb.CoapOption{{}, {}}}}
	return []proto.Message{
		&pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{{}}},
		&pb.SubmitBatchRequest{Specs: []*pb.OperationSpec{{Action: request}}},
		&pb.PutDevicesRequest{Devices: []*pb.Device{{Encodings: make([]pb.Encoding, 9), Labels: map[string]string{"a": ""}}}},
		&pb.WakeFleetRequest{Endpoints: []string{""}},
		&pb.DecodeSmsRequest{Pdus: [][]byte{{}}},
	}
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestWeightIsNearWhatDecodingTakes(t *testing.T) {
	for _, m := range denseRequests() {
		one, err := proto.Marshal(m)
		if err != nil {
			t.Fatal(err)
		}
		data := slices.Repeat(one, 50_000)
		w, err := weighRequest(m.ProtoReflect().Descriptor(), data)
		before := liveHeap()
		if err := cmp.Or(err, proto.Unmarshal(data, m)); err != nil {
			t.Fatal(err)
		}
		if took, estimate := liveHeap()-before, w.overhead+len(data); took > 2*estimate || estimate > 4*took || w.items != 50_000 {
			t.Errorf("%d items of %T took %d bytes, and were estimated at %d", w.items, m, took, estimate)
		}
		runtime.KeepAlive(m)
		runtime.KeepAlive(data)
	}
}

func FuzzWeighRequest(f *testing.F) {
	for _, m := range denseRequests() {
		data, _ := proto.Marshal(m) // these are valid
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		batch := &pb.SubmitBatchRequest{}
		w, err := weighRequest(batch.ProtoReflect().Descriptor(), data)
		if proto.Unmarshal(data, batch) == nil && (err != nil || w.items < len(batch.Specs)) {
			t.Fatalf("%d operations were weighed as %+v, %v", len(batch.Specs), w, err)
		}
	})
}
