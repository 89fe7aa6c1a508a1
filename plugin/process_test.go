//go:build unix

package plugin_test

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	"github.com/lwm2msms/lwm2m-sms/plugin/plugintest"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func script(t *testing.T, body string) string {
	path := filepath.Join(t.TempDir(), "plugin")
	// A child writes it, or a fork in a parallel test could hold it open while it is run.
	cmd := exec.Command(testenv.Program(t, "sh"), "-c", `cat >"$0" && chmod +x "$0"`, path)
	cmd.Stdin = strings.NewReader("#!/bin/sh\n" + body + "\n")
	must(cmd.Output())
	return path
}

func flags(t *testing.T) []string {
	// The simulated network dies with the gateway, so what was under way needs another try.
	return []string{"--bearer", "sim://", "--store", filepath.Join(t.TempDir(), "store.db"), "--response-timeout", "1s", "--tries", "10"}
}

// survives runs reads across crashes, and checks that each is stored once and
// that the events have no gap and no repeat.
func survives(t *testing.T, client *plugin.Client, crash func()) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	var last, ended atomic.Int64
	wg.Go(func() {
		err := client.Events(ctx, "test", func(_ context.Context, e *pb.Event) error {
			if before := last.Swap(e.Id); e.Id != before+1 {
				t.Errorf("event %d follows %d", e.Id, before)
			}
			if e.GetOperation() != nil {
				ended.Add(1)
			}
			return nil
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("Events: %v", err)
		}
	})
	const reads = 12
	for i := range int64(reads) {
		var crashing sync.WaitGroup
		if i%4 == 3 {
			crashing.Go(crash)
		}
		op, err := client.Do(ctx, rig.Request(plugintest.Meter, pb.Code_CODE_GET, "/3/0/0", ""))
		crashing.Wait()
		if err != nil || op.Id != i+1 || string(op.Response.Payload) != "Example Meters" {
			t.Fatalf("read %d gave %v, %v", i+1, op, err)
		}
	}
	testenv.Await(t, "the events", func() bool { return ended.Load() == reads })
}

func TestCrashedPluginIsStartedAgain(t *testing.T) {
	t.Parallel()
	path := script(t, `echo "$$ $PLUGIN_UNIX_SOCKET_DIR" >"$0.new"; mv "$0.new" "$0.life"; exec "$REAL" "$@"`)
	client := must(plugin.Launch(t.Context(), plugin.LaunchConfig{
		Path: path, Args: flags(t), Env: []string{"REAL=" + testenv.Binary(t)}, Log: t.Output(),
		SHA256: fmt.Sprintf("%x", sha256.Sum256(must(os.ReadFile(path)))),
	}))
	defer client.Close()
	life := func() (int, string) {
		pid, dir, _ := strings.Cut(strings.TrimSpace(string(must(os.ReadFile(path+".life")))), " ")
		return must(strconv.Atoi(pid)), dir
	}

	first, firstDir := life()
	if mode := must(os.Stat(firstDir)).Mode().Perm(); mode != 0o700 {
		t.Errorf("the socket's directory has mode %o", mode)
	}
	socket := must(filepath.Glob(firstDir + "/*"))[0]
	stranger := must(grpc.NewClient("unix://"+socket, grpc.WithTransportCredentials(insecure.NewCredentials())))
	defer stranger.Close()
	if _, err := pb.NewGatewayServiceClient(stranger).GetStatus(t.Context(), &pb.GetStatusRequest{}); err == nil {
		t.Error("the plugin serves a caller without the certificate")
	}

	survives(t, client, func() {
		pid, _ := life()
		_ = syscall.Kill(pid, syscall.SIGKILL)
		testenv.Await(t, "the restart", func() bool { next, _ := life(); return next != pid })
	})
	testenv.Await(t, "the last start", func() bool { _, err := client.GetStatus(t.Context(), &pb.GetStatusRequest{}); return err == nil })

	if err := client.Close(); err != nil {
		t.Error(err)
	}
	pid, dir := life()
	for _, dir := range []string{firstDir, dir} {
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("%s is left", dir)
		}
	}
	if pid == first || syscall.Kill(pid, 0) == nil {
		t.Errorf("process %d is the first, or still runs", pid)
	}
	if err := client.Events(t.Context(), "test", nil); err == nil || !strings.Contains(err.Error(), "closed") {
		t.Errorf("a closed client's Events gave %v", err)
	}
}

func TestFailedLaunchNamesTheCause(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]plugin.LaunchConfig{
		"no such file":             {Path: filepath.Join(t.TempDir(), "absent")},
		"not 64 hex digits":        {Path: testenv.Binary(t), SHA256: "abcd"},
		"not have the pinned SHA":  {Path: testenv.Binary(t), SHA256: strings.Repeat("0", 64)},
		"there is no bearer pigeo": {Path: testenv.Binary(t), Args: []string{"--bearer", "pigeon://"}},
		"API version":              {Path: script(t, `echo '{"@message":1}' >&2; echo '1|2|unix|none|grpc|'; exec sleep 60`)},
	} {
		config.Log = t.Output()
		if _, err := plugin.Launch(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := plugin.Launch(ctx, plugin.LaunchConfig{Path: script(t, "exec sleep 60")}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a plugin that hangs gave %v", err)
	}
}

func dial(t *testing.T, config plugin.DialConfig) (client *plugin.Client) {
	testenv.Await(t, "the daemon", func() bool {
		client, _ = plugin.Dial(t.Context(), config)
		return client != nil
	})
	t.Cleanup(func() { client.Close() })
	return client
}

func TestClientDialsARestartedDaemon(t *testing.T) {
	t.Parallel()
	address := "unix://" + filepath.Join(t.TempDir(), "s")
	if _, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: address}); err == nil || !strings.Contains(err.Error(), address) {
		t.Errorf("with no daemon: %v", err)
	}
	args := append([]string{"serve", "--listen", address}, flags(t)...)
	kill := testenv.Start(t, exec.Command(testenv.Binary(t), args...))
	survives(t, dial(t, plugin.DialConfig{Address: address}), func() {
		kill()
		kill = testenv.Start(t, exec.Command(testenv.Binary(t), args...))
	})
}

func TestDialWithTLSAndToken(t *testing.T) {
	t.Parallel()
	// httptest has a certificate for 127.0.0.1.
	donor := httptest.NewTLSServer(nil)
	donor.Close()
	address, pemFile := testenv.Address(t), filepath.Join(t.TempDir(), "server.pem")
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey))})
	if err := os.WriteFile(pemFile, append(key, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})...), 0o600); err != nil {
		t.Fatal(err)
	}
	const token = "a-token-for-this-test-only"
	args := append([]string{"serve", "--listen", address, "--tls-cert", pemFile, "--tls-key", pemFile, "--token", token}, flags(t)...)
	testenv.Start(t, exec.Command(testenv.Binary(t), args...))
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AddCert(donor.Certificate())

	client := dial(t, plugin.DialConfig{Address: address, TLS: trust, Token: token})
	if _, err := client.Do(t.Context(), rig.Request("nobody", pb.Code_CODE_GET, "/3", "")); plugin.ReasonOf(err) != pb.Reason_REASON_NOT_FOUND {
		t.Errorf("an unknown endpoint gave %v", err)
	}
	if _, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: address, TLS: trust, Token: "wrong"}); plugin.ReasonOf(err) != pb.Reason_REASON_UNAUTHENTICATED {
		t.Errorf("a wrong token gave %v", err)
	}
	if _, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: address, TLS: &tls.Config{}, Token: token}); err == nil || !strings.Contains(err.Error(), "certificate") {
		t.Errorf("an unknown authority gave %v", err)
	}
	if _, err := plugin.Dial(t.Context(), plugin.DialConfig{Address: "http://" + address}); err == nil || !strings.Contains(err.Error(), "HOST:PORT") {
		t.Errorf("a URL gave %v", err)
	}
}

func TestEventThatFailedComesAgain(t *testing.T) {
	t.Parallel()
	client, failure := plugintest.Start(t, ""), errors.New("the host's database is down")
	for range 3 {
		must(client.Do(t.Context(), rig.Request(plugintest.Meter, pb.Code_CODE_GET, "/3/0/0", "")))
	}
	var seen []int64
	for _, failAt := range []int64{2, 3} {
		err := client.Events(t.Context(), "test", func(_ context.Context, e *pb.Event) error {
			if id := e.GetOperation().GetId(); id != 0 {
				seen = append(seen, id)
				if id == failAt {
					return failure
				}
			}
			return nil
		})
		if !errors.Is(err, failure) {
			t.Fatal(err)
		}
	}
	if fmt.Sprint(seen) != "[1 2 2 3]" {
		t.Fatalf("saw the ends of the operations %v", seen)
	}
}
