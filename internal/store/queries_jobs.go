package store

import (
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const positionBits = 32

// NamesPerList is how many names of a job's devices share a row. It is a part of the store's format.
const NamesPerList = 500

// JobKey returns the key of a position in a job, so that a job's rows lie together and in order.
func JobKey(job, position int64) int64 { return job<<positionBits | position }

// SplitJobKey is the inverse of JobKey.
func SplitJobKey(key int64) (job, position int64) {
	return key >> positionBits, key & (1<<positionBits - 1)
}

// Jobs is the table of jobs.
type Jobs struct{ *Table[int64, *record.Job] }

func newJobs(tx *Tx) Jobs {
	return Jobs{newTable(tx, layout[int64, *record.Job]{
		name: "jobs", key: "id", keyOf: (*record.Job).GetId,
		columns: []string{"due", "name", "state"},
		values: func(r *record.Job) []any {
			return []any{orNull(r.Due), when(!r.Removing, r.Api.Name), int64(r.Api.State)}
		},
		topics: func(tx *Tx, r *record.Job) {
			if r.Api.Done {
				tx.signal(JobsTopic)
			}
		},
	})}
}

// ByName returns the job with a name, or nil.
func (t Jobs) ByName(name string) *record.Job { return t.first("name = ?", name) }

// LastID returns the highest id that a job has, or 0.
func (t Jobs) LastID() int64 { return t.first("1 = 1 ORDER BY id DESC").GetId() }

// List returns the jobs before an id, the newest first: those in a state, or all.
func (t Jobs) List(state pb.JobState, before int64, limit int) []*record.Job {
	if state == pb.JobState_JOB_STATE_UNSPECIFIED {
		return t.where("id < ? AND name IS NOT NULL ORDER BY id DESC LIMIT ?", before, limit)
	}
	return t.where("id < ? AND name IS NOT NULL AND state = ? ORDER BY id DESC LIMIT ?", before, int64(state), limit)
}

func newJobLists(tx *Tx) *Table[int64, *record.JobList] {
	return newTable(tx, layout[int64, *record.JobList]{name: "job_lists", key: "id", keyOf: (*record.JobList).GetKey})
}

// JobResults is the table of the jobs' devices that have had a turn.
type JobResults struct {
	*Table[int64, *record.JobResult]
}

func newJobResults(tx *Tx) JobResults {
	return JobResults{newTable(tx, layout[int64, *record.JobResult]{
		name: "job_results", key: "id", keyOf: (*record.JobResult).GetKey,
		columns: []string{"stage"},
		values: func(r *record.JobResult) []any {
			return []any{when(r.Stage != record.JobStage_JOB_STAGE_SUCCEEDED, int64(r.Stage))}
		},
	})}
}

// List returns a job's results from a position on, in order.
func (t JobResults) List(job, from int64, limit int) []*record.JobResult {
	return t.where("id >= ? AND id < ? ORDER BY id LIMIT ?", JobKey(job, from), JobKey(job+1, 0), limit)
}

// InStage is List for the results in one stage, which is not that of success.
func (t JobResults) InStage(stage record.JobStage, job, from int64, limit int) []*record.JobResult {
	return t.where("stage = ? AND id >= ? AND id < ? ORDER BY id LIMIT ?", int64(stage), JobKey(job, from), JobKey(job+1, 0), limit)
}

// OfBatches returns the operations in a queue that belong to a job.
func (t Operations) OfBatches(queue string) []*record.Operation {
	return t.where("queue = ? AND batch IS NOT NULL ORDER BY id", queue)
}
