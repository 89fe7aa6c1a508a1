package plugin_test

import (
	"context"
	"fmt"
	"log"

	"github.com/plgd-dev/go-coap/v3/mux"

	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// SMS devices arrive at the router that a go-coap server already has.
func Example() {
	ctx, router := context.Background(), mux.NewRouter()

	gateway, err := plugin.Launch(ctx, plugin.LaunchConfig{
		Args: []string{"--bearer", "sim://", "--allow", "+1510555*"},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer gateway.Close()
	sms := plugin.NewCoAP(gateway, "my-server", router)
	go func() { log.Print(sms.Serve(ctx)) }()
	response, err := sms.Conn("+15105550101").Get(ctx, "/3/0/0")

	fmt.Println(response, err)
}

// A host without a CoAP library asks in fields.
func ExampleClient_Do() {
	ctx := context.Background()
	gateway, err := plugin.Dial(ctx, plugin.DialConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer gateway.Close()
	op, err := gateway.Do(ctx, &pb.OperationSpec{
		Target: &pb.OperationSpec_Address{Address: "coap+sms://+15105550101/3/0/0"},
		Action: &pb.OperationSpec_Request{Request: &pb.CoapMessage{Code: pb.Code_CODE_GET}},
	})
	switch {
	case plugin.ReasonOf(err) == pb.Reason_REASON_BUDGET_SPENT:
		fmt.Println("not today")
	case err != nil:
		fmt.Println(err)
	default:
		fmt.Printf("%q for %d SMS\n", op.Response.Payload, op.SmsSent+op.SmsReceived)
	}
}
