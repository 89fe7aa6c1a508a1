//go:build unix

package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// certify writes NAME.pem and NAME.key: a self-signed certificate for 127.0.0.1.
func (u *user) certify(name string) {
	u.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		u.t.Fatal(err)
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	template.Subject.CommonName = name
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		u.t.Fatal(err)
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		u.t.Fatal(err)
	}
	u.write(name+".pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	u.write(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
}

// serveTCP starts a server on a free loopback port, and returns a user who dials it.
func (u *user) serveTCP(args ...string) (server *process, client *user, address string) {
	u.t.Helper()
	server = u.serve(append(args, "--bearer", "sim://", "--listen", "127.0.0.1:0")...)
	address = server.await(&server.stderr, `address=(\S+) `)[1]
	return server, u.with("LWM2M_SMS_SERVER=" + address), address
}

func TestTokensGuardEveryCallButHealth(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.write("tokens", "# operators\r\nfirst-s3cret\r\nsecond-s3cret\r\n")
	server, client, address := u.serveTCP("--token-file", "tokens", "--log-level", "debug")
	client.fails(1, "needs a bearer token", "status")
	lacks(t, client.fails(1, "token is wrong", "status", "--token", "first-s3cre"), "s3cre")
	client.run("status", "--token-file", "tokens")
	client.with("LWM2M_SMS_TOKEN=second-s3cret").run("events", "--no-follow")

	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	stream, err := pb.NewGatewayServiceClient(conn).Subscribe(t.Context(), &pb.SubscribeRequest{NoFollow: true})
	if err == nil {
		_, err = stream.Recv()
	}
	if plugin.ReasonOf(err) != pb.Reason_REASON_UNAUTHENTICATED {
		t.Errorf("a stream without a token gave %v", err)
	}
	health, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "lwm2msms.v1.GatewayService"})
	if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Errorf("health: %v, %v", health, err)
	}

	u.write("tokens", "second-s3cret\n")
	server.signal(syscall.SIGHUP)
	server.await(&server.stderr, "reloaded the configuration")
	client.fails(1, "token is wrong", "status", "--token", "first-s3cret")
	client.run("status", "--token", "second-s3cret")
	lacks(t, server.stderr.String(), "s3cre")
}

// This is how grpcurl learns the API.
func TestReflectionDescribesTheAPIToWhoeverHasAToken(t *testing.T) {
	t.Parallel()
	_, _, address := newUser(t).serveTCP("--token", "s3cret")
	conn, err := grpc.NewClient(address, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	const service = "lwm2msms.v1.GatewayService"
	describe := func(token string) (*reflection.ServerReflectionResponse, error) {
		stream, err := reflection.NewServerReflectionClient(conn).ServerReflectionInfo(metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+token))
		if err != nil {
			return nil, err
		}
		// Recv gives the cause of a failure.
		_ = stream.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service}})
		return stream.Recv()
	}
	if _, err := describe("wrong"); plugin.ReasonOf(err) != pb.Reason_REASON_UNAUTHENTICATED {
		t.Errorf("a wrong token gave %v", err)
	}
	response, err := describe("s3cret")
	if err != nil {
		t.Fatal(err)
	}
	set := &descriptorpb.FileDescriptorSet{}
	for _, encoded := range response.GetFileDescriptorResponse().GetFileDescriptorProto() {
		file := &descriptorpb.FileDescriptorProto{}
		if err := proto.Unmarshal(encoded, file); err != nil {
			t.Fatal(err)
		}
		set.File = append(set.File, file)
	}
	// It fails unless every import came too.
	files, err := protodesc.NewFiles(set)
	if err == nil {
		_, err = files.FindDescriptorByName(service + ".Submit")
	}
	if err != nil {
		t.Error(err)
	}
}

func TestTLSWithClientCertificates(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	for _, name := range []string{"server", "client", "other"} {
		u.certify(name)
	}
	server, client, _ := u.serveTCP("--tls-cert", "server.pem", "--tls-key", "server.key", "--tls-client-ca", "client.pem")
	good := []string{"status", "--server-ca", "server.pem", "--client-cert", "client.pem", "--client-key", "client.key"}
	contains(t, client.run(good...), "bearer sim")
	client.fails(1, "if the gateway uses TLS", "status")
	client.fails(1, "if the gateway uses TLS", "status", "--server-ca", "server.pem")
	client.fails(1, "if the gateway uses TLS", "status", "--server-ca", "server.pem", "--client-cert", "other.pem", "--client-key", "other.key")
	client.fails(1, "unknown authority", "status", "--server-ca", "other.pem", "--client-cert", "client.pem", "--client-key", "client.key")

	// The client trusts only the new certificate, so it gets through only once the server has it.
	u.certify("server")
	client.fails(1, "unknown authority", good...)
	server.signal(syscall.SIGHUP)
	server.await(&server.stderr, "reloaded the configuration")
	client.run(good...)
}

func TestGoHostDialsWithAClientCertificate(t *testing.T) {
	t.Parallel()
	u, pairs := newUser(t), map[string][]tls.Certificate{}
	for _, name := range []string{"server", "client", "other"} {
		u.certify(name)
		pair, err := tls.LoadX509KeyPair(filepath.Join(u.home, name+".pem"), filepath.Join(u.home, name+".key"))
		if err != nil {
			t.Fatal(err)
		}
		pairs[name] = []tls.Certificate{pair}
	}
	_, _, address := u.serveTCP("--tls-cert", "server.pem", "--tls-key", "server.key", "--tls-client-ca", "client.pem")
	roots := x509.NewCertPool()
	roots.AddCert(pairs["server"][0].Leaf)
	for name, admitted := range map[string]bool{"client": true, "other": false, "none": false} {
		client, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: address, TLS: &tls.Config{RootCAs: roots, Certificates: pairs[name]}})
		if (err == nil) != admitted {
			t.Errorf("the certificate %q gave %v", name, err)
		}
		if err == nil {
			client.Close()
		}
	}
}

// "config check" applies the rule that serve applies, and opens no socket.
func TestBeyondLoopbackNeedsTLSAndAuthentication(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.certify("server")
	const tls, token = "tls_cert: server.pem\ntls_key: server.key\n", "token: abc\n"
	for _, text := range []string{`listen: ":7583"`, "listen: 0.0.0.0:7583\n" + token, "listen: '[::]:7583'\n" + tls, "listen: gateway.example:7583"} {
		u.fails(1, "line 1: listen: .* is beyond loopback", "config", "check", u.write("c.yaml", text))
	}
	for _, text := range []string{"listen: 0.0.0.0:7583\n" + tls + token, "listen: 0.0.0.0:7583\n" + tls + "tls_client_ca: server.pem", "listen: [localhost:7583, '[::1]:7583']"} {
		u.run("config", "check", u.write("c.yaml", text))
	}
}
