package job

import (
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// This file foresees a job's look-ups; see store.Tx.Prefetch.

// lookUpStarts looks up the devices whose turn has come, and returns the results of those that are retried.
func (r run) lookUpStarts() (retries []*record.JobResult) {
	turns := time.Duration(r.tx.After(0)-r.job.NextTurn).Seconds()*r.spec.Rate + 1
	n := min(r.counts.Waiting, r.freePlaces(), startsPerStep)
	if turns < float64(n) {
		n = int64(turns)
	}
	if n > 0 && r.counts.Waiting > r.unstarted() {
		retries = r.tx.JobResults.InStage(stageRetry, r.job.Id, 0, int(n))
	}
	names := namesFrom(r.tx, r.job, r.job.Started, min(n-int64(len(retries)), r.unstarted()))
	for _, result := range retries {
		names = append(names, result.Api.Endpoint)
	}
	store.PrefetchEach(r.tx, names, r.tx.LookUpDevice)
	return retries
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

// lookUpNames looks up the names of all of a job's devices.
func lookUpNames(tx *store.Tx, job *record.Job) {
	tx.Prefetch(func() {
		for position := int64(0); position < job.Api.Counts.Devices; position += store.NamesPerList {
			tx.JobLists.Get(listKey(job, position))
		}
	})
}
