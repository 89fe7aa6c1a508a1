package cli

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// oldBatch is a gateway whose only work is the batch "night" of store format 1. That has ended at the second look.
type oldBatch struct {
	pb.UnimplementedGatewayServiceServer
	looks atomic.Int64
}

func (*oldBatch) GetStatus(context.Context, *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	return &pb.GetStatusResponse{}, nil
}

func (*oldBatch) GetOperation(context.Context, *pb.GetOperationRequest) (*pb.GetOperationResponse, error) {
	return nil, refusal.NotFound("there is no operation")
}

func (*oldBatch) GetJob(context.Context, *pb.GetJobRequest) (*pb.GetJobResponse, error) {
	return nil, refusal.NotFound("there is no job")
}

func (b *oldBatch) GetBatch(_ context.Context, req *pb.GetBatchRequest) (*pb.GetBatchResponse, error) {
	switch {
	case req.Batch != "night":
		return nil, refusal.NotFound("there is no batch")
	case b.looks.Add(1) == 1:
		return &pb.GetBatchResponse{Queued: 1, Succeeded: 2}, nil
	}
	return &pb.GetBatchResponse{Succeeded: 2, Failed: 1}, nil
}

func TestQueueWaitOnAServerWithAnOldBatch(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer(grpc.MaxRecvMsgSize(100))
	pb.RegisterGatewayServiceServer(server, &oldBatch{})
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	for name, want := range map[string]string{
		"night":                  "2 of 3 triggers succeeded\nlwm2m-sms: 1 trigger failed",
		"nihgt":                  "there is no job",
		strings.Repeat("n", 200): "raise the gateway's grpc_max_message",
	} {
		status, stdout, stderr := run("", "queue", "wait", name, "--server", fmt.Sprint(listener.Addr()))
		if status != exitFailure || !strings.Contains(stdout+stderr, want) {
			t.Errorf("status %d, output %q, error %q; want %q", status, stdout, stderr, want)
		}
	}
}
