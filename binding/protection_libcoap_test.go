package binding_test

import (
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/udp"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// behindDTLS starts a gateway in real time, with a UDP program as its DTLS device.
func behindDTLS(t *testing.T, c udp.Config) (context.Context, *rig.Rig, *udp.Relay) {
	// The server program may not be listening yet when the first flight goes out.
	r := rig.New(t, rig.Config{Settings: func(s *settings.Settings) { s.ResponseTimeout, s.Tries = 250*time.Millisecond, 10 }})
	r.Provision(&pb.Device{Endpoint: "meter", Number: number, Security: dtlsMode.security})
	r.Network.Tap(func(m sim.Message) {
		if _, split := m.Part.Header.Concat(); split && m.From == rig.Number {
			t.Errorf("a datagram of ours takes more than one SMS: %x", m.Part.Data)
		}
	})
	c.Number = number
	relay, err := udp.Start(r.Network, c)
	r.Must(err)
	t.Cleanup(relay.Close)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx, r, relay
}

func TestDTLSClientWorksWithLibcoap(t *testing.T) {
	for _, library := range []string{"openssl", "gnutls"} {
		t.Run(library, func(t *testing.T) {
			program := testenv.Program(t, "coap-server-"+library)
			// It serves DTLS on the port after the one that it is given.
			port := testenv.Ports(t, 2)
			ctx, r, _ := behindDTLS(t, udp.Config{Server: fmt.Sprint("127.0.0.1:", port+1)})
			server := exec.CommandContext(t.Context(), program, "-A", "127.0.0.1", "-p", strconv.Itoa(port), "-k", string(testKey))
			r.Must(server.Start())
			t.Cleanup(func() { _ = server.Wait() }) // It has been killed.

			run := func(spec *pb.OperationSpec) *pb.CoapMessage {
				got, err := r.WaitOperation(ctx, &pb.WaitOperationRequest{Id: r.Do(spec)})
				r.Must(err)
				equal(t, got.Operation.Detail, rig.Outcome(got.Operation), "answered/response")
				return got.Operation.Response
			}
			equal(t, "success", run(put("/example_data", "by SMS")).Code>>5, 2)
			r.Restart()
			equal(t, "read back", string(run(get("/example_data")).Payload), "by SMS")
			t.Logf("%d SMS", r.Network.Count("", ""))
		})
	}
}

func TestDTLSServerWorksWithLibcoap(t *testing.T) {
	for _, library := range []string{"openssl", "gnutls"} {
		t.Run(library, func(t *testing.T) {
			program := testenv.Program(t, "coap-client-"+library)
			ctx, r, relay := behindDTLS(t, udp.Config{Listen: "127.0.0.1:0", Peer: rig.Number})
			var out strings.Builder
			client := exec.CommandContext(ctx, program, "-a", "127.0.0.1", "-u", "meter", "-k", string(testKey), fmt.Sprintf("coaps://%s/time", relay.Addr()))
			client.Stdout, client.Stderr = &out, t.Output()
			r.Must(client.Start())

			events, err := r.Client().Subscribe(ctx, &pb.SubscribeRequest{AfterId: new(int64)})
			r.Must(err)
			var request *pb.InboundRequest
			for request == nil {
				got, err := events.Recv()
				r.Must(err)
				request = got.Event.GetRequest()
			}
			equal(t, "request", request.Message.Path+" "+request.Identity.Name, "/time meter")
			_, err = r.Respond(ctx, &pb.RespondRequest{RequestId: request.Id, Response: &pb.CoapMessage{Code: pb.Code_CODE_CONTENT, Payload: []byte("noon")}})
			r.Must(err)
			r.Must(client.Wait())
			equal(t, "output", strings.TrimSpace(out.String()), "noon")
			t.Logf("%d SMS", r.Network.Count("", ""))
		})
	}
}
