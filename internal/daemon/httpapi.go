package daemon

import (
	"context"
	"errors"
	"net"
	"net/http"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/httpapi"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/web"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// permitHTTPAPI refuses the HTTP API to callers that prove nothing. Even on
// loopback, any web page could otherwise send SMS through the operator's browser.
func (a *access) permitHTTPAPI(address string) error {
	if address == "" {
		return errors.New("needs an address; add --http 127.0.0.1:7584")
	}
	network, _, _ := SplitAddress(address) // permit reports a wrong address
	on := a.rules.Load().kinds()
	switch {
	case on.tokens:
		return nil
	case !on.certificates:
		return errors.New("needs bearer tokens (--token-file) or client certificates (--tls-client-ca), even on loopback")
	case network == "unix":
		return errors.New("needs bearer tokens (--token-file) on a Unix socket, which has no TLS")
	}
	return nil
}

// dialSelf connects the HTTP API and the pages' actions to the engine, through
// a gRPC server in memory that has the access rules of every other.
func (d *daemon) dialSelf() (*grpc.ClientConn, error) {
	l := bufconn.Listen(256 << 10)
	conn, err := grpc.NewClient("passthrough:///gateway",
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return l.DialContext(ctx) }),
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessage)))
	if err != nil {
		return nil, err
	}
	s := d.newGRPCServer(d.access.serverOptions()...)
	pb.RegisterGatewayServiceServer(s, d.engine)
	d.start(func() error { return s.Serve(l) }, func() {
		stopGRPC(s)
		conn.Close()
	})
	return conn, nil
}

// withHTTPAPI returns the HTTP API, and beside it the pages with their actions.
func (d *daemon) withHTTPAPI(access web.Access) http.Handler {
	conn, err := d.dialSelf()
	if err != nil {
		d.end(ending{why: "the HTTP API failed", err: err})
		return http.NotFoundHandler()
	}
	access.Actions = &web.Actions{Client: pb.NewGatewayServiceClient(conn), Allowed: func(header string) bool {
		_, err := d.access.identify(header, methodScopes[pb.GatewayService_Submit_FullMethodName])
		return err == nil
	}}
	return httpapi.Handler(httpapi.Config{
		Gateway: conn, MaxBody: d.config.HTTPMaxBody, ReadTimeout: d.config.HTTPReadTimeout,
		Authenticate: func(r *http.Request) error {
			_, err := d.access.admit(r.Context(), "", r.Header.Get("Authorization"))
			return err
		},
	}, web.Handler(d.engine, d.watchers.metrics, access))
}
