package binding

import (
	"context"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/outbox"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// sink takes what one bearer receives.
type sink struct {
	b      *Binding
	bearer *route.Bearer
}

func (s sink) Receive(_ context.Context, in modem.Inbound) error {
	s.b.env.Taps.Tell(tap.Event{Kind: tap.PartArrived, Bearer: s.bearer.Name, In: in})
	receive := func(tx *store.Tx) error {
		s.b.inbox.Receive(tx, s.bearer, in)
		return nil
	}
	err := s.b.env.Store.UpdateAfter(func(tx *store.Tx) { s.lookUpArrival(tx, in) }, receive)
	if err != nil && refusal.ReasonOf(err, 0) == 0 {
		// A fault of ours must not block the modem's store, nor lose the message.
		s.b.env.Log.Error("cannot process an SMS", "error", err)
		in.Fault, in.Raw = "the gateway could not process this SMS; its log has the cause", append(in.Part.Header.Bytes(), in.Part.Data...)
		err = s.b.env.Store.Update(receive)
	}
	return s.stored(err)
}

func (s sink) Report(_ context.Context, r modem.Report) error {
	if r.State != modem.Pending {
		s.b.env.Taps.Tell(tap.Event{Kind: tap.Reported, Bearer: s.bearer.Name, Report: r})
	}
	lookups := func(tx *store.Tx) { outbox.LookUpReport(tx, s.bearer.Name, r) }
	return s.stored(s.b.env.Store.UpdateAfter(lookups, func(tx *store.Tx) error {
		s.b.outbox.Report(tx, s.bearer.Name, r)
		return nil
	}))
}

// stored notes whether the gateway could take what arrived, and passes the error on.
func (s sink) stored(err error) error {
	if err != nil {
		s.bearer.Interrupted()
	} else {
		s.bearer.Arrived()
	}
	return err
}

func (s sink) StatusChanged() {
	s.bearer.Interrupted()
	// Another bearer may have to take over this one's lanes.
	s.b.env.Store.Wake(store.OutboxTopic)
	s.b.env.Store.Wake(store.InstancesTopic)
}
