package lwm2m

import (
	"cmp"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Presence says whether a device takes requests on its usual transport.
//
//	any     it is heard from on that transport          AWAKE, for its awake time if it is in queue mode
//	AWAKE   its awake time ends                         ASLEEP
//	AWAKE   the host cannot reach it, or says it sleeps ASLEEP
//	AWAKE   its registration ends                       ASLEEP
//
// A queue-mode device starts ASLEEP and any other AWAKE. One that takes SMS at
// any time stays AWAKE.

// asleepFor reports whether a device's sleep holds back requests on a transport.
func asleepFor(d *record.Device, transport pb.Transport) bool {
	return d.GetApi().GetPresence() == pb.Presence_PRESENCE_ASLEEP && modeOf(d.Api).transport == transport
}

func change(tx *store.Tx, d *record.Device, c pb.Change) {
	tx.Devices.Put(d)
	tx.Emit(&pb.Event{Endpoint: d.Api.Endpoint, Number: d.Api.Number, Kind: &pb.Event_Device{
		Device: &pb.DeviceChange{Change: c, Registration: d.Api.Registration},
	}})
}

// heard acts on any traffic from a device.
func (e *Engine) heard(tx *store.Tx, d *record.Device, by pb.Transport) {
	d.Reported = d.Reported || by == pb.Transport_TRANSPORT_HOST
	peer.Heard(tx, d)
	if d.Api.Number != "" {
		e.ops.Present(e.ops.Peer(tx, d.Api.Number))
	}
	tx.Devices.Put(d)
	m := modeOf(d.Api)
	if by == m.transport {
		e.wake(tx, d, m)
	}
	// An SMS, such as 1.0's answer to a trigger, does not show that UDP is up.
	if by == m.transport || by == pb.Transport_TRANSPORT_HOST {
		d.WokenThrough = tx.Meta().LastOperation
		tx.Devices.Put(d)
		e.endWakes(tx, d.Api.Endpoint, d.Api.Number)
		e.advance(tx, deviceQueue(d))
	}
}

// wake makes a device awake that was heard from on its own transport. By SMS its awake
// time runs from when it spoke, and may be over when its message arrives or is answered.
func (e *Engine) wake(tx *store.Tx, d *record.Device, m mode) {
	spoke := tx.After(0)
	if m.transport == pb.Transport_TRANSPORT_SMS {
		spoke = peer.SpokeTime(tx, d.Api.Number)
	}
	var until int64
	if m.queued {
		until = spoke + int64(e.awakeTime(d))
		if tx.Passed(until) {
			return
		}
	}
	d.AwakeUntil = until
	if d.Api.Presence != pb.Presence_PRESENCE_AWAKE {
		d.Api.Presence = pb.Presence_PRESENCE_AWAKE
		change(tx, d, pb.Change_CHANGE_AWAKE)
	}
}

func (e *Engine) awakeTime(d *record.Device) time.Duration {
	set := e.settings.Load()
	if modeOf(d.Api).transport == pb.Transport_TRANSPORT_SMS {
		return cmp.Or(d.Api.AwakeTime.AsDuration(), set.SMSAwakeTime)
	}
	return cmp.Or(d.Api.AwakeTime.AsDuration(), set.AwakeTime)
}

func (*Engine) fallAsleep(tx *store.Tx, d *record.Device) {
	m := modeOf(d.Api)
	d.AwakeUntil = 0
	tx.Devices.Put(d)
	if d.Api.Presence != pb.Presence_PRESENCE_ASLEEP && (m.queued || m.transport == pb.Transport_TRANSPORT_HOST) {
		d.Api.Presence = pb.Presence_PRESENCE_ASLEEP
		change(tx, d, pb.Change_CHANGE_ASLEEP)
	}
}

// sleep makes a device asleep, and takes back what a host holds for it.
func (e *Engine) sleep(tx *store.Tx, d *record.Device) {
	e.fallAsleep(tx, d)
	if head := underWay(tx, tx.Operations.Head(deviceQueue(d))); leased(head) {
		e.takeBack(tx, head, pb.Reason_REASON_LEASE_LOST, "the device fell asleep while the host held the operation")
	} else {
		e.advance(tx, deviceQueue(d))
	}
}

// rebind gives a device the presence that a new binding starts with.
func rebind(d *record.Device, old mode) {
	if m := modeOf(d.Api); m != old {
		d.Api.Presence, d.AwakeUntil = pb.Presence_PRESENCE_AWAKE, 0
		if m.queued {
			d.Api.Presence = pb.Presence_PRESENCE_ASLEEP
		}
	}
}

func (e *Engine) deviceDue(tx *store.Tx, d *record.Device) {
	if tx.Passed(store.RegistrationEnd(d)) {
		e.lifetimeOver(tx, d)
		return
	}
	// A lease outlasts the awake time: the host may still be sending, or waiting for the response.
	e.fallAsleep(tx, d)
	e.advance(tx, deviceQueue(d))
}

// lifetimeOver ends a registration, unless its Update may be waiting because we could not listen.
func (e *Engine) lifetimeOver(tx *store.Tx, d *record.Device) {
	r, p, end := d.Api.Registration, e.ops.Peer(tx, d.Api.Number), store.RegistrationEnd(d)
	wait := p.StoodStill(end)
	if r.Transport == pb.Transport_TRANSPORT_SMS {
		wait = p.DeafFor(p.Record().Sender, store.Nanos(r.ExpireTime)-int64(r.Lifetime.AsDuration()), end)
	}
	if wait > 0 {
		d.ExpiryPutOff = tx.After(wait)
		tx.Devices.Put(d)
		return
	}
	d.Expired = r
	e.unregister(tx, d, pb.Change_CHANGE_EXPIRED)
}

// ReportActivity acts on the host's word that it heard from a device, or that the device sleeps.
func (e *Engine) ReportActivity(tx *store.Tx, endpoint string, asleep bool) error {
	d := tx.Devices.Get(endpoint)
	switch {
	case d == nil:
		return noDevice(endpoint)
	case asleep:
		e.sleep(tx, d)
	default:
		e.heard(tx, d, pb.Transport_TRANSPORT_HOST)
	}
	return nil
}
