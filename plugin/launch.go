package plugin

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	"github.com/lwm2msms/lwm2m-sms/internal/host/hostloop"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// drainTime is how long Close waits for the sends under way.
	drainTime = time.Minute
	// steadyTime is how long a plugin must live for its next restart to be prompt.
	steadyTime = 30 * time.Second
	// startTime is how long a start may take if its context has no later deadline.
	startTime = time.Minute
	// exitTime is how long a plugin has to exit once it is asked to, and again once it is killed.
	exitTime = 3 * time.Second
)

// LaunchConfig says how to run the program as a plugin.
type LaunchConfig struct {
	// Path is the program. The default is "lwm2m-sms", looked up on PATH.
	Path string
	// Args are the flags of "lwm2m-sms serve", such as --bearer and --store.
	Args []string
	// Env holds "KEY=value" entries that are added to the host's environment.
	Env []string
	// SHA256 pins the program's checksum, in hex as sha256sum prints it. It is
	// checked before every start.
	SHA256 string
	// Log receives the plugin's log, and a line for each restart. The default
	// is standard error.
	Log io.Writer
	// Host names this node of a cluster, as [DialConfig.Host] does.
	Host string
}

// Launch starts the program as a child process, and talks to it over mutual TLS
// on a socket in a private directory. If the plugin dies it is started again,
// until Close. Ctx bounds the first start only; a start that fails leaves no process.
func Launch(ctx context.Context, config LaunchConfig) (*Client, error) {
	path, err := exec.LookPath(cmp.Or(config.Path, "lwm2m-sms"))
	if err != nil {
		return nil, fmt.Errorf("launching lwm2m-sms: %w; install the program, or set LaunchConfig.Path", err)
	}
	config.Path = path
	if config.Log == nil {
		config.Log = os.Stderr
	}
	s := &supervisor{config: config, done: make(chan struct{})}
	s.pin, err = hex.DecodeString(config.SHA256)
	if err != nil || config.SHA256 != "" && len(s.pin) != sha256.Size {
		return nil, fmt.Errorf("the pinned checksum %q is not 64 hex digits", config.SHA256)
	}
	s.current, err = s.start(ctx)
	if err != nil {
		return nil, err
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	go s.watch(s.current)
	return newClient(s, config.Host, sync.OnceValue(s.close)), nil
}

// supervisor keeps one plugin running, and is a gRPC connection to whichever that is.
type supervisor struct {
	config LaunchConfig
	pin    []byte
	ctx    context.Context
	stop   func()
	done   chan struct{}

	mu      sync.Mutex
	current *process // nil between a death and the restart
	failure error    // why current is nil
}

// process is one life of the plugin.
type process struct {
	client  *goplugin.Client
	conn    *grpc.ClientConn
	dir     string
	release func() // kills it at once
}

// kill asks the plugin to exit, and kills it if it does not. go-plugin alone would
// wait for ever for a plugin that hangs, or for a child that has kept its output open.
func (p *process) kill() {
	defer os.RemoveAll(p.dir)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		p.client.Kill()
	}()
	await := func() {
		select {
		case <-ended:
		case <-time.After(exitTime):
		}
	}
	await()
	p.release()
	await()
}

func (s *supervisor) start(ctx context.Context) (*process, error) {
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("launching %s: %w", s.config.Path, err)
	}
	// Without a directory of mode 0700 anyone on the machine could connect.
	dir, err := handshake.MakeSocketDir()
	if err != nil {
		return nil, fmt.Errorf("launching %s: %w", s.config.Path, err)
	}
	life, release := context.WithCancel(context.Background())
	cmd := exec.CommandContext(life, s.config.Path, append([]string{"serve"}, s.config.Args...)...)
	cmd.Env = slices.Concat(os.Environ(), s.config.Env, []string{goplugin.EnvUnixSocketDir + "=" + dir})
	killAsGroup(cmd)
	log := &tail{to: s.config.Log}
	config := &goplugin.ClientConfig{
		HandshakeConfig:  handshake.Config(),
		VersionedPlugins: handshake.Plugins(nil),
		AllowedProtocols: []goplugin.Protocol{goplugin.ProtocolGRPC},
		Cmd:              cmd,
		SkipHostEnv:      true, // or it would override Env
		AutoMTLS:         true,
		StartTimeout:     startTime,
		Stderr:           log,
		SyncStderr:       log,
		// At any other level go-plugin parses the log, and some lines make it panic.
		Logger: hclog.New(&hclog.LoggerOptions{Level: hclog.Off, Output: io.Discard}),
	}
	if deadline, ok := ctx.Deadline(); ok {
		config.StartTimeout = max(startTime, time.Until(deadline))
	}
	if len(s.pin) > 0 {
		config.SecureConfig = &goplugin.SecureConfig{Checksum: s.pin, Hash: sha256.New()}
	}
	p := &process{client: goplugin.NewClient(config), dir: dir, release: release}

	connected := make(chan error, 1)
	go func() { connected <- p.connect() }()
	select {
	case err = <-connected:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err == nil {
		return p, nil
	}
	p.release()
	p.kill()
	if hostloop.Ended(ctx) {
		return nil, fmt.Errorf("launching %s: %w", s.config.Path, ctx.Err())
	}
	if errors.Is(err, goplugin.ErrChecksumsDoNotMatch) {
		return nil, fmt.Errorf("%s does not have the pinned SHA-256 checksum %x", s.config.Path, s.pin)
	}
	if p.client.Exited() && cmd.ProcessState.ExitCode() > 0 {
		// Its own last words say more than go-plugin's guesses.
		return nil, fmt.Errorf("%s ended at its start with %v: %s", s.config.Path, cmd.ProcessState, log.last())
	}
	return nil, fmt.Errorf("launching %s: %w", s.config.Path, err)
}

func (p *process) connect() error {
	protocol, err := p.client.Client()
	if err != nil {
		return err
	}
	conn, err := protocol.Dispense(handshake.Name)
	if err != nil {
		return err
	}
	p.conn = conn.(*grpc.ClientConn)
	return nil
}

// awaitEnd waits until a plugin's connection ends, and returns false if ctx ends first.
// go-plugin's own streams keep the connection busy, so it leaves Ready for no other cause.
func awaitEnd(ctx context.Context, conn *grpc.ClientConn) bool {
	// gRPC lets the first calls through a moment before it says Ready.
	return conn.WaitForStateChange(ctx, connectivity.Connecting) && conn.WaitForStateChange(ctx, connectivity.Ready)
}

// watch restarts the plugin whenever its connection ends.
func (s *supervisor) watch(p *process) {
	defer close(s.done)
	var backoff hostloop.Backoff
	for {
		born := time.Now()
		if !awaitEnd(s.ctx, p.conn) {
			return
		}
		if time.Since(born) > steadyTime {
			backoff.Reset()
		}
		err := errors.New("the plugin has ended")
		s.set(nil, err)
		p.kill()
		for err != nil {
			fmt.Fprintf(s.config.Log, "lwm2m-sms: %v; starting it again\n", err)
			if backoff.Wait(s.ctx) != nil {
				return
			}
			p, err = s.start(s.ctx)
			s.set(p, err)
			if s.ctx.Err() != nil {
				return
			}
		}
	}
}

func (s *supervisor) set(p *process, failure error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current, s.failure = p, failure
}

func (s *supervisor) close() error {
	s.stop()
	<-s.done
	p := s.current
	if p == nil {
		return nil
	}
	defer p.kill()
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	// go-plugin's Shutdown is a hard stop.
	if _, err := pb.NewGatewayServiceClient(p.conn).Drain(ctx, &pb.DrainRequest{}); err != nil {
		return fmt.Errorf("draining the plugin: %w", err)
	}
	return nil
}

// errClosed is not transient, so that it ends the loops of a closed client.
var errClosed = status.Error(codes.Canceled, "the client is closed")

func (s *supervisor) conn() (*grpc.ClientConn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.ctx.Err() != nil:
		return nil, errClosed
	case s.current == nil:
		return nil, status.Errorf(codes.Unavailable, "restarting: %v", s.failure)
	}
	return s.current.conn, nil
}

// explain turns the cancellation that a call gets when a dead plugin's
// connection is closed into the error that tells its caller to try again.
func (s *supervisor) explain(ctx context.Context, err error) error {
	if status.Code(err) == codes.Canceled && ctx.Err() == nil && s.ctx.Err() == nil {
		return status.Error(codes.Unavailable, "restarting: the plugin has ended")
	}
	return err
}

func (s *supervisor) Invoke(ctx context.Context, method string, args, reply any, opts ...grpc.CallOption) error {
	conn, err := s.conn()
	if err != nil {
		return err
	}
	return s.explain(ctx, conn.Invoke(ctx, method, args, reply, opts...))
}

func (s *supervisor) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	conn, err := s.conn()
	if err != nil {
		return nil, err
	}
	inner, err := conn.NewStream(ctx, desc, method, opts...)
	if err != nil {
		return nil, s.explain(ctx, err)
	}
	return &stream{ClientStream: inner, explain: func(err error) error { return s.explain(ctx, err) }}, nil
}

type stream struct {
	grpc.ClientStream
	explain func(error) error
}

func (s *stream) RecvMsg(m any) error { return s.explain(s.ClientStream.RecvMsg(m)) }

// tail passes a log on, and keeps its end.
type tail struct {
	mu  sync.Mutex
	to  io.Writer
	end []byte
}

func (t *tail) Write(p []byte) (int, error) {
	const keep = 2048
	t.mu.Lock()
	defer t.mu.Unlock()
	t.end = append(t.end, p...)
	t.end = t.end[max(0, len(t.end)-keep):]
	// A broken log must not stall the plugin.
	_, _ = t.to.Write(p)
	return len(p), nil
}

func (t *tail) last() []byte {
	t.mu.Lock()
	defer t.mu.Unlock()
	return bytes.Clone(bytes.TrimSpace(t.end))
}
