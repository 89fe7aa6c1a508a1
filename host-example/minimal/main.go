// Command minimal is the host that the manual's guide "Write a host" builds up.
// It accepts one simulated device's Register, reads the device, and ends.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// errDone ends the event loop. A real host never leaves that loop.
var errDone = errors.New("done")

type host struct {
	gateway *plugin.Client
	out     io.Writer
}

func main() {
	if err := run(context.Background(), os.Stdout); !errors.Is(err, errDone) {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	gateway, err := plugin.Launch(ctx, plugin.LaunchConfig{
		Args: []string{"--bearer", "sim://?register", "--allow", "+1510555*"},
		Log:  io.Discard,
	})
	if err != nil {
		return err
	}
	defer gateway.Close()
	h := &host{gateway: gateway, out: out}
	return gateway.Events(ctx, "my-server", h.handle)
}

func (h *host) handle(ctx context.Context, event *pb.Event) error {
	switch {
	case event.GetRequest() != nil:
		return h.respond(ctx, event.GetRequest())
	case event.GetDevice().GetChange() == pb.Change_CHANGE_REGISTERED:
		fmt.Fprintln(h.out, event.Endpoint, "has registered")
		return h.read(ctx, event)
	case event.GetOperation() != nil:
		h.print(event.GetOperation())
		return errDone
	}
	return nil
}

// respond answers the registration interface.
func (h *host) respond(ctx context.Context, request *pb.InboundRequest) error {
	code, path := request.Message.Code, request.Message.Path
	response := &pb.CoapMessage{Code: pb.Code_CODE_NOT_FOUND}
	switch {
	case code == pb.Code_CODE_POST && path == "/rd": // Register
		response.Code = pb.Code_CODE_CREATED
		response.LocationPath = "/rd/" + rand.Text()[:8]
	case code == pb.Code_CODE_POST && strings.HasPrefix(path, "/rd/"): // Update
		response.Code = pb.Code_CODE_CHANGED
	case code == pb.Code_CODE_DELETE && strings.HasPrefix(path, "/rd/"): // De-register
		response.Code = pb.Code_CODE_DELETED
	}
	_, err := h.gateway.Respond(ctx, &pb.RespondRequest{RequestId: request.Id, Response: response})
	return err
}

// read queues a Read of the manufacturer for the device that an event is about.
func (h *host) read(ctx context.Context, event *pb.Event) error {
	_, err := h.gateway.Submit(ctx, &pb.SubmitRequest{Spec: &pb.OperationSpec{
		Target:         &pb.OperationSpec_Endpoint{Endpoint: event.Endpoint},
		Action:         &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET, Path: "/3/0/0"}},
		IdempotencyKey: fmt.Sprint("read-after-event-", event.Id),
	}})
	return err
}

func (h *host) print(op *pb.Operation) {
	if op.State != pb.OperationState_OPERATION_STATE_ANSWERED {
		fmt.Fprintln(h.out, op.Endpoint, "gave no answer:", op.Reason, op.Detail)
		return
	}
	fmt.Fprintf(h.out, "%s answered %s %q\n", op.Endpoint, op.Response.Code, op.Response.Payload)
}
