package job

import (
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const restoredDetail = "the store was restored from a backup, and the job may have gone on after the backup was made"

// StopRestored stops each job of a restored backup whose operation is not safe to
// repeat, and counts those that were running. Any of such a job's devices may have
// had a turn or a retry since the backup was made, so none gets another.
func (r *Runner) StopRestored(tx *store.Tx) (wereRunning int) {
	store.EachRecord(tx.Jobs.Table, func(job *record.Job) {
		if job.Removing || job.Api.CannotRetry || r.operations.Repeatable(job.Api.Spec.Operation) {
			return
		}
		job.Restored, job.Api.CannotRetry = true, true
		if api := job.Api; api.State != running {
			api.Detail = strings.TrimPrefix(api.Detail+"; "+restoredDetail, "; ")
			tx.Jobs.Put(job)
			return
		}
		wereRunning++
		run := r.run(tx, job)
		run.halt(stopped, pb.Reason_REASON_STORE_RESTORED, restoredDetail)
		run.schedule()
	})
	return wereRunning
}

func errRestored(job *record.Job) error {
	return refusal.Invalid("job %s is from a restored backup, and any of its devices may have run it since; "+
		"start a job under a new name for those that must", job.Api.Name)
}
