package job

import (
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Retry is how far one retry of a job has come. The retried devices stay in
// their job, so a second retry takes only those that have failed again.
type Retry struct {
	// IncludeCancelled takes the devices that count as cancelled, after those that failed.
	IncludeCancelled bool

	// Retried and Unsafe count the devices that it has taken and passed over.
	Retried, Unsafe int64
	// Done is set once it has seen every device.
	Done bool

	failedSeen bool
	from       int64
	// jobRan is set once the job has been running during this retry.
	jobRan bool
}

// Retry takes one step of a retry, and returns how far that has then come.
func (r *Runner) Retry(tx *store.Tx, job *record.Job, retry Retry) (Retry, error) {
	state := job.Api.State
	switch {
	case job.Restored:
		return retry, errRestored(job)
	case job.Damaged:
		return retry, refusal.Invalid("the record of job %s was damaged, and its operation is lost; start a job under a new name", job.Api.Name)
	case retry.jobRan && (state == cancelled || state == stopped):
		retry.Done = true
		return retry, nil
	case state == cancelled && !job.Api.Done:
		return retry, refusal.Invalid("job %s is still being cancelled; retry it once it is done", job.Api.Name)
	}
	run, before := r.run(tx, job), retry.Retried
	stage := stageFailed
	if retry.failedSeen {
		stage = stageCancelled
	}
	results := tx.JobResults.InStage(stage, job.Id, retry.from, rowsPerStep)
	for _, result := range results {
		_, position := store.SplitJobKey(result.Key)
		retry.from = position + 1
		if result.Unsafe {
			retry.Unsafe++
		} else {
			retry.Retried++
			run.move(result, stageRetry)
		}
	}
	switch {
	case len(results) == rowsPerStep:
	case !retry.IncludeCancelled:
		retry.Done = true
	case !retry.failedSeen:
		retry.failedSeen = true
		retry.from = 0
	default:
		retry.Retried += run.takeLeftOut()
		retry.Done = true
	}
	if retry.Retried > before {
		job.Successes, job.Failures = 0, 0
		run.reopen()
		run.schedule()
	}
	retry.jobRan = retry.jobRan || job.Api.State == running
	return retry, nil
}

// takeLeftOut lets the devices wait again that a cancel or a stop left without a turn, and counts them.
func (r run) takeLeftOut() int64 {
	n := r.counts.Devices - r.job.Started - r.unstarted()
	if n == 0 {
		return 0
	}
	r.job.LeftOut = pb.Reason_REASON_UNSPECIFIED
	r.job.Skipped = nil
	r.counts.Cancelled -= n
	r.counts.Waiting += n
	return n
}

// dropRetries gives some of the devices that wait for another turn their last outcome back.
func (r run) dropRetries() {
	for _, result := range r.tx.JobResults.InStage(stageRetry, r.job.Id, 0, rowsPerStep) {
		r.move(result, outcome(result.Api))
	}
}
