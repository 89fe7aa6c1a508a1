package lwm2m

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// An import goes from staging to applying or to discarding, and is then over.
const (
	importOver       = record.ImportPhase_IMPORT_PHASE_UNSPECIFIED
	importStaging    = record.ImportPhase_IMPORT_PHASE_STAGING
	importApplying   = record.ImportPhase_IMPORT_PHASE_APPLYING
	importDiscarding = record.ImportPhase_IMPORT_PHASE_DISCARDING
)

// chainLinks is how far a step follows devices that take each other's numbers.
const chainLinks = 2

// RunImports applies committed imports and discards the others, until ctx ends.
func (p Provisioner) RunImports(ctx context.Context) {
	changed, stop := p.engine.store.Watch(store.ImportTopic)
	defer stop()
	for failing := false; ctx.Err() == nil; {
		var state *record.Import
		err := p.engine.store.View(ctx, func(tx *store.Tx) error {
			state = tx.Import()
			return nil
		})
		var later <-chan time.Time
		switch wait := time.Unix(0, state.GetExpireTime()).Sub(p.engine.store.Now()); {
		case state.GetPhase() == importOver:
		case state.Phase == importStaging && wait > 0:
			later = time.After(wait)
		case state.Phase == importStaging || p.mayContinue(state):
			err = p.engine.store.Update(func(tx *store.Tx) error {
				p.continueImport(tx)
				return nil
			})
		}
		if err != nil {
			later = time.After(time.Second)
			if !failing && state != nil {
				p.engine.log.Error("cannot go on with the import of devices", "error", err)
			}
		}
		failing = err != nil
		select {
		case <-changed:
		case <-later:
		case <-ctx.Done():
		}
	}
}

// mayContinue leaves an import to one instance, since two would only take turns.
func (p Provisioner) mayContinue(state *record.Import) bool {
	return state.Owner == "" || state.Owner == p.engine.store.Instance()
}

// continueImport takes the next step, if there is one for this instance.
func (p Provisioner) continueImport(tx *store.Tx) {
	state := tx.Import()
	switch {
	case state.GetPhase() == importOver:
	case state.Phase == importStaging && tx.Passed(state.ExpireTime):
		state.Owner = ""
		abortImport(tx, fmt.Sprintf("its caller was silent for %v, which is the setting import_timeout", p.engine.settings.Load().ImportTimeout))
	case state.Phase == importStaging || !p.mayContinue(state):
	case state.Phase == importDiscarding:
		state.Owner = p.engine.store.Instance()
		discardStep(tx, state)
	default:
		state.Owner = p.engine.store.Instance()
		p.applyStep(tx, state)
	}
}

func discardStep(tx *store.Tx, state *record.Import) {
	staged := tx.Staged.After(state.After, importStep)
	for _, s := range staged {
		tx.Staged.Delete(s)
		state.After = s.Settings.Endpoint
	}
	switch {
	case len(staged) > 0:
	case state.Cause == "":
		state = nil
	default:
		state.Phase = importOver // the record stays, to tell its caller why
	}
	tx.PutImport(state)
}

// applyStep applies the displaced devices, or else the next in order.
func (p Provisioner) applyStep(tx *store.Tx, state *record.Import) {
	if len(state.Displaced) > 0 {
		staged := findEach(tx, tx.Staged.Get, state.Displaced)
		state.Displaced = nil
		p.apply(tx, state, staged)
		return
	}
	staged := tx.Staged.After(state.After, importStep)
	if len(staged) == 0 {
		tx.PutImport(nil)
		return
	}
	state.After = staged[len(staged)-1].Settings.Endpoint
	p.apply(tx, state, staged)
}

// apply places some devices of a committed import, with the staged devices whose numbers they take.
// Where that chain is too long for one step, its next device has no number until the next step.
func (p Provisioner) apply(tx *store.Tx, state *record.Import, staged []*record.StagedDevice) {
	holders := otherHolders(tx, staged)
	next := findEach(tx, tx.Staged.Get, deviceEndpoints(holders))
	for link := 0; link < chainLinks && len(next) > 0; link++ {
		staged = append(staged, next...)
		holders = otherHolders(tx, staged)
		next = findEach(tx, tx.Staged.Get, deviceEndpoints(holders))
	}
	state.Displaced = append(state.Displaced, stagedEndpoints(next)...)
	// A holder that is not staged has registered its number since the check. What is provisioned goes first.
	p.takeNumbers(tx, holders)
	p.place(tx, staged)
	for _, s := range staged {
		tx.Staged.Delete(s)
	}
	state.Applied += int64(len(staged))
	tx.PutImport(state)
}

// takeNumbers leaves devices without their numbers.
func (p Provisioner) takeNumbers(tx *store.Tx, devices []*record.Device) {
	changed := make([]placement, len(devices))
	for i, d := range devices {
		changed[i] = placement{device: d, oldNumber: d.Api.Number, renumbered: true}
		d.Api.Number, d.Api.AbsentTime = "", nil
		tx.Devices.Put(d)
	}
	p.endOldWork(tx, changed)
}

func deviceEndpoints(devices []*record.Device) []string {
	endpoints := make([]string, len(devices))
	for i, d := range devices {
		endpoints[i] = d.Api.Endpoint
	}
	return endpoints
}

// overtakeImport lets a call change devices and give out numbers that an import may have staged.
// An import that is not committed is then given up, and a committed one has those devices applied first.
func (p Provisioner) overtakeImport(tx *store.Tx, endpoints, numbers []string) {
	state := tx.Import()
	if state.GetPhase() != importStaging && state.GetPhase() != importApplying {
		return
	}
	staged := findEach(tx, tx.Staged.Get, slices.Concat(endpoints, deviceEndpoints(findEach(tx, tx.Devices.ByNumber, numbers))))
	staged = append(staged, findEach(tx, tx.Staged.ByNumber, numbers)...)
	switch {
	case len(staged) == 0:
	case state.Phase == importStaging:
		abortImport(tx, fmt.Sprintf("another call has changed the device %q, or taken its number", staged[0].Settings.Endpoint))
	default:
		slices.SortFunc(staged, func(a, b *record.StagedDevice) int { return int(a.Index - b.Index) })
		p.apply(tx, state, slices.Compact(staged))
	}
}

func abortImport(tx *store.Tx, cause string) {
	state := tx.Import()
	state.Phase, state.Cause = importDiscarding, cause
	tx.PutImport(state)
}

// RecoverImport hands on the import of an instance that has died. Unless it was committed, it is given up.
func RecoverImport(tx *store.Tx, instance string) {
	state := tx.Import()
	if state.GetPhase() == importOver || state.Owner != instance {
		return
	}
	state.Owner = ""
	tx.PutImport(state)
	if state.Phase == importStaging {
		abortImport(tx, "its instance has lost its lease on the store")
	}
}
