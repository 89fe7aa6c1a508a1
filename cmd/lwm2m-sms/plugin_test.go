//go:build unix

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/host/handshake"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// beHost is the main function of a host that launches the program, reads a
// resource through it, and then waits to be killed.
func beHost(args []string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ctx := context.Background()
	client, err := plugin.Launch(ctx, plugin.LaunchConfig{Path: self, Args: args})
	if err != nil {
		return err
	}
	op, err := client.Do(ctx, &pb.OperationSpec{
		Target: &pb.OperationSpec_Address{Address: manufacturer},
		Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET}},
	})
	if err != nil {
		return err
	}
	fmt.Printf("read %s\n", op.Response.Payload)
	select {}
}

func TestKilledHostFreesThePort(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	_, bearer := u.simulate()
	host := u.start(asHost, "--bearer", bearer)
	host.await(&host.stdout, "read Example Meters")
	u.fails(1, "no gateway answers", "status", "--connect-timeout", "1ms") // without --listen it serves its host alone
	sockets := filepath.Join(u.home, "lwm2m-sms*", "plugin*")
	if found, _ := filepath.Glob(sockets); len(found) != 1 {
		t.Fatalf("the plugin's sockets are %q", found)
	}

	host.signal(syscall.SIGKILL)
	eventually(t, "the plugin has removed its socket", func() bool { found, _ := filepath.Glob(sockets); return len(found) == 0 })
	eventually(t, "another server gets the port and the store", func() bool {
		next := u.start("serve", "--bearer", bearer)
		return next.await(&next.stderr, "msg=listening|lwm2m-sms: ")[0] == "msg=listening"
	})
	u.run("get", manufacturer)
}

func TestPluginSpeaksTheHandshakeToAnyHost(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	launched := u.with(handshake.CookieKey+"="+handshake.CookieValue, "PLUGIN_PROTOCOL_VERSIONS=1,2")
	p := launched.start("serve", "--bearer", "sim://", "--listen", "unix://admin.sock")
	p.await(&p.stdout, `^1\|1\|unix\|/.*\|grpc\|\n$`)
	p.signal(syscall.SIGINT)
	u.run("--server", "unix://admin.sock", "get", manufacturer)
	p.signal(syscall.SIGTERM)
	p.succeeds()
	contains(t, p.stderr.String(), "terminated")
	for line := range strings.Lines(p.stderr.String()) {
		var entry struct {
			Message string `json:"@message"`
			Level   string `json:"@level"`
		}
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Message == "" || entry.Level != "info" {
			t.Errorf("%s: %v", line, err)
		}
	}
	launched.fails(1, `^\[ERROR\] .*there is no bearer`)
}

// A wrapper script stays the plugin's parent after the host has died.
func TestPluginBehindAScriptEndsWithItsHost(t *testing.T) {
	t.Parallel()
	u := newUser(t).with(handshake.CookieKey + "=" + handshake.CookieValue)
	const host = `("$0" serve --bearer sim:// 2>&1; echo $? >status) | grep -q grpc`
	u.spawn(exec.Command("/bin/sh", "-c", host, u.command().Path)).succeeds()
	if status, err := os.ReadFile(filepath.Join(u.home, "status")); string(status) != "0\n" {
		t.Errorf("the plugin exited with %q, %v", status, err)
	}
}
