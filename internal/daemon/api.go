package daemon

import (
	"net"
	"runtime"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func (d *daemon) newGRPCServer(options ...grpc.ServerOption) *grpc.Server {
	limits := requestLimits{messageLimit(d.config.GRPCMaxMessage), d.engine.PutEncodedDevices}
	return grpc.NewServer(slices.Concat(options, limits.serverOptions(), []grpc.ServerOption{
		// Workers keep the stacks that they have grown. A call spends most of its
		// time waiting for a commit, so there are many more of them than cores.
		grpc.NumStreamWorkers(uint32(max(64, 8*runtime.GOMAXPROCS(0)))),
		// Fixed windows spare each small call the ping that estimates bandwidth.
		grpc.InitialWindowSize(1 << 20),
		grpc.InitialConnWindowSize(4 << 20),
		// The leases and ports of a host that has vanished must come back, and a
		// host that waits hours for an SMS may ping to keep its connection.
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: time.Minute, Timeout: 30 * time.Second}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	})...)
}

// serveAPI serves the API on l, under the access rules.
func (d *daemon) serveAPI(l net.Listener) {
	options := d.access.serverOptions()
	secure := d.access.tlsConfig("h2")
	if l.Addr().Network() == "unix" {
		secure = nil // its file mode admits only this user
	}
	if secure != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(secure)))
	}
	s := d.newGRPCServer(options...)
	pb.RegisterGatewayServiceServer(s, d.engine)
	grpc_health_v1.RegisterHealthServer(s, d.health)
	reflection.Register(s)
	d.log.Info("listening", "address", addressOf(l), "tls", secure != nil)
	d.start(func() error { return s.Serve(l) }, func() { stopGRPC(s) })
}

// stopGRPC lets replies that are on their way get out, then breaks off what is
// left, and returns when all handlers have.
func stopGRPC(s *grpc.Server) {
	limit := time.AfterFunc(250*time.Millisecond, s.Stop)
	defer limit.Stop()
	s.GracefulStop()
}
