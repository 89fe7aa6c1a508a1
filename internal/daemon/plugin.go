package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	goplugin "github.com/hashicorp/go-plugin"
	"google.golang.org/grpc"

	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// shutdownDrain leaves time to close the store within the 2 s that go-plugin's
	// Kill allows before SIGKILL.
	shutdownDrain = 1500 * time.Millisecond
	// orphanDrain is short because the host's successor is waiting for the modem.
	orphanDrain = 5 * time.Second
)

// shortenSocketDir gives go-plugin a short link to the host's directory, if a
// socket cannot be named by that directory's own path. The socket still lies
// there, so the directory's permissions still decide who may connect.
func shortenSocketDir() (remove func(), err error) {
	dir := cmp.Or(os.Getenv(goplugin.EnvUnixSocketDir), os.TempDir())
	if handshake.CanHoldSocket(dir) {
		return func() {}, nil
	}
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	short, err := handshake.MakeSocketDir()
	if err != nil {
		return nil, err
	}
	remove = func() { os.RemoveAll(short) }
	link := filepath.Join(short, "d")
	// A host under another user, with PLUGIN_UNIX_SOCKET_GROUP, has to reach the link.
	err = errors.Join(os.Chmod(short, 0o711), os.Symlink(dir, link), os.Setenv(goplugin.EnvUnixSocketDir, link))
	if err != nil {
		remove()
		return nil, err
	}
	return remove, nil
}

// servePlugin speaks go-plugin's handshake, and serves the API to the host.
func (d *daemon) servePlugin() {
	// made brings the server, and is closed if go-plugin gives up before making one.
	made := make(chan *grpc.Server, 1)
	d.start(func() error {
		defer close(made)
		removeLink, err := shortenSocketDir()
		if err != nil {
			return fmt.Errorf("opening the plugin's socket: %w", err)
		}
		defer removeLink()
		served := false
		goplugin.Serve(&goplugin.ServeConfig{
			HandshakeConfig:  handshake.Config(),
			VersionedPlugins: handshake.Plugins(func(s *grpc.Server) { pb.RegisterGatewayServiceServer(s, d.engine) }),
			GRPCServer: func(options []grpc.ServerOption) *grpc.Server {
				s := d.newGRPCServer(options...)
				served = true
				made <- s
				return s
			},
			Logger: hclog.New(&hclog.LoggerOptions{Level: hclog.Warn, Output: d.logTo, JSONFormat: true}),
		})
		if !served {
			return errors.New("the plugin's socket could not be opened")
		}
		d.end(ending{why: "the host asked for it", within: shutdownDrain})
		return nil
	}, func() {
		// GracefulStop could deadlock with a Shutdown call, whose handler calls Stop.
		if s := <-made; s != nil {
			s.Stop()
		}
	})
	d.startUntilStopped(func(ctx context.Context) error {
		if awaitHostEnd(ctx, d.parent) {
			d.end(ending{why: "the host has ended", within: orphanDrain})
		}
		return nil
	})
}
