package binding

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Check refuses a new operation that SMS cannot carry or the budgets cannot
// cover. It changes nothing.
func (b *Binding) Check(tx *store.Tx, op *record.Operation) error {
	c := b.conversation(tx, op.Api.Number)
	cost, err := expectedCost(c, op)
	if err != nil {
		return err
	}
	return c.Budgets().Afford(cost)
}

// Cost is Check without the budgets. It returns the SMS that the operation is expected to send.
func (b *Binding) Cost(tx *store.Tx, op *record.Operation) (int, error) {
	return expectedCost(b.conversation(tx, op.Api.Number), op)
}

func expectedCost(c *conversation, op *record.Operation) (int, error) {
	if err := c.CheckDestination(); err != nil {
		return 0, err
	}
	if spec := op.Api.Spec; c.Device.GetSecurity().GetPfod() != nil && spec.GetPfodCommand() == "" && spec.GetSms() == nil {
		return 0, refusal.Invalid("device %q speaks pfod, and takes no CoAP", c.Device.Endpoint)
	}
	return c.action(op).cost(op)
}

// Start begins to carry an operation out by SMS.
func (b *Binding) Start(tx *store.Tx, op *record.Operation) {
	c := b.conversation(tx, op.Api.Number)
	operation.Run(tx, op)
	operation.BeginCommand(c.Peer, op)
	if waits := operation.WaitsForReturn(c.Peer, op); !waits {
		c.ops.FailOn(tx, op, c.action(op).start(op))
	}
}

// Timeout acts on a running operation whose timer has run out: it makes another
// try, or fails the operation.
func (b *Binding) Timeout(tx *store.Tx, op *record.Operation) {
	c := b.conversation(tx, op.Api.Number)
	leftOpen := operation.TimerOf(op) == record.Timer_TIMER_LATE_ANSWER
	operation.StopTimer(op)
	op.WaitsForWake = false
	tx.Operations.Put(op)
	if op.Message == 0 {
		c.ops.FailOn(tx, op, c.action(op).start(op))
		return
	}
	if !op.GoesAgain && !leftOpen {
		c.channel.Unanswered(op)
	}
	c.ops.FailOn(c.Tx, op, c.action(op).timeout(op))
}

// action carries out one kind of operation. An error fails the operation.
type action interface {
	// cost returns the SMS that op is expected to send, and changes nothing.
	cost(op *record.Operation) (int, error)
	start(op *record.Operation) error
	timeout(op *record.Operation) error
}

func (c *conversation) action(op *record.Operation) action {
	switch op.Api.Spec.Action.(type) {
	case *pb.OperationSpec_Wake:
		return triggers{c}
	case *pb.OperationSpec_Sms:
		return plain{c}
	case *pb.OperationSpec_Datagram:
		return datagrams{c}
	case *pb.OperationSpec_PfodCommand:
		return controller{c}
	default:
		return client{c}
	}
}

// untimed is the timeout of an action whose operations set no timer.
func untimed(op *record.Operation) error {
	return fmt.Errorf("operation %d has no timer", op.Api.Id)
}
