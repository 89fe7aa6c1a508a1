package store

import (
	"database/sql"
	"math"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file has the stand-ins of jobs' damaged records. Each keeps a job's counts the sum of its results.

// jobStandIn keeps the name, so that a repeated call does not run the job again.
func (tx *Tx) jobStandIn(id int64) *record.Job {
	var name sql.NullString
	tx.columns("name FROM jobs WHERE id", id, &name)
	const ofJob = "id >= ? AND id < ?"
	first, end := JobKey(id, 0), JobKey(id+1, 0)
	in := func(stage record.JobStage) int64 {
		return tx.JobResults.count(ofJob+" AND stage = ?", first, end, int64(stage))
	}
	counts := &pb.JobCounts{
		Devices:    tx.JobResults.count(ofJob, first, end),
		Waiting:    in(record.JobStage_JOB_STAGE_RETRY),
		InProgress: in(record.JobStage_JOB_STAGE_IN_PROGRESS) + in(record.JobStage_JOB_STAGE_AWAY),
		Away:       in(record.JobStage_JOB_STAGE_AWAY),
		Succeeded:  tx.JobResults.count(ofJob+" AND stage IS NULL", first, end),
		Failed:     in(record.JobStage_JOB_STAGE_FAILED),
		Cancelled:  in(record.JobStage_JOB_STAGE_CANCELLED),
	}
	return &record.Job{
		Id: id, Due: tx.After(0), Started: counts.Devices, LeftOut: pb.Reason_REASON_RECORD_DAMAGED, Damaged: true, Removing: !name.Valid,
		Api: &pb.Job{
			Name: name.String, Spec: &pb.JobSpec{Operation: &pb.OperationSpec{}}, Counts: counts, CreateTime: tx.Timestamp(),
			State: pb.JobState_JOB_STATE_STOPPED, Done: !name.Valid, Detail: "its record was damaged", CannotRetry: true,
		},
	}
}

// jobListStandIn has an empty name for each one that is lost.
func (tx *Tx) jobListStandIn(key int64) proto.Message {
	id, position := SplitJobKey(key)
	names := min(tx.Jobs.Get(id).GetApi().GetCounts().GetDevices()-position, NamesPerList)
	if names <= 0 {
		return nil
	}
	return &record.JobList{Key: key, Endpoints: make([]string, names)}
}

func (tx *Tx) jobResultStandIn(key int64) *record.JobResult {
	stage := sql.NullInt64{}
	tx.columns("stage FROM job_results WHERE id", key, &stage)
	if !stage.Valid {
		stage.Int64 = int64(record.JobStage_JOB_STAGE_SUCCEEDED)
	}
	api := &pb.JobResult{
		State: pb.OperationState_OPERATION_STATE_UNKNOWN, Reason: pb.Reason_REASON_RECORD_DAMAGED,
		Detail: "its record was damaged", MayHaveTakenEffect: true,
	}
	id, position := SplitJobKey(key)
	if names := tx.JobLists.Get(key - position%NamesPerList).GetEndpoints(); int(position%NamesPerList) < len(names) {
		api.Endpoint = names[position%NamesPerList]
	}
	tx.Operations.flush()
	api.OperationId = tx.session.number("SELECT MAX(id) FROM operations WHERE endpoint = ? AND batch = ?", api.Endpoint, tx.Jobs.Get(id).GetApi().GetName())
	return &record.JobResult{Key: key, Api: api, Stage: record.JobStage(stage.Int64), Unsafe: true}
}

// jobResultOf returns the key of the result that waits for an operation, or 0.
func (tx *Tx) jobResultOf(name string, operation int64) int64 {
	job := tx.Jobs.ByName(name)
	if job == nil {
		return 0
	}
	for _, stage := range []record.JobStage{record.JobStage_JOB_STAGE_IN_PROGRESS, record.JobStage_JOB_STAGE_AWAY} {
		for _, result := range tx.JobResults.InStage(stage, job.Id, 0, math.MaxInt32) {
			if result.Api.OperationId == operation {
				return result.Key
			}
		}
	}
	return 0
}
