package job

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file decides when a job's next device starts: by its rate, its cap and its window.

const (
	// Devices start in groups that share a commit, stepTime apart.
	stepTime      = 100 * time.Millisecond
	startsPerStep = 128
	// reviewTime is how often a job that is at its cap looks for devices that are away.
	reviewTime = 30 * time.Second
	// windowCheck is how often a closed window is looked at, in case the clock was stepped.
	windowCheck = 15 * time.Minute
	// leastTimeout is what a device has that starts just before the window closes.
	leastTimeout = 15 * time.Minute
)

// inWindow reports whether devices may start now, and for how long that stays so. The time is 0 without a window.
func (r run) inWindow() (open bool, left time.Duration) {
	if r.spec.Window == nil {
		return true, 0
	}
	w, err := readWindow(r.spec.Window)
	if err != nil {
		return false, windowCheck // another instance knew a zone that this one lacks
	}
	now := r.tx.Wall(r.tx.After(0))
	open, change := w.at(now)
	return open, change.Sub(now)
}

// freePlaces returns how many more devices the cap lets start.
func (r run) freePlaces() int64 {
	places := int64(r.spec.GetMaxInProgress())
	if places == 0 {
		return math.MaxInt64
	}
	return places - (r.counts.InProgress - r.counts.Away)
}

func (r run) full() bool { return r.freePlaces() <= 0 }

// startDevices starts the devices whose turn has come. Those that are retried go first.
func (r run) startDevices() {
	open, left := r.inWindow()
	if !open {
		return
	}
	job := r.job
	// Turns that passed while the job or the gateway stood still are not made up for.
	job.NextTurn = max(job.NextTurn, r.tx.After(-2*stepTime))
	job.NextStep = r.tx.After(stepTime)
	retries := r.lookUpStarts()
	for range startsPerStep {
		if job.Api.State != running || r.counts.Waiting == 0 || r.full() || !r.tx.Passed(job.NextTurn) {
			return
		}
		job.NextTurn += int64(float64(time.Second) / r.spec.Rate)
		var result *record.JobResult
		result, retries = r.nextResult(retries)
		spec := OperationFor(r.spec, result.Api.Endpoint)
		if r.spec.Window != nil && spec.Timeout.AsDuration() == 0 {
			// A device that is off must not be rebooted when it returns at noon.
			spec.Timeout = durationpb.New(max(left, leastTimeout))
		}
		r.start(result, spec)
	}
	job.NextStep = 0
}

// nextResult takes the next device that waits. It is given the retries that have been read, and returns the rest.
func (r run) nextResult(retries []*record.JobResult) (_ *record.JobResult, rest []*record.JobResult) {
	if r.counts.Waiting > r.unstarted() {
		if len(retries) == 0 {
			retries = r.tx.JobResults.InStage(stageRetry, r.job.Id, 0, startsPerStep)
		}
		return retries[0], retries[1:]
	}
	r.passSkipped()
	position := r.job.Started
	r.job.Started++
	r.counts.Waiting--
	return &record.JobResult{Key: store.JobKey(r.job.Id, position), Api: &pb.JobResult{Endpoint: nameAt(r.tx, r.job, position)}}, nil
}

func (r run) start(result *record.JobResult, spec *pb.OperationSpec) {
	r.move(result, stageInProgress)
	op, err := r.operations.Start(r.tx, r.job, result.Key, spec)
	switch {
	case err != nil:
		r.record(result, refused(result.Api, err))
	case result.Stage != stageInProgress: // it has ended already
	case op.Api.Done: // a batch of store format 1 had done it
		r.record(result, op)
	default:
		result.Api.OperationId = op.Api.Id
		r.tx.JobResults.Put(result)
		r.checkAway(result, op)
	}
}

// refused stands for an operation that could not be made.
func refused(result *pb.JobResult, err error) *record.Operation {
	op := &pb.Operation{
		Number: result.Number, State: pb.OperationState_OPERATION_STATE_FAILED,
		Reason: refusal.ReasonOf(err, pb.Reason_REASON_INVALID_ARGUMENT), Detail: err.Error(),
	}
	if op.Reason == pb.Reason_REASON_NOT_FOUND {
		op.State = pb.OperationState_OPERATION_STATE_CANCELLED
		op.Reason = pb.Reason_REASON_DEVICE_DELETED
		op.Detail = "the device was deleted"
	}
	return &record.Operation{Api: op}
}

// checkAway frees the place of a device that may keep its operation waiting for hours.
func (r run) checkAway(result *record.JobResult, op *record.Operation) {
	if r.spec.GetMaxInProgress() > 0 && r.operations.Away(r.tx, op) {
		r.move(result, stageAway)
	}
}

// review looks for devices that are away, if others wait for their places.
func (r run) review() {
	if !r.full() || r.counts.Waiting == 0 || r.job.NextReview > r.tx.After(0) {
		return
	}
	r.job.NextReview = r.tx.After(reviewTime)
	for _, result := range withOperations(r.tx, r.tx.JobResults.InStage(stageInProgress, r.job.Id, 0, largestCap)) {
		r.checkAway(result, r.tx.Operations.Get(result.Api.OperationId))
	}
}

// schedule sets the time of a job's next step and what it waits for, or ends the job. It saves the job.
func (r run) schedule() {
	job, api := r.job, r.job.Api
	r.tx.Jobs.Put(job)
	if api.State == running {
		api.Detail = ""
	}
	switch open, left := r.inWindow(); {
	case api.Done:
	case r.counts.Waiting+r.counts.InProgress == 0:
		r.end()
	case api.State == cancelled, api.State == stopped && r.counts.Waiting > 0:
		job.Due = r.tx.After(0)
	case r.counts.Waiting == 0:
		job.Due = 0
	case !open:
		job.Due = r.tx.After(min(left, windowCheck))
		api.Detail = fmt.Sprintf("waiting for the window, which opens at %s %s", r.spec.Window.Start, cmp.Or(r.spec.Window.TimeZone, "UTC"))
	case r.full():
		job.Due = max(job.NextReview, job.NextStep, job.NextTurn)
	default:
		job.Due = max(job.NextTurn, job.NextStep)
	}
}

func (r run) end() {
	api := r.job.Api
	if api.State == running {
		api.State = finished
	}
	api.Done = true
	api.EndTime = r.tx.Timestamp()
	r.job.Due = r.tx.After(r.settings.Load().Retention)
}
