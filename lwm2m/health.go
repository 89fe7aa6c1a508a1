package lwm2m

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Store format 1 kept no health. This file works it out from what that format did keep.

const (
	// countingStep is how many devices one commit gives a health.
	countingStep = 5000
	// lookBack is how many of a device's latest operations and events are read.
	lookBack = 16
)

// countOldDevices gives a health to each device that has none. After a kill it goes on where it was.
func countOldDevices(st *store.Store, retention time.Duration, log *slog.Logger) error {
	for step, more := 0, true; more; step++ {
		if step == 1 {
			log.Info("upgrading the store: working out the devices' health")
		}
		err := st.Update(func(tx *store.Tx) error {
			devices := tx.Devices.Uncounted(countingStep)
			for _, d := range devices {
				recoverHealth(tx, d, retention)
			}
			more = len(devices) == countingStep
			return nil
		})
		if err != nil {
			return fmt.Errorf("working out the devices' health: %w", err)
		}
	}
	return nil
}

func recoverHealth(tx *store.Tx, d *record.Device, retention time.Duration) {
	if d.Reported && d.Api.Registration == nil {
		d.UnregisteredTime = unregisteredTime(tx, d, retention)
	}
	tx.Devices.Put(d)
	for _, op := range slices.Backward(tx.Operations.Latest(d.Api.Endpoint, lookBack)) {
		if !op.Api.Done || len(op.Api.Steps) == 0 {
			continue
		}
		end := op.Api.Steps[len(op.Api.Steps)-1].Time
		if store.Nanos(end) < store.Nanos(d.Api.HeardTime) {
			continue
		}
		// A pfod device's answer did not count as hearing from it.
		if op.Api.State == pb.OperationState_OPERATION_STATE_ANSWERED {
			d.Api.HeardTime = proto.CloneOf(end)
			tx.Devices.Put(d)
		}
		operation.NoteOutcome(tx, op)
	}
}

// unregisteredTime returns when a device's registration ended, or 0 if it has been heard from since.
func unregisteredTime(tx *store.Tx, d *record.Device, retention time.Duration) int64 {
	heard := store.Nanos(d.Api.HeardTime)
	for _, e := range tx.Events.Latest(d.Api.Endpoint, lookBack) {
		change := e.GetDevice().GetChange()
		if (change == pb.Change_CHANGE_EXPIRED || change == pb.Change_CHANGE_DEREGISTERED) && store.Nanos(e.Time) >= heard {
			return store.Nanos(e.Time)
		}
	}
	// The event has gone by now, and the last word is the nearest time that is known.
	if tx.Passed(heard + int64(retention)) {
		return heard
	}
	return 0
}
