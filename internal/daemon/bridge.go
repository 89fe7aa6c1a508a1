package daemon

import (
	"context"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/lwm2msms/lwm2m-sms/internal/host/bridge"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// serveBridge runs the bridge as a host of the API, over a pipe in memory.
func (d *daemon) serveBridge(c bridge.Config) {
	pipe, s := bufconn.Listen(1<<20), d.newGRPCServer()
	pb.RegisterGatewayServiceServer(s, d.engine)
	d.start(func() error { return s.Serve(pipe) }, func() { stopGRPC(s) })
	d.startUntilStopped(func(ctx context.Context) error {
		conn, err := grpc.NewClient("passthrough:///bridge",
			grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return pipe.DialContext(ctx) }),
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)))
		if err != nil {
			return err
		}
		defer conn.Close()
		c.Ports, c.Log = d.engine, d.log
		return d.config.Fault("bridge", bridge.Run(ctx, pb.NewGatewayServiceClient(conn), c))
	})
}
