package lwm2m

import (
	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
)

// This file foresees the look-ups of the Engine's methods; see store.Tx.Prefetch.

// LookUp looks up what Submit needs for the draft.
func (d *Draft) LookUp(tx *store.Tx, sms *binding.Binding) {
	if key := d.spec.IdempotencyKey; key != "" {
		tx.Operations.ByIdempotencyKey(key)
	}
	number := d.number
	if number == "" {
		tx.LookUpDevice(d.spec.GetEndpoint())
		number = tx.Devices.Get(d.spec.GetEndpoint()).GetApi().GetNumber()
	}
	sms.LookUp(tx, number)
}
