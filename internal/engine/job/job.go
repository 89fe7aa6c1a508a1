package job

import (
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	running   = pb.JobState_JOB_STATE_RUNNING
	finished  = pb.JobState_JOB_STATE_FINISHED
	stopped   = pb.JobState_JOB_STATE_STOPPED
	cancelled = pb.JobState_JOB_STATE_CANCELLED

	// rowsPerStep bounds the results that one transaction cancels, retries or removes.
	rowsPerStep = 500
)

// Operations is the layer that runs operations.
type Operations interface {
	// Start accepts the operation of the result with a key. The operation may
	// have ended by the time that Start returns.
	Start(tx *store.Tx, job *record.Job, result int64, spec *pb.OperationSpec) (*record.Operation, error)
	// Cancel ends an operation, unless it has ended.
	Cancel(tx *store.Tx, op *record.Operation)
	// Away reports whether an operation waits for a device that is off, asleep or overdue.
	Away(tx *store.Tx, op *record.Operation) bool
	// Repeatable reports whether an operation is safe to carry out twice.
	Repeatable(spec *pb.OperationSpec) bool
	// Cost returns the SMS that an operation is expected to send, or why it would fail at once.
	Cost(tx *store.Tx, spec *pb.OperationSpec) (int, error)
}

// Runner runs the jobs in a store. Its methods leave the commit to the caller.
type Runner struct {
	operations Operations
	settings   *atomic.Pointer[settings.Settings]
}

// NewRunner returns a Runner.
func NewRunner(operations Operations, s *atomic.Pointer[settings.Settings]) *Runner {
	return &Runner{operations: operations, settings: s}
}

// run is one job within one transaction.
type run struct {
	*Runner
	tx     *store.Tx
	job    *record.Job
	spec   *pb.JobSpec
	counts *pb.JobCounts
}

func (r *Runner) run(tx *store.Tx, job *record.Job) run {
	return run{Runner: r, tx: tx, job: job, spec: job.Api.Spec, counts: job.Api.Counts}
}

// Find returns the job with a name.
func Find(tx *store.Tx, name string) (*record.Job, error) {
	if validName.MatchString(name) {
		if job := tx.Jobs.ByName(name); job != nil {
			return job, nil
		}
	}
	return nil, refusal.NotFound("there is no job %q; one that is done is kept for the setting retention", name)
}

// Create accepts a job for distinct endpoints, with a spec that Normalize has
// returned. If a job has the name, it gains the endpoints that it lacks.
func (r *Runner) Create(tx *store.Tx, name string, spec *pb.JobSpec, endpoints []string) (*record.Job, error) {
	job := tx.Jobs.ByName(name)
	switch {
	case job == nil && len(endpoints) == 0:
		return nil, refusal.NotFound("no device matches")
	case job == nil:
		job = newJob(tx, name, spec)
	case !sameOperation(job.Api.Spec.Operation, spec.Operation):
		return nil, refusal.New(pb.Reason_REASON_IDEMPOTENCY_MISMATCH, "the name %q belongs to a job with a different operation", name)
	default:
		endpoints = lacking(tx, job, endpoints)
	}
	if len(endpoints) > 0 && job.Restored {
		return nil, errRestored(job)
	}
	if len(endpoints) > 0 {
		run := r.run(tx, job)
		run.add(endpoints)
		run.step()
	}
	return job, nil
}

func newJob(tx *store.Tx, name string, spec *pb.JobSpec) *record.Job {
	return &record.Job{
		Id: tx.Jobs.LastID() + 1, NextTurn: tx.After(0), ContinuesBatch: len(tx.Operations.Batch(name)) > 0,
		Api: &pb.Job{
			Name: name, Spec: proto.CloneOf(spec), State: running, Counts: &pb.JobCounts{},
			CreateTime: tx.Timestamp(), TokenName: tx.TokenName,
		},
	}
}

// sameOperation ignores the timeout, since a caller that repeats a call has less time left.
func sameOperation(first, repeated *pb.OperationSpec) bool {
	repeated = proto.CloneOf(repeated)
	repeated.Timeout = first.Timeout
	return proto.Equal(first, repeated)
}

func (r run) add(endpoints []string) {
	appendNames(r.tx, r.job, endpoints)
	n := int64(len(endpoints))
	r.counts.Devices += n
	if r.job.LeftOut == pb.Reason_REASON_UNSPECIFIED {
		r.counts.Waiting += n
		r.reopen()
	} else {
		r.counts.Cancelled += n
	}
	r.tx.Jobs.Put(r.job)
}

func (r run) reopen() {
	api := r.job.Api
	api.State = running
	api.Done = false
	api.EndTime = nil
}

// unstarted counts the devices that wait for their first turn.
func (r run) unstarted() int64 {
	if r.job.LeftOut != pb.Reason_REASON_UNSPECIFIED {
		return 0
	}
	return r.counts.Devices - r.job.Started - int64(len(r.job.Skipped))
}

// halt lets no further device start. The devices that wait for a retry are put back by the next steps.
func (r run) halt(state pb.JobState, reason pb.Reason, detail string) {
	if r.job.LeftOut == pb.Reason_REASON_UNSPECIFIED {
		n := r.unstarted()
		r.counts.Waiting -= n
		if reason == pb.Reason_REASON_STORE_RESTORED {
			r.counts.Unknown += n
		} else {
			r.counts.Cancelled += n
		}
		r.job.LeftOut = reason
	}
	r.job.Api.State = state
	r.job.Api.Detail = detail
}

// Cancel cancels a job, unless it is done. It ends the first of the operations
// in progress, and leaves the others to Tick; see Cancelled.
func (r *Runner) Cancel(tx *store.Tx, job *record.Job) {
	if job.Api.Done {
		return
	}
	run := r.run(tx, job)
	var detail string
	if job.Api.CannotRetry {
		detail = job.Api.Detail // why it cannot be retried
	}
	run.halt(cancelled, pb.Reason_REASON_CANCELLED, detail)
	run.step()
}

// Cancelled reports whether an operation that has a JobResult is one of a cancelled job. Nothing more may be sent for it.
func (*Runner) Cancelled(tx *store.Tx, op *record.Operation) bool {
	// Others may wait for an automatic trigger. It ends with the last operation that does.
	return !op.Api.Automatic && jobOf(tx, op).GetApi().GetState() == cancelled
}

func jobOf(tx *store.Tx, op *record.Operation) *record.Job {
	id, _ := store.SplitJobKey(op.JobResult)
	return tx.Jobs.Get(id)
}

// Tick takes the next step of some of the jobs whose time has come.
func (r *Runner) Tick(tx *store.Tx) {
	const jobsPerTick = 4
	tx.Jobs.EachDue(jobsPerTick, func(job *record.Job) {
		if job.Api.Done {
			remove(tx, job)
		} else {
			r.run(tx, job).step()
		}
	})
}

// step does a bounded share of what a job has to do now.
func (r run) step() {
	if r.job.Api.State == running {
		r.startDevices()
		r.review()
	}
	if r.job.Api.State != running {
		r.dropRetries()
	}
	if r.job.Api.State == cancelled {
		r.cancelOperations()
	}
	r.schedule()
}

func (r run) cancelOperations() {
	for _, stage := range []record.JobStage{stageInProgress, stageAway} {
		for _, result := range withOperations(r.tx, r.tx.JobResults.InStage(stage, r.job.Id, 0, rowsPerStep)) {
			r.operations.Cancel(r.tx, r.tx.Operations.Get(result.Api.OperationId))
		}
	}
}

// remove removes some of the rows of a job whose retention is over, and at last the job.
func remove(tx *store.Tx, job *record.Job) {
	job.Removing = true
	tx.Jobs.Put(job)
	for range min(job.Started, rowsPerStep) {
		job.Started--
		tx.JobResults.Delete(&record.JobResult{Key: store.JobKey(job.Id, job.Started)})
	}
	if job.Started == 0 {
		removeNames(tx, job)
		tx.Jobs.Delete(job)
	}
}
