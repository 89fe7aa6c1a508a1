package lwm2m

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// importStep is how many devices are staged or applied in one transaction.
	importStep = 500
	// clashPage is how many staged numbers are compared in one snapshot.
	clashPage = 20_000
)

// Import provisions any number of devices, all or none, in transactions that are
// all small. It stages them in a table of their own, checks them, and commits by
// one write. RunImports then applies them. A store has one import at a time.
type Import struct {
	provisioner Provisioner
	store       *store.Store
	id          string
	outcome     *pb.ImportDevicesResponse
}

// NewImport returns an import that has not begun.
func (p Provisioner) NewImport() *Import {
	return &Import{provisioner: p, store: p.engine.store, id: rand.Text(), outcome: &pb.ImportDevicesResponse{}}
}

// Begin begins the import unless another is in the way, whose phase it then returns.
func (i *Import) Begin(ctx context.Context) (other record.ImportPhase, err error) {
	// A look comes first, so that imports which wait do not compete for the writer.
	err = i.store.View(ctx, func(tx *store.Tx) error {
		other = tx.Import().GetPhase()
		return nil
	})
	if err != nil || other != importOver {
		return other, err
	}
	err = i.store.Update(func(tx *store.Tx) error {
		other = tx.Import().GetPhase()
		if other == importOver {
			i.extend(tx, &record.Import{Id: i.id, Phase: importStaging, Owner: i.store.Instance()})
		}
		return nil
	})
	return other, err
}

// extend gives the import's caller time for its next step.
func (i *Import) extend(tx *store.Tx, state *record.Import) {
	state.ExpireTime = tx.After(i.provisioner.engine.settings.Load().ImportTimeout)
	tx.PutImport(state)
}

// staging returns the import's record, or why the import cannot go on.
func (i *Import) staging(tx *store.Tx) (*record.Import, error) {
	state, cause := tx.Import(), "it waited for longer than import_timeout, or another call changed one of its devices"
	if state.GetId() == i.id {
		if state.Phase == importStaging {
			return state, nil
		}
		cause = state.Cause
	}
	return nil, refusal.New(pb.Reason_REASON_IMPORT_ABORTED, "the import was given up: %s", cause)
}

// Add checks and stages further devices. With merge they keep the settings that are left out.
func (i *Import) Add(devices []*pb.ImportedDevice, merge bool) error {
	for step := range slices.Chunk(devices, importStep) {
		var outcome *pb.ImportDevicesResponse
		err := i.store.Update(func(tx *store.Tx) (err error) {
			outcome, err = i.stage(tx, step, merge)
			return err
		})
		if err != nil {
			return err
		}
		i.outcome.Created += outcome.Created
		i.outcome.Existing += outcome.Existing
		for _, reset := range outcome.Resets {
			addReset(i.outcome, reset)
		}
	}
	return nil
}

func (i *Import) stage(tx *store.Tx, devices []*pb.ImportedDevice, merge bool) (*pb.ImportDevicesResponse, error) {
	state, err := i.staging(tx)
	if err != nil {
		return nil, err
	}
	staged, outcome, err := i.provisioner.prepareAll(tx, devices, merge, int(i.outcome.Created+i.outcome.Existing))
	if err != nil {
		return nil, err
	}
	earlier := map[string]*record.StagedDevice{}
	for _, s := range findEach(tx, tx.Staged.Get, stagedEndpoints(staged)) {
		earlier[s.Settings.Endpoint] = s
	}
	for _, s := range staged {
		if first := earlier[s.Settings.Endpoint]; first != nil {
			return nil, givenTwice(s.Settings.Endpoint, int(s.Index), int(first.Index))
		}
		tx.Staged.Put(s)
	}
	i.extend(tx, state)
	return outcome, nil
}

// Check compares the numbers of all the devices, and tells what a commit would change.
// Its verdict lasts: a call that could overturn it aborts the import.
func (i *Import) Check(ctx context.Context) (*pb.ImportDevicesResponse, error) {
	for after, more := "", true; more; more = after != "" {
		err := i.store.View(ctx, func(tx *store.Tx) error {
			if _, err := i.staging(tx); err != nil {
				return err
			}
			var clash *record.StagedDevice
			clash, after = tx.Staged.Clash(after, clashPage)
			if clash == nil {
				return nil
			}
			if first := tx.Staged.FirstWithNumber(clash.Number); first != clash {
				return numberTwice(clash, first)
			}
			return numberInUse(clash, tx.Devices.ByNumber(clash.Number).Api.Endpoint)
		})
		if err != nil {
			return nil, err
		}
	}
	return i.outcome, nil
}

// Commit makes an import that has passed Check certain.
func (i *Import) Commit() error {
	return i.store.Update(func(tx *store.Tx) error {
		state, err := i.staging(tx)
		if err == nil {
			state.Phase = importApplying
			tx.PutImport(state)
		}
		return err
	})
}

// Applied returns how many devices of a committed import have their settings, and whether the import is over.
func (i *Import) Applied(ctx context.Context) (devices int64, done bool, err error) {
	devices, done = i.outcome.Created+i.outcome.Existing, true
	err = i.store.View(ctx, func(tx *store.Tx) error {
		if state := tx.Import(); state.GetId() == i.id {
			devices, done = state.Applied, false
		}
		return nil
	})
	return devices, done, err
}

// Close gives the import up unless it is committed.
func (i *Import) Close() {
	// If the store fails, import_timeout does the same.
	_ = i.store.Update(func(tx *store.Tx) error {
		if state := tx.Import(); state.GetId() == i.id && state.Phase == importStaging {
			abortImport(tx, "")
		}
		return nil
	})
}
