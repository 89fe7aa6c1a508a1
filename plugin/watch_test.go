package plugin

import (
	"context"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
)

func TestConnectionThatIsNotYetReadyHasNotEnded(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	conn, err := grpc.NewClient("passthrough:///"+listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{MinConnectTimeout: time.Hour}))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	conn.Connect()
	conn.WaitForStateChange(t.Context(), connectivity.Idle)
	endsSoon := func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		return awaitEnd(ctx, conn)
	}
	if endsSoon() {
		t.Errorf("it has ended while it is %v", conn.GetState())
	}

	server := grpc.NewServer()
	go func() { _ = server.Serve(listener) }()
	conn.WaitForStateChange(t.Context(), connectivity.Connecting)
	if endsSoon() {
		t.Errorf("it has ended while it is %v", conn.GetState())
	}
	server.Stop()
	if !awaitEnd(t.Context(), conn) {
		t.Error("it has outlived its server")
	}
}
