package job

import (
	"math"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file serves callers who ask about one device.

// Waiting returns the jobs in which a device waits for a turn, the newest first.
func Waiting(tx *store.Tx, endpoint string) (jobs []*record.Job) {
	for _, job := range tx.Jobs.List(running, math.MaxInt64, math.MaxInt32) {
		if job.Api.Counts.Waiting == 0 {
			continue
		}
		position, found := positionOf(tx, job, endpoint)
		if found && (awaitsFirstTurn(job, position) || tx.JobResults.Get(store.JobKey(job.Id, position)).GetStage() == stageRetry) {
			jobs = append(jobs, job)
		}
	}
	return jobs
}

func awaitsFirstTurn(job *record.Job, position int64) bool {
	return position >= job.Started && job.LeftOut == pb.Reason_REASON_UNSPECIFIED && !slices.Contains(job.Skipped, position)
}

// CancelDevice cancels a job for one device, and reports whether that was waiting or in progress.
func (r *Runner) CancelDevice(tx *store.Tx, job *record.Job, endpoint string) bool {
	position, found := positionOf(tx, job, endpoint)
	if !found {
		return false
	}
	run, result := r.run(tx, job), tx.JobResults.Get(store.JobKey(job.Id, position))
	switch stage := result.GetStage(); {
	case awaitsFirstTurn(job, position):
		job.Skipped = append(job.Skipped, position)
		run.counts.Waiting--
		run.counts.Cancelled++
	case stage == stageRetry:
		run.move(result, outcome(result.Api))
	case inProgress(stage):
		r.operations.Cancel(tx, tx.Operations.Get(result.Api.OperationId))
	default:
		return false
	}
	run.schedule()
	return true
}

// passSkipped gives a result to each of the next devices that was cancelled before its turn.
func (r run) passSkipped() {
	job := r.job
	for slices.Contains(job.Skipped, job.Started) {
		result := &record.JobResult{Key: store.JobKey(job.Id, job.Started), Api: withoutTurn(r.tx, job, job.Started)}
		job.Skipped = slices.DeleteFunc(job.Skipped, func(position int64) bool { return position == job.Started })
		job.Started++
		r.counts.Cancelled--
		r.move(result, stageCancelled)
	}
}
