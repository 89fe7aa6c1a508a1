package cli

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/config"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// restartWait is how long a waiting command goes on without its server.
	restartWait = 30 * time.Second
	retryPause  = 50 * time.Millisecond
)

// clientFlags say how to reach the server.
type clientFlags struct {
	Server         string        `group:"Server" env:"LWM2M_SMS_SERVER" placeholder:"ADDR" help:"The gateway's address: HOST:PORT or unix://PATH. The default is the socket that serve opens for this user."`
	ConnectTimeout time.Duration `group:"Server" env:"LWM2M_SMS_CONNECT_TIMEOUT" placeholder:"DURATION" zero:"" default:"5s" help:"How long to wait for a gateway that has not started yet. The default is 5s."`
	Token          string        `group:"Server" env:"LWM2M_SMS_TOKEN" placeholder:"TOKEN" help:"The secret of a token for the gateway's API."`
	TokenFile      string        `group:"Server" env:"LWM2M_SMS_TOKEN_FILE" placeholder:"FILE" help:"A file of tokens, of which the first is used."`
	TLS            bool          `group:"Server" env:"LWM2M_SMS_TLS" help:"Use TLS. It is always used with an address beyond loopback, --server-ca or --client-cert."`
	ServerCA       string        `group:"Server" env:"LWM2M_SMS_SERVER_CA" placeholder:"FILE" help:"The certificate of the authority that signed the gateway's certificate."`
	ClientCert     string        `group:"Server" env:"LWM2M_SMS_CLIENT_CERT" placeholder:"FILE" help:"A client certificate to present to the gateway."`
	ClientKey      string        `group:"Server" env:"LWM2M_SMS_CLIENT_KEY" placeholder:"FILE" help:"The private key of --client-cert."`
}

// dial returns the API, after a short wait for a server that is not up yet.
func (f *clientFlags) dial(ctx context.Context, con *console) (pb.GatewayServiceClient, error) {
	if con.conn != nil {
		return con.conn, nil
	}
	to, err := f.dialConfig()
	if err != nil {
		return nil, err
	}
	for limit := time.Now().Add(f.ConnectTimeout); ; sleep(ctx, retryPause) {
		if con.conn, err = plugin.Dial(ctx, to); err == nil {
			return con.conn, nil
		}
		_, dialFault, notListening := strings.Cut(explain(err), "Error while dialing: ")
		switch {
		case status.Code(err) == codes.Unauthenticated:
			return nil, fmt.Errorf("%w\ngive it with --token-file or LWM2M_SMS_TOKEN", err)
		case !connectionLost(err):
			return nil, err
		case !notListening:
			return nil, fmt.Errorf("%w\nif the gateway uses TLS, check --server-ca, --client-cert and --client-key", err)
		case time.Now().After(limit):
			return nil, fmt.Errorf("no gateway answers at %s (%s)\nstart \"lwm2m-sms serve\", or name another with --server or LWM2M_SMS_SERVER%s",
				to.Address, strings.TrimSuffix(dialFault, `"`), serviceHint())
		}
	}
}

// serviceHint tells of the packaged service, if it runs. It is never dialled
// unasked: a command meant for a simulator that is not up yet would send real SMS.
func serviceHint() string {
	const dir = "/run/lwm2m-sms"
	_, err := os.Stat(dir)
	return textIf(err == nil, "\nthe system's service admits root at --server unix://"+dir+"/api.sock")
}

func (c *console) disconnect() {
	if c.conn != nil {
		c.conn.Close()
	}
}

func (f *clientFlags) dialConfig() (to plugin.DialConfig, err error) {
	if f.Server == "" {
		if f.Server, err = daemon.DefaultAddress(); err != nil {
			return to, err
		}
	}
	network, address, err := daemon.SplitAddress(f.Server)
	if err != nil {
		return to, usagef("--server: %v", err)
	}
	if to.Token, err = f.token(); err != nil || network == "unix" {
		to.Address = "unix://" + address
		return to, err
	}
	host, port, _ := net.SplitHostPort(address) // SplitAddress has checked it
	ip, _ := netip.ParseAddr(host)              // a name gives the zero Addr
	if host == "" || ip.IsUnspecified() {
		host = "localhost"
	}
	to.Address = net.JoinHostPort(host, port)
	if host != "localhost" && !ip.IsLoopback() || f.TLS || f.ServerCA+f.ClientCert+f.ClientKey != "" {
		to.TLS, err = f.tlsConfig()
	}
	return to, err
}

func (f *clientFlags) tlsConfig() (secure *tls.Config, err error) {
	secure = &tls.Config{MinVersion: tls.VersionTLS12}
	if f.ServerCA != "" {
		if secure.RootCAs, err = daemon.Authorities(f.ServerCA); err != nil {
			return nil, fmt.Errorf("--server-ca: %w", err)
		}
	}
	if (f.ClientCert == "") != (f.ClientKey == "") {
		return nil, usagef("--client-cert and --client-key go together")
	}
	if f.ClientCert != "" {
		pair, err := daemon.KeyPair(f.ClientCert, f.ClientKey)
		if err != nil {
			return nil, fmt.Errorf("--client-cert: %w", err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

func (f *clientFlags) token() (string, error) {
	if f.Token != "" || f.TokenFile == "" {
		// The server reads the same variable, in which a name and a scope may follow the secret.
		written, err := config.Expand(f.Token)
		if err != nil || written == "" {
			return "", err
		}
		return daemon.TokenSecret(written)
	}
	tokens, err := daemon.Tokens(f.TokenFile)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	return tokens[0], nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// errorInfo returns the details of the server's refusal, or nil.
func errorInfo(err error) *errdetails.ErrorInfo {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.ErrorInfo); ok {
			return info
		}
	}
	return nil
}

// connectionLost tells a broken connection from a refusal.
func connectionLost(err error) bool {
	return status.Code(err) == codes.Unavailable && errorInfo(err) == nil
}

// acrossRestarts repeats a call that only reads for as long as the server might be restarting.
func acrossRestarts(ctx context.Context, con *console, call func() error) error {
	var lost time.Time
	for ; ; sleep(ctx, 2*retryPause) {
		began := time.Now()
		err := call()
		switch {
		case status.Code(err) != codes.Unavailable || ctx.Err() != nil:
			return err
		case lost.IsZero() || time.Since(began) > time.Second: // a call that lasted had reached the server
			lost = time.Now()
			con.progressf("%s the gateway has gone; waiting for it to come back", lost.Format(time.TimeOnly))
		case time.Since(lost) > restartWait:
			return fmt.Errorf("the gateway did not come back: %w", err)
		}
	}
}
