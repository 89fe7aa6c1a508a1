package job

import (
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	stageInProgress = record.JobStage_JOB_STAGE_IN_PROGRESS
	stageAway       = record.JobStage_JOB_STAGE_AWAY
	stageRetry      = record.JobStage_JOB_STAGE_RETRY
	stageFailed     = record.JobStage_JOB_STAGE_FAILED
	stageCancelled  = record.JobStage_JOB_STAGE_CANCELLED
	stageSucceeded  = record.JobStage_JOB_STAGE_SUCCEEDED
)

func inProgress(stage record.JobStage) bool { return stage == stageInProgress || stage == stageAway }

// change is the only writer of a result's stage and outcome, so that the job's counts are always the sum of its results.
func (r run) change(result *record.JobResult, edit func()) {
	r.count(result, -1)
	edit()
	r.count(result, 1)
	r.tx.JobResults.Put(result)
	r.tx.Jobs.Put(r.job)
}

func (r run) move(result *record.JobResult, stage record.JobStage) {
	r.change(result, func() { result.Stage = stage })
}

// count adds a result to the job's counts n times.
func (r run) count(result *record.JobResult, n int64) {
	c, api := r.counts, result.Api
	add := func(count *int64, applies bool) {
		if applies {
			*count += n
		}
	}
	stage, unknown := result.Stage, api.State == pb.OperationState_OPERATION_STATE_UNKNOWN
	add(&c.Waiting, stage == stageRetry)
	add(&c.InProgress, inProgress(stage))
	add(&r.tx.EditMeta().InJobs, inProgress(stage))
	add(&c.Away, stage == stageAway)
	add(&c.Succeeded, stage == stageSucceeded)
	add(&c.Failed, stage == stageFailed && !unknown)
	add(&c.Unknown, stage == stageFailed && unknown)
	add(&c.Cancelled, stage == stageCancelled)

	ended := stage == stageSucceeded || stage == stageFailed || stage == stageCancelled
	add(&c.Sent, ended && api.SmsSent > 0)
	add(&c.Delivered, ended && api.Delivery == pb.Delivery_DELIVERY_DELIVERED)
	add(&c.Heard, ended && api.State == pb.OperationState_OPERATION_STATE_ANSWERED)
	add(&c.MayHaveTakenEffect, ended && api.MayHaveTakenEffect)
	c.SmsSent += n * int64(api.SmsSent)
	c.SmsReceived += n * int64(api.SmsReceived)
}

// Ended records the end of an operation that has a JobResult: one of a job, or the trigger that woke its device.
func (r *Runner) Ended(tx *store.Tx, op *record.Operation) {
	job, result := jobOf(tx, op), tx.JobResults.Get(op.JobResult)
	if result == nil || job.Removing {
		return // a trigger has outlived its job
	}
	run := r.run(tx, job)
	if op.Api.Automatic {
		run.change(result, func() { result.Api.SmsSent += op.Api.SmsSent })
		return
	}
	run.record(result, op)
	run.schedule()
}

// record makes an operation that has ended a device's result, and stops the job if too many have failed.
func (r run) record(result *record.JobResult, op *record.Operation) {
	r.change(result, func() {
		result.Api = resultOf(result.Api, op.Api)
		result.Stage = outcome(result.Api)
		result.Unsafe = unsafe(op)
	})
	switch result.Stage {
	case stageSucceeded:
		r.job.Successes++
	case stageFailed:
		r.job.Failures++
		r.checkFailures()
	}
}

// resultOf returns what an operation makes of the result that its device had before.
func resultOf(before *pb.JobResult, op *pb.Operation) *pb.JobResult {
	return &pb.JobResult{
		Endpoint: before.Endpoint, Number: op.Number, OperationId: op.Id,
		State: op.State, Reason: op.Reason, Detail: op.Detail, Response: proto.CloneOf(op.Response),
		Delivery: op.Delivery, MayHaveTakenEffect: op.MayHaveTakenEffect,
		SmsSent: before.SmsSent + op.SmsSent, SmsReceived: before.SmsReceived + op.SmsReceived,
	}
}

func codeClass(m *pb.CoapMessage) int { return int(m.GetCode() >> 5) }

func outcome(result *pb.JobResult) record.JobStage {
	switch result.State {
	case pb.OperationState_OPERATION_STATE_CANCELLED:
		return stageCancelled
	case pb.OperationState_OPERATION_STATE_SENT, pb.OperationState_OPERATION_STATE_ANSWERED:
		if codeClass(result.Response) <= 2 {
			return stageSucceeded
		}
	}
	return stageFailed
}

// unsafe reports whether repeating an operation could carry it out twice. With
// 4.xx or 5.03 a device turns a request away; any other 5.xx may come halfway through.
func unsafe(op *record.Operation) bool {
	response := op.Api.Response
	brokeOff := codeClass(response) == 5 && response.Code != pb.Code_CODE_SERVICE_UNAVAILABLE
	return !op.Repeatable && (op.Api.MayHaveTakenEffect || brokeOff)
}

// checkFailures stops a job in which too many devices have failed, if it has any left to start.
func (r run) checkFailures() {
	if r.job.Api.State != running || r.counts.Waiting == 0 {
		return
	}
	failures, ended := r.job.Failures, r.job.Failures+r.job.Successes
	var limit string
	switch percent := int64(r.spec.GetMaxFailurePercent()); {
	case r.spec.MaxFailures != nil && failures > int64(*r.spec.MaxFailures):
		limit = fmt.Sprint(*r.spec.MaxFailures)
	case failures >= leastFailures && failures*100 > ended*percent:
		limit = fmt.Sprintf("%d%%", percent)
	default:
		return
	}
	detail := fmt.Sprintf("%d of the first %d failed, and the limit is %s", failures, ended, limit)
	r.halt(stopped, pb.Reason_REASON_JOB_STOPPED, detail)
	r.tx.Emit(&pb.Event{Kind: &pb.Event_Notice{Notice: &pb.Notice{
		Kind: pb.NoticeKind_NOTICE_KIND_JOB_STOPPED, Detail: fmt.Sprintf("job %s has stopped: %s", r.job.Api.Name, detail),
	}}})
}

// Result is how a job stands for the device at a position.
type Result struct {
	Position int64
	*pb.JobResult
}

// Results returns up to limit of a job's results, from a position on.
func Results(tx *store.Tx, job *record.Job, from int64, limit int) (results []Result) {
	for _, stored := range withOperations(tx, tx.JobResults.List(job.Id, from, limit)) {
		results = append(results, current(tx, stored))
	}
	from = max(from, job.Started)
	names := namesFrom(tx, job, from, int64(limit-len(results)))
	store.PrefetchEach(tx, names, func(endpoint string) { tx.Devices.Get(endpoint) })
	for position := from; position < from+int64(len(names)); position++ {
		results = append(results, Result{position, withoutTurn(tx, job, position)})
	}
	return results
}

// Failures is Results for the devices that count as failed or unknown.
func Failures(tx *store.Tx, job *record.Job, from int64, limit int) (results []Result) {
	for _, stored := range tx.JobResults.InStage(stageFailed, job.Id, from, limit) {
		results = append(results, current(tx, stored))
	}
	return results
}

func current(tx *store.Tx, stored *record.JobResult) Result {
	_, position := store.SplitJobKey(stored.Key)
	switch stored.Stage {
	case stageInProgress, stageAway:
		return Result{position, resultOf(stored.Api, tx.Operations.Get(stored.Api.OperationId).GetApi())}
	case stageRetry:
		return Result{position, resultOf(stored.Api, &pb.Operation{
			Number: stored.Api.Number, State: pb.OperationState_OPERATION_STATE_QUEUED, Detail: "waiting for another turn",
		})}
	}
	return Result{position, stored.Api}
}

// withoutTurn returns the result of a device that has had no turn.
func withoutTurn(tx *store.Tx, job *record.Job, position int64) *pb.JobResult {
	endpoint := nameAt(tx, job, position)
	result := &pb.JobResult{
		Endpoint: endpoint, Number: tx.Devices.Get(endpoint).GetApi().GetNumber(),
		State: pb.OperationState_OPERATION_STATE_CANCELLED,
	}
	switch {
	case awaitsFirstTurn(job, position):
		result.State = pb.OperationState_OPERATION_STATE_QUEUED
		result.Detail = "waiting for its turn"
	case job.LeftOut == pb.Reason_REASON_STORE_RESTORED && !slices.Contains(job.Skipped, position):
		result.State, result.Reason = pb.OperationState_OPERATION_STATE_UNKNOWN, job.LeftOut
		result.MayHaveTakenEffect = true
		result.Detail = "it may have had its turn after the backup was made"
	case job.LeftOut == pb.Reason_REASON_JOB_STOPPED && !slices.Contains(job.Skipped, position):
		result.Reason = job.LeftOut
		result.Detail = "the job stopped before its turn"
	default:
		result.Reason = pb.Reason_REASON_CANCELLED
		result.Detail = "cancelled before its turn"
	}
	return result
}
