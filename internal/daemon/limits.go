package daemon

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// maxMessage has room for a million devices with keys in one PutDevices.
	maxMessage = 256 << 20
	// smallRequest is the size up to which a request is decoded unseen. Two
	// bytes can become an empty message of a few hundred.
	smallRequest = 16 << 10
	// itemShare says what part of the limit one item may take. A handler copies
	// and quotes an item several times.
	itemShare = 8
	// manyDevices is the memory from which a PutDevices is decoded a device at a time.
	manyDevices = 4 << 20
)

// HeedMemoryLimit makes the garbage collector work harder before the process
// reaches its limit on data (ulimit -d), of which Go knows nothing.
func HeedMemoryLimit() {
	if limit := dataLimit(); limit > 0 && os.Getenv("GOMEMLIMIT") == "" {
		// Stacks, SQLite's cache and the gaps in the heap count against the limit too.
		debug.SetMemoryLimit(limit / 3)
	}
}

// requestLimits keeps a request from taking more memory than grpc_max_message allows.
type requestLimits struct {
	limit int
	// putDevices takes a PutDevicesRequest that is too large to decode at once.
	putDevices func(context.Context, []byte) (*pb.PutDevicesResponse, error)
}

// messageLimit returns what the setting grpc_max_message comes to.
func messageLimit(setting int) int {
	switch memory := dataLimit(); {
	case setting > 0:
		return setting
	case memory > 0:
		// While it is decoded, a request is in memory three times, beside its lists as they grow.
		return int(min(maxMessage, memory/16))
	}
	return maxMessage
}

func (l requestLimits) serverOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(l.limit),
		grpc.ForceServerCodecV2(deferringCodec{encoding.GetCodecV2("proto")}),
		grpc.ChainUnaryInterceptor(l.intercept),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			return handle(service, limitedStream{stream, l})
		}),
	}
}

// deferringCodec leaves a large request undecoded, as its message's unknown fields.
// An interceptor decodes it, since gRPC reports every error of a codec as INTERNAL.
type deferringCodec struct{ encoding.CodecV2 }

func (c deferringCodec) Unmarshal(data mem.BufferSlice, into any) error {
	m, ok := into.(proto.Message)
	if !ok || data.Len() <= smallRequest {
		return c.CodecV2.Unmarshal(data, into)
	}
	m.ProtoReflect().SetUnknown(data.Materialize())
	return nil
}

// takeDeferred returns the bytes that deferringCodec has left in a request, or nil.
func takeDeferred(request any) (proto.Message, []byte) {
	m, ok := request.(proto.Message)
	if !ok || len(m.ProtoReflect().GetUnknown()) <= smallRequest {
		return nil, nil
	}
	data := m.ProtoReflect().GetUnknown()
	m.ProtoReflect().SetUnknown(nil)
	return m, data
}

func (l requestLimits) intercept(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	m, data := takeDeferred(request)
	if data == nil {
		return handle(ctx, request)
	}
	w, err := l.weigh(m, data)
	if err != nil {
		return nil, err
	}
	if _, ok := m.(*pb.PutDevicesRequest); ok && len(data)+w.overhead > manyDevices {
		return l.putDevices(ctx, data)
	}
	if err := l.decode(m, data, w); err != nil {
		return nil, err
	}
	return handle(ctx, request)
}

type limitedStream struct {
	grpc.ServerStream
	limits requestLimits
}

func (s limitedStream) RecvMsg(into any) error {
	if err := s.ServerStream.RecvMsg(into); err != nil {
		return err
	}
	m, data := takeDeferred(into)
	if data == nil {
		return nil
	}
	w, err := s.limits.weigh(m, data)
	if err != nil {
		return err
	}
	return s.limits.decode(m, data, w)
}

// weigh refuses a request that has too large an item.
func (l requestLimits) weigh(m proto.Message, data []byte) (requestWeight, error) {
	w, err := weighRequest(m.ProtoReflect().Descriptor(), data)
	if err != nil {
		return w, undecodable(err)
	}
	if w.heaviest.bytes <= l.limit/itemShare {
		return w, nil
	}
	what := "the request"
	if w.heaviest.list != "" {
		what = fmt.Sprintf("%s[%d]", w.heaviest.list, w.heaviest.index)
	}
	err = refusal.New(pb.Reason_REASON_TOO_LARGE, "%s would take %d bytes of memory; the most is %d, an eighth of grpc_max_message",
		what, w.heaviest.bytes, l.limit/itemShare)
	if w.heaviest.list != "" {
		err = refusal.AtIndex(err, w.heaviest.index)
	}
	return w, err
}

func (l requestLimits) decode(m proto.Message, data []byte, w requestWeight) error {
	if w.overhead > l.limit {
		return refusal.New(pb.Reason_REASON_TOO_LARGE, "the request's %d items would take %d bytes of memory, and grpc_max_message is %d; send fewer at a time",
			w.items, w.overhead, l.limit)
	}
	if err := proto.Unmarshal(data, m); err != nil {
		return undecodable(err)
	}
	return nil
}

func undecodable(err error) error { return refusal.Invalid("the request cannot be decoded: %v", err) }
