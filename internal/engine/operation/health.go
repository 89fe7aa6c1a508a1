package operation

import (
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// NoteOutcome gives a device the failure of an operation that has ended, or ends
// the failure that it had. An ordinary success changes no record.
func NoteOutcome(tx *store.Tx, op *record.Operation) {
	api := op.Api
	if api.Endpoint == "" || api.State == cancelled {
		return
	}
	d := tx.Devices.Get(api.Endpoint)
	if d == nil {
		return
	}
	if api.State == answered || api.State == sent {
		if d.Api.Failure != nil && mends(api, d.Api.Failure) {
			d.Api.Failure = nil
			tx.Devices.Put(d)
		}
		return
	}
	cause := likelyCause(op, d)
	if cause == "" {
		return
	}
	end := proto.CloneOf(api.Steps[len(api.Steps)-1].Time)
	if d.Api.Failure == nil {
		d.FailingSince = store.Nanos(end)
	}
	d.Api.Failure = &pb.Failure{OperationId: api.Id, Time: end, Reason: api.Reason, Detail: api.Detail, Delivery: api.Delivery, LikelyCause: cause}
	tx.Devices.Put(d)
}

// mends reports whether a success shows that a failure's cause has gone.
func mends(success *pb.Operation, f *pb.Failure) bool {
	switch f.Reason {
	case pb.Reason_REASON_REJECTED, pb.Reason_REASON_NO_NUMBER, pb.Reason_REASON_NO_BEARER, pb.Reason_REASON_DESTINATION_FORBIDDEN:
		return true
	case pb.Reason_REASON_NOT_DELIVERED:
		return success.State == answered || success.Reason == pb.Reason_REASON_DELIVERED
	}
	return success.State == answered
}

// plainCauses are those that a reason alone tells.
var plainCauses = map[pb.Reason]string{
	pb.Reason_REASON_REJECTED:              "The modem or the SMSC refuses this number. Check the number, and that the account may send to it.",
	pb.Reason_REASON_NO_NUMBER:             "The device has no phone number. Give it one.",
	pb.Reason_REASON_NO_BEARER:             "No bearer can carry the message. Check the bearers' prefixes, and the device's encoding and framing.",
	pb.Reason_REASON_DESTINATION_FORBIDDEN: "Its number is outside the setting destinations.",
	pb.Reason_REASON_RESET:                 "The device got the message, and could not process it. Check its framing and its security mode.",
	pb.Reason_REASON_TRIGGER_REFUSED:       "The device refuses the trigger. Check that server_instance is the instance of its Server object.",
	pb.Reason_REASON_BAD_RESPONSE:          "The device answers, but breaks the protocol's rules. Its timeline shows the exchange.",
	pb.Reason_REASON_SECURITY_FAILED:       "The gateway and the device probably have different keys or identities. Compare them.",
	pb.Reason_REASON_CONNECTION_LOST:       "The device has stopped answering. Check that it is on, and its password.",
	pb.Reason_REASON_HOST_FAILED:           "The host cannot reach the device on its own transport. Check the device's data connection and the host's log.",
}

// likelyCause says why an operation probably failed, and what to check. It returns
// "" where the failure says nothing of the device, as when every bearer was down.
func likelyCause(op *record.Operation, d *record.Device) string {
	switch op.Api.Reason {
	case pb.Reason_REASON_NO_RESPONSE, pb.Reason_REASON_NOT_HEARD, pb.Reason_REASON_NOT_DELIVERED, pb.Reason_REASON_DEADLINE:
		return causeOfSilence(op, d)
	}
	return plainCauses[op.Api.Reason]
}

func causeOfSilence(op *record.Operation, d *record.Device) string {
	api, neverHeard := op.Api, d.Api.Health == pb.Health_HEALTH_NEVER_HEARD
	undelivered := api.Delivery == pb.Delivery_DELIVERY_FAILED || d.Api.AbsentTime != nil
	delivered := api.Delivery == pb.Delivery_DELIVERY_DELIVERED
	// A trigger may be put off for one sleep cycle, and then needs another to arrive.
	life := api.DeadlineTime.AsTime().Sub(api.CreateTime.AsTime())
	maySleep := api.Reason == pb.Reason_REASON_DEADLINE && life < 2*d.Api.ReachableEvery.AsDuration()
	switch {
	case op.Lease != "" && api.SmsSent == 0:
		return "The device does not answer on the host's transport. Check its power and its data connection."
	case maySleep && !delivered && d.Api.AbsentTime == nil:
		return ""
	case undelivered && neverHeard:
		return "The network cannot deliver to this number. Check the number, that the SIM is active, and that the device is on."
	case undelivered:
		return "The network cannot deliver to the device. It is off, out of coverage, or its SIM is suspended."
	case delivered && api.Spec.GetWake() != nil:
		return "The trigger arrived, and no Update followed. Check the framing, server_instance and the device's data connection."
	case delivered && neverHeard:
		return "The SMS arrived, and nothing came back. Check the device's encoding, framing and keys, and that it knows the gateway's number."
	case delivered:
		return "The SMS arrived, and nothing came back. The device's software may have stopped, or its SIM may be unable to send."
	case api.SmsSent > 0 && neverHeard:
		return "The SMS was sent, and neither a report nor an answer came. Check the number, that the device is on, and its encoding and framing."
	case api.SmsSent > 0:
		return "The SMS was sent, and neither a report nor an answer came. The device may be off or out of coverage."
	case d.Api.Presence == pb.Presence_PRESENCE_ASLEEP && d.Api.Failure == nil:
		// If its trigger has failed, that says more.
		return "The device did not wake before the deadline. Check that it is on, and how often it is set to wake."
	}
	return ""
}
