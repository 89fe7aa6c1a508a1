package lwm2m

import (
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// setNumber gives a device a number that a registration has shown, or takes it away.
func (e *Engine) setNumber(tx *store.Tx, d *record.Device, number string) {
	if old := d.Api.Number; old != number {
		d.Api.Number, d.LearnedNumber = number, true
		tx.Devices.Put(d)
		e.leaveNumber(tx, d, old)
		adoptQueue(tx, d)
	}
}

// leaveNumber follows a change of a device's number. Nothing more may go to the
// old one, which has neither its keys nor its SIM: what is under way there
// fails, and what waits moves.
func (e *Engine) leaveNumber(tx *store.Tx, d *record.Device, old string) {
	if old == d.Api.Number {
		return
	}
	d.Api.AbsentTime, d.Api.Failure = nil, nil
	tx.Devices.Put(d)
	e.moveOperations(tx, d, old, tx.Operations.OpenFor([]string{d.Api.Endpoint}))
	e.sms.EndObservations(tx, old, pb.Reason_REASON_NUMBER_CHANGED)
}

// moveOperations is leaveNumber for a device's open operations.
func (e *Engine) moveOperations(tx *store.Tx, d *record.Device, old string, open []*record.Operation) {
	var stranded []*record.Operation
	for _, op := range open {
		if op.Api.State == pb.OperationState_OPERATION_STATE_RUNNING || op.Api.Spec.GetAddress() != "" {
			stranded = append(stranded, op)
		} else {
			op.Api.Number = d.Api.Number
			tx.Operations.Put(op)
		}
	}
	for _, op := range slices.Backward(stranded) {
		e.ops.Fail(tx, op, pb.Reason_REASON_NUMBER_CHANGED, old+" is no longer the device's number")
	}
}

// adoptQueue gives a device the requests that were made to its number before it had that.
func adoptQueue(tx *store.Tx, d *record.Device) {
	for _, op := range tx.Operations.InQueue(store.RequestQueue("", d.Api.Number)) {
		op.Api.Endpoint, op.Queue = d.Api.Endpoint, deviceQueue(d)
		tx.Operations.Put(op)
	}
}
