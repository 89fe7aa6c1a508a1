package binding

import (
	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// This file foresees the binding's look-ups; see store.Tx.Prefetch.

// LookUp looks up what any work with a number needs.
func (b *Binding) LookUp(tx *store.Tx, number string) {
	tx.LookUpNumber(number)
	if number != "" && tx.Devices.ByNumber(number).GetApi().GetSecurity() != nil {
		b.conversation(tx, number).channel.LookUp()
	}
}

func (s sink) lookUpArrival(tx *store.Tx, in modem.Inbound) {
	number := s.b.inbox.LookUp(tx, s.bearer, in)
	s.b.LookUp(tx, number)
	if ports, ok := in.Part.Header.Ports(); ok {
		tx.Listeners.Get(int64(ports.Destination))
	}
	for _, c := range coapsms.Candidates(in.Part) {
		if m, err := coapmsg.Parse(c.Data); err == nil {
			tx.LookUpToken(number, m.Token)
			tx.Exchanges.ByKey((&protection.Arrival{Datagram: c.Data}).Key(number))
		}
	}
}
