package peer

import (
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// Heard notes that something has come from a device, which ends its earlier failure. It does not wake the device.
func Heard(tx *store.Tx, d *record.Device) {
	d.Api.HeardTime = tx.Timestamp()
	d.UnregisteredTime = 0
	// A failure of this moment is what this message has caused, as a Reset does.
	if store.Nanos(d.Api.Failure.GetTime()) < tx.After(0) {
		d.Api.Failure = nil
	}
	tx.Devices.Put(d)
}

// MarkHeard is Heard for the number's device, if it has one.
func (p *Peer) MarkHeard() {
	if p.Device != nil {
		Heard(p.Tx, p.Tx.Devices.Get(p.Device.Endpoint))
	}
}
