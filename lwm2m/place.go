package lwm2m

import (
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/protection"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// placement is a device whose settings have changed.
type placement struct {
	device    *record.Device
	oldNumber string
	// renumbered, rekeyed and newSIM are never set for a new device.
	renumbered, rekeyed, newSIM bool
}

// place gives devices their prepared settings. No other device may have one of their numbers.
func (p Provisioner) place(tx *store.Tx, staged []*record.StagedDevice) {
	prefetchDevices(tx, stagedEndpoints(staged))
	var changed []placement
	for _, s := range staged {
		if c, ok := placeOne(tx, s); ok {
			changed = append(changed, c)
		}
	}
	p.endOldWork(tx, changed)
	store.PrefetchEach(tx, changed, func(c placement) {
		d := c.device
		own, adopted := tx.Operations.Head(deviceQueue(d)), tx.Operations.Head(store.RequestQueue("", d.Api.Number))
		if own != nil || adopted != nil {
			tx.LookUpDevice(d.Api.Endpoint)
		}
	})
	for _, c := range changed {
		if c.newSIM && p.engine.settings.Load().BudgetLifetime > 0 {
			peer.OfferHeld(tx, c.device.Api.Number)
		}
		adoptQueue(tx, c.device)
		p.engine.advance(tx, deviceQueue(c.device))
	}
}

func prefetchDevices(tx *store.Tx, endpoints []string) {
	store.PrefetchEach(tx, endpoints, func(endpoint string) {
		tx.Devices.Get(endpoint)
		tx.Keyrings.Get(endpoint)
	})
}

// findEach returns the records that a look-up finds for some values, which it fetches together.
func findEach[R any](tx *store.Tx, find func(string) *R, values []string) (found []*R) {
	store.PrefetchEach(tx, values, func(v string) { find(v) })
	for _, v := range values {
		if r := find(v); r != nil {
			found = append(found, r)
		}
	}
	return found
}

// placeOne stores a device, and reports whether anything about it has changed.
func placeOne(tx *store.Tx, s *record.StagedDevice) (c placement, changed bool) {
	api, d := proto.CloneOf(s.Settings), tx.Devices.Get(s.Settings.Endpoint)
	api.Provisioned = true
	var old *pb.Device
	var oldMode mode
	var oldKeys *record.Keyring
	if d == nil {
		d = &record.Device{}
	} else {
		old, oldMode = d.Api, modeOf(d.Api)
		oldKeys = tx.Keyrings.Get(api.Endpoint)
		copyState(api, old)
		d.BindingRegistered = s.BindingLeftOut && bindingLearned(d)
		if d.BindingRegistered {
			api.Binding = old.Binding
		}
		d.LearnedNumber = keepsNumber(d, s)
		if d.LearnedNumber {
			api.Number = old.Number
		}
		c.oldNumber, c.renumbered = old.Number, old.Number != api.Number
		c.newSIM = old.Iccid != "" && old.Iccid != api.Iccid
		c.rekeyed = !protection.SameKeys(s.Keyring.GetSecurity(), oldKeys.GetSecurity())
	}
	if c.renumbered {
		api.AbsentTime, api.Failure = nil, nil
	}
	if s.Keyring != nil {
		tx.Keyrings.Put(s.Keyring)
	} else if oldKeys != nil {
		tx.Keyrings.Delete(oldKeys)
	}
	d.Api, c.device = api, d
	rebind(d, oldMode)
	tx.Devices.Put(d)
	return c, !proto.Equal(api, old) || !proto.Equal(s.Keyring, oldKeys)
}

// bindingLearned reports whether a device's binding is one that it has registered. That stays where new settings
// leave it out: the default for a device with a number is S, under which what waits for its host would leave as SMS.
func bindingLearned(d *record.Device) bool { return d.BindingRegistered || !d.Api.Provisioned }

// keepsNumber reports whether a device, which may be nil, keeps a number that it has registered.
func keepsNumber(d *record.Device, s *record.StagedDevice) bool {
	return s.NumberLeftOut && d.GetLearnedNumber()
}

// endOldWork ends what was under way with devices' old numbers and keys. Two queries find
// the few that have any such work, since on a shared store all instances wait for each query.
func (p Provisioner) endOldWork(tx *store.Tx, changed []placement) {
	var endpoints, numbers []string
	for _, c := range changed {
		if c.renumbered {
			endpoints = append(endpoints, c.device.Api.Endpoint)
		}
		if c.renumbered || c.rekeyed {
			numbers = append(numbers, c.oldNumber)
		}
	}
	open, observed := map[string][]*record.Operation{}, map[string][]*record.Observation{}
	operations := tx.Operations.OpenFor(endpoints)
	store.PrefetchEach(tx, operations, tx.LookUpOperation)
	for _, op := range operations {
		open[op.Api.Endpoint] = append(open[op.Api.Endpoint], op)
	}
	observations := tx.Observations.OfNumbers(numbers)
	store.PrefetchEach(tx, observations, func(o *record.Observation) {
		tx.Devices.ByNumber(o.Api.Number)
		tx.Operations.Get(o.Fetch)
	})
	for _, o := range observations {
		observed[o.Api.Number] = append(observed[o.Api.Number], o)
	}
	for _, c := range changed {
		p.engine.moveOperations(tx, c.device, c.oldNumber, open[c.device.Api.Endpoint])
		for _, o := range observed[c.oldNumber] {
			switch {
			case c.rekeyed:
				// Notifications under the old keys would be dropped, and the host would wait for good.
				p.engine.sms.EndObservation(tx, o, pb.Reason_REASON_SECURITY_FAILED)
			case c.renumbered:
				p.engine.sms.EndObservation(tx, o, pb.Reason_REASON_NUMBER_CHANGED)
			}
		}
	}
}

func stagedEndpoints(staged []*record.StagedDevice) []string {
	endpoints := make([]string, len(staged))
	for i, s := range staged {
		endpoints[i] = s.Settings.Endpoint
	}
	return endpoints
}
