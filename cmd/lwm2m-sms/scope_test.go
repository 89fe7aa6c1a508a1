//go:build unix

package main

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"syscall"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const scopedTokens = "r-s3cret name=grafana scope=read\nw-s3cret name=emqx scope=wake\na-s3cret name=operator\n"

func bearing(t *testing.T, token string) context.Context {
	return metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+token)
}

func dialPlain(t *testing.T, address string) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestEveryRPCAndPageObeysEveryScope(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server, _, address := u.serveTCP("--token-file", u.write("tokens", scopedTokens), "--http", "127.0.0.1:0")
	conn := dialPlain(t, address)
	service := pb.File_lwm2msms_v1_gateway_proto.Services().Get(0)
	for token, allowed := range map[string]string{
		"r-s3cret": `^(Get.*|List[A-Z].*|Wait.*|PlanJob|Subscribe|EncodeValue|EncodeSms|DecodeSms)$`, "w-s3cret": `^(WakeDevice|ReportHeard)$`, "a-s3cret": `.`,
	} {
		for i := range service.Methods().Len() {
			name := string(service.Methods().Get(i).Name())
			stream, err := conn.NewStream(bearing(t, token), &grpc.StreamDesc{ClientStreams: true}, fmt.Sprintf("/%s/%s", service.FullName(), name))
			if err != nil {
				t.Fatal(err)
			}
			// A call that is admitted fails for want of a request, and so changes nothing.
			_ = stream.CloseSend()
			err = stream.RecvMsg(&emptypb.Empty{})
			forbidden := status.Code(err) == codes.PermissionDenied && plugin.ReasonOf(err) == pb.Reason_REASON_SCOPE_FORBIDDEN
			if forbidden == regexp.MustCompile(allowed).MatchString(name) || status.Code(err) == codes.Unauthenticated {
				t.Errorf("%s with %s gave %v", name, token, err)
			}
		}
	}
	url := server.await(&server.stderr, `url=(\S+)\n`)[1]
	for token, want := range map[string]string{"r-s3cret": "200 OK", "w-s3cret": "403 Forbidden", "a-s3cret": "200 OK"} {
		for _, path := range []string{"/", "/metrics", "/devices"} {
			contains(t, fetch(t, nil, url+path, func(r *http.Request) { r.SetBasicAuth("", token) }), want)
		}
	}
}

func TestTokenIsNamedInItsOperationsAndLosesItsCalls(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	server, client, address := u.serveTCP("--token-file", u.write("tokens", scopedTokens), "--log-level", "debug")
	api := pb.NewGatewayServiceClient(dialPlain(t, address))
	_, err := api.PutDevices(bearing(t, "a-s3cret"), &pb.PutDevicesRequest{Devices: []*pb.Device{{Endpoint: "meter", Number: "+15105550177", Binding: "UQ"}}})
	if err != nil {
		t.Fatal(err)
	}
	waker, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: address, Token: "w-s3cret"})
	if err != nil {
		t.Fatal(err)
	}
	defer waker.Close()
	if _, err := waker.WakeDevice(t.Context(), &pb.WakeDeviceRequest{Endpoint: "meter"}); err != nil {
		t.Fatal(err)
	}
	reader := client.with("LWM2M_SMS_TOKEN=r-s3cret name=grafana scope=read")
	contains(t, reader.run("queue", "list", "--all"), "(token emqx)")
	contains(t, reader.run("queue", "list", "--all", "--json"), `"token_name":"emqx"`)
	contains(t, reader.run("devices", "show", "meter"), "queued with the token emqx")
	reader.fails(1, `"grafana" has the scope read, and this call needs all`, "wake", "meter")

	// A Read for the sleeping device stays open. The server admits a connection's calls in order,
	// so the wait is under way once the listener has its first response.
	queued, err := api.Submit(bearing(t, "a-s3cret"), &pb.SubmitRequest{Spec: &pb.OperationSpec{
		Target: &pb.OperationSpec_Endpoint{Endpoint: "meter"}, Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3"}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	conn := dialPlain(t, address)
	wait, err := conn.NewStream(bearing(t, "r-s3cret"), &grpc.StreamDesc{}, pb.GatewayService_WaitOperation_FullMethodName)
	if err == nil {
		err = wait.SendMsg(&pb.WaitOperationRequest{Id: queued.Operation.Id})
	}
	if err != nil {
		t.Fatal(err)
	}
	listener, err := pb.NewGatewayServiceClient(conn).Listen(bearing(t, "a-s3cret"), &pb.ListenRequest{Address: "sms://:5000"})
	if err == nil {
		_, err = listener.Recv()
	}
	if err != nil {
		t.Fatal(err)
	}
	u.write("tokens", "a-s3cret name=operator scope=read\n")
	server.signal(syscall.SIGHUP)
	if err := wait.RecvMsg(&pb.WaitOperationResponse{}); plugin.ReasonOf(err) != pb.Reason_REASON_UNAUTHENTICATED {
		t.Errorf("the wait of a removed token ended with %v", err)
	}
	if _, err := listener.Recv(); plugin.ReasonOf(err) != pb.Reason_REASON_SCOPE_FORBIDDEN {
		t.Errorf("the stream of a narrowed token ended with %v", err)
	}
	lacks(t, server.stderr.String(), "s3cret")
}
