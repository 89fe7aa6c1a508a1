package store

import (
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// This file has the look-ups that the engine makes for most work on one device.
// Each is for use within Prefetch. One that is missing here costs only a round trip.

// TokenLength is that of the tokens that the gateway draws.
const TokenLength = 4

// FirstToken returns the first token to try for a new request to a number.
func (tx *Tx) FirstToken(number string) []byte { return tx.random(number)[:TokenLength:TokenLength] }

// LookUpDevice looks up the records around the device with an endpoint name.
func (tx *Tx) LookUpDevice(endpoint string) {
	tx.lookUpQueues(endpoint, "")
	if number := tx.Devices.Get(endpoint).GetApi().GetNumber(); number != "" {
		tx.LookUpNumber(number)
	}
}

// LookUpNumber looks up the records around a phone number and its device.
func (tx *Tx) LookUpNumber(number string) {
	if number == "" {
		return
	}
	tx.Peers.Get(number)
	tx.LookUpToken(number, tx.FirstToken(number))
	tx.lookUpQueues("", number)
	if d := tx.Devices.ByNumber(number); d != nil {
		tx.lookUpQueues(d.Api.Endpoint, "")
		if d.Api.Security != nil {
			tx.Keyrings.Get(d.Api.Endpoint)
		}
	}
}

// LookUpToken looks up what a response with a token may belong to.
func (tx *Tx) LookUpToken(number string, token []byte) {
	tx.Operations.ByToken(token)
	tx.Observations.ByToken(number, token)
}

func (tx *Tx) lookUpQueues(endpoint, number string) {
	for _, queue := range Queues(endpoint, number) {
		keys := tx.Operations.queue.keys(queue)
		for _, id := range keys[:min(len(keys), shortQueue)] {
			if op := tx.Operations.Get(id); op.GetMessage() != 0 {
				tx.Messages.Get(op.Message)
			}
		}
	}
}

// LookUpOperation looks up the records around an operation, which may be nil.
func (tx *Tx) LookUpOperation(op *record.Operation) {
	if op.GetMessage() != 0 {
		tx.Messages.Get(op.Message)
	}
	if endpoint := op.GetApi().GetEndpoint(); endpoint != "" {
		tx.LookUpDevice(endpoint)
	}
	// The device may have another number by now.
	tx.LookUpNumber(op.GetApi().GetNumber())
}

// LookUpMessage looks up a message's operation and recipient. The message may be nil.
func (tx *Tx) LookUpMessage(m *record.Message) {
	if m == nil {
		return
	}
	if m.Api.OperationId != 0 {
		tx.Operations.Get(m.Api.OperationId)
	}
	tx.Peers.Get(m.Api.Number)
	tx.Devices.ByNumber(m.Api.Number)
}

// LookUpRegistration looks up the records around the device with an endpoint name, and the one at a location.
func (tx *Tx) LookUpRegistration(endpoint, location string) {
	tx.LookUpDevice(endpoint)
	if holder := tx.Devices.ByLocation(location); holder != nil {
		tx.LookUpDevice(holder.Api.Endpoint)
	}
}
