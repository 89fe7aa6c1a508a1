// Host-example is a small LwM2M server that gets its SMS from the lwm2m-sms
// plugin. server.go is the page to copy from.
//
// Without flags it plays a story with simulated devices, and shows what each
// step cost. With --bearer it serves real devices until it is stopped:
//
//	go run ./host-example
//	go run ./host-example --bearer at:///dev/ttyUSB2 --allow '+1510555*' --udp :5683
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	coapnet "github.com/plgd-dev/go-coap/v3/net"
	"golang.org/x/sync/errgroup"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/program"
	"github.com/lwm2msms/lwm2m-sms/plugin"
)

func main() {
	bearer := flag.String("bearer", "", "serve real devices through this bearer `URL`, such as at:///dev/ttyUSB2")
	allow := flag.String("allow", "*", "the senders to admit: a `number`, a PREFIX*, or * for all")
	address := flag.String("udp", "127.0.0.1:0", "the `address` for UDP devices, such as :5683")
	name := flag.String("name", "", "this node's `name`, if several share one PostgreSQL store")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	fmt.Fprintln(os.Stderr, "Starting lwm2m-sms. The first run compiles it, which takes a minute or two.")
	udp, err := coapnet.NewListenUDP("udp", *address)
	if err == nil && *bearer == "" {
		simulated := storyNetwork + "&udp=" + udp.LocalAddr().String()
		err = run(ctx, udp, *name, append([]string{"--bearer", simulated}, storyFlags...), os.Stdout, (*server).story)
	} else if err == nil {
		fmt.Printf("Serving SMS from %s, and UDP on %s. Ctrl-C stops.\n", *allow, udp.LocalAddr())
		err = run(ctx, udp, *name, []string{"--bearer", *bearer, "--allow", *allow}, os.Stdout, (*server).greet)
	}
	if err != nil && ctx.Err() == nil {
		fmt.Fprintln(os.Stderr, "host-example:", err)
		os.Exit(1)
	}
}

// run launches the plugin, and serves for as long as the application runs.
func run(ctx context.Context, udp *coapnet.UDPConn, name string, flags []string, out io.Writer, application func(*server, context.Context) error) (err error) {
	defer udp.Close()
	// Your server names the installed program, or leaves Path empty for the one on PATH.
	path, err := program.Find()
	if err != nil {
		return err
	}
	gateway, err := plugin.Launch(ctx, plugin.LaunchConfig{Path: path, Args: flags, Host: name})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, gateway.Close()) }()

	s := newServer(gateway, out)
	group, ctx := errgroup.WithContext(ctx)
	serving, stop := context.WithCancel(ctx)
	group.Go(func() error {
		if err := s.serve(serving, udp); serving.Err() == nil {
			return err
		}
		return nil
	})
	group.Go(func() error {
		defer stop()
		return application(s, ctx)
	})
	return group.Wait()
}
