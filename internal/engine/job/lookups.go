package job

import (
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// This file foresees a job's look-ups; see store.Tx.Prefetch.

// lookUpStarts looks up the devices whose first turn has come.
func (r run) lookUpStarts() {
	turns := time.Duration(r.tx.After(0)-r.job.NextTurn).Seconds()*r.spec.Rate + 1
	n := min(r.unstarted(), r.freePlaces())
	if turns < float64(n) {
		n = int64(turns)
	}
	store.PrefetchEach(r.tx, namesFrom(r.tx, r.job, r.job.Started, min(n, startsPerStep)), r.tx.LookUpDevice)
}

// withOperations looks up the operations of those results that are in progress, and returns the results.
func withOperations(tx *store.Tx, results []*record.JobResult) []*record.JobResult {
	store.PrefetchEach(tx, results, func(result *record.JobResult) {
		if inProgress(result.Stage) {
			tx.LookUpOperation(tx.Operations.Get(result.Api.OperationId))
		}
	})
	return results
}
