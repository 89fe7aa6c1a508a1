package binding

import (
	"math"

	"github.com/plgd-dev/go-coap/v3/message"
	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// observer is the observer's side of RFC 7641.
type observer struct{ *conversation }

// begin records an observation if a response accepts one that op asked for.
func (c observer) begin(op *record.Operation, a *protection.Arrival) {
	m := a.CoAP
	sequence, ok := coapmsg.Uint(m, message.Observe)
	spec := op.Api.Spec
	if !ok || !asksToObserve(spec) || !coapmsg.IsSuccess(m.Code) {
		return
	}
	op.Api.Observing = true
	c.Tx.Observations.Put(&record.Observation{
		Key: store.ObservationKey(c.Number, m.Token), Token: m.Token, SecurityState: op.Request.SecurityState, Sequence: sequence, Stamp: a.Stamp(), Port: op.Port, Fetch: op.Api.Id,
		Api: &pb.Observation{
			Id: op.Api.Id, Endpoint: op.Api.Endpoint, Number: c.Number, Path: spec.GetRequest().Path, Tag: spec.Tag,
			NotifyTime: c.Tx.Timestamp(),
		},
		Spec: observedSpec(spec),
	})
	if b, _ := coapmsg.GetBlock(m, message.Block2); b.More && !spec.ManualBlocks {
		op.Request.Token = c.newToken() // the old one now stands for notifications
	}
}

func asksToObserve(spec *pb.OperationSpec) bool {
	request := spec.GetRequest()
	return request != nil && request.Observe != nil && *request.Observe == 0
}

// observedSpec returns what an observation keeps of the operation that asked for it.
func observedSpec(spec *pb.OperationSpec) *pb.OperationSpec {
	return &pb.OperationSpec{
		Target: spec.Target, Action: spec.Action, Transport: pb.Transport_TRANSPORT_SMS, Encoding: spec.Encoding,
		Framing: spec.Framing, ManualBlocks: spec.ManualBlocks, Tag: spec.Tag,
	}
}

// notified acts on a message with a live observation's token.
func (c observer) notified(o *record.Observation, a *protection.Arrival) {
	m := a.CoAP
	sequence, goesOn := coapmsg.Uint(m, message.Observe)
	goesOn = goesOn && coapmsg.IsSuccess(m.Code)
	switch {
	case m.Type == message.Acknowledgement && (!goesOn || sequence == o.Sequence):
		// It answers a second try of the first request.
		c.Tx.EditMeta().Dropped.Duplicates += int64(a.Parts)
		return
	case o.Ending, goesOn && !takeSequence(o, sequence, a.Stamp(), c.Tx.Now(), c.Settings.DuplicateWindow):
		c.Tx.Observations.Put(o)
		c.Tx.EditMeta().Dropped.StaleNotifications += int64(a.Parts)
		return
	}
	o.Api.NotifyTime = c.Tx.Timestamp()
	c.Tx.Observations.Put(o)

	// What is still being fetched is now out of date.
	fetcher, op := client(c), c.Tx.Operations.Get(o.Fetch)
	if op != nil && !op.Api.Done && op.Api.Automatic {
		c.ops.Finish(c.Tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_NOT_NEEDED, "a newer notification came")
	} else if op != nil && !op.Api.Done {
		op.Request.Block2, op.Request.Response = nil, nil
		op.Api.SmsReceived += uint32(a.Parts)
		c.ops.FailOn(c.Tx, op, fetcher.collect(op, m))
		if goesOn {
			return
		}
	}
	if !isWhole(m) && !o.Spec.ManualBlocks {
		c.fetchRest(o, a, !goesOn)
		return
	}
	m = coapmsg.Clone(m)
	if !o.Spec.ManualBlocks {
		coapmsg.Remove(m, message.Block2, message.Size2)
	}
	c.notify(o, m, a.Identity, a.Parts, !goesOn)
}

// fetchRest begins the operation that fetches a notification's later blocks.
func (c observer) fetchRest(o *record.Observation, a *protection.Arrival, last bool) {
	op := c.operationOn(o)
	op.Api.Automatic, op.Api.SmsReceived = true, uint32(a.Parts)
	op.Request.NotificationOf = o.Key
	c.upper.Enqueue(c.Tx, op, func() error {
		_, err := client(c).addBlock(op, a.CoAP)
		return err
	})
	o.Fetch, o.Ending = op.Api.Id, last
	c.Tx.Observations.Put(o)
	if op.Api.Done {
		c.fetchEnded(op)
	}
}

// fetchEnded tells the host that an observation has ended, if its last notification could not be fetched.
func (c observer) fetchEnded(op *record.Operation) {
	if o := c.Tx.Observations.Get(op.Request.NotificationOf); o.GetEnding() && o.Fetch == op.Api.Id {
		c.abort(o, op.Api.Reason)
	}
}

// queues passes the end of an operation on to the upper layer, after the observer has seen it.
type queues struct {
	Upper
	b *Binding
}

func (q queues) Ended(tx *store.Tx, op *record.Operation, queue string) {
	if op.Request.GetNotificationOf() != "" {
		observer{q.b.conversation(tx, op.Api.Number)}.fetchEnded(op)
	}
	q.Upper.Ended(tx, op, queue)
}

// operationOn returns a new operation with an observation's request.
func (c observer) operationOn(o *record.Observation) *record.Operation {
	return &record.Operation{
		Api:  &pb.Operation{Spec: proto.CloneOf(o.Spec), Endpoint: c.Device.GetEndpoint(), Number: c.Number},
		Goal: record.Goal_GOAL_RESPONSE, Repeatable: true, Port: o.Port, Request: &record.Request{},
	}
}

func (c observer) notify(o *record.Observation, m *message.Message, identity *pb.Identity, parts int, last bool) {
	c.Emit(&pb.Event{Kind: &pb.Event_Notification{Notification: &pb.Notification{
		Observation: proto.CloneOf(o.Api), Message: coapmsg.ToProto(m), Last: last, Identity: identity, SmsReceived: uint32(parts),
	}}})
	if last {
		c.end(o)
	}
}

// abort ends an observation without a last word from the device, and tells the host why.
func (c observer) abort(o *record.Observation, reason pb.Reason) {
	m := &message.Message{Type: message.NonConfirmable, Code: codes.ServiceUnavailable, Token: o.Token}
	c.Tx.Emit(&pb.Event{Endpoint: o.Api.Endpoint, Number: c.Number, Kind: &pb.Event_Notification{
		Notification: &pb.Notification{Observation: o.Api, Message: coapmsg.ToProto(m), Last: true, Reason: reason},
	}})
	c.end(o)
}

// end keeps the token and the request for a while, so that further notifications
// are still recognised in a text encoding, and can be stopped.
func (c observer) end(o *record.Observation) {
	o.Api, o.Ending = nil, false
	o.Due = c.Tx.After(c.Settings.DuplicateWindow)
	c.Tx.Observations.Put(o)
	if op := c.Tx.Operations.Get(o.Fetch); op.GetApi().GetAutomatic() {
		c.ops.Finish(c.Tx, op, pb.OperationState_OPERATION_STATE_CANCELLED, pb.Reason_REASON_NOT_NEEDED, "the observation has ended")
	}
}

// EndObservations ends all observations of a number, and tells the host why.
func (b *Binding) EndObservations(tx *store.Tx, number string, reason pb.Reason) {
	if number == "" {
		return
	}
	for _, o := range tx.Observations.List(number, 0, math.MaxInt32) {
		b.EndObservation(tx, o, reason)
	}
}

// EndObservation ends an observation unless it has ended, and tells the host why.
func (b *Binding) EndObservation(tx *store.Tx, o *record.Observation, reason pb.Reason) {
	if o.Api != nil {
		observer{b.conversation(tx, o.Api.Number)}.abort(o, reason)
	}
}
