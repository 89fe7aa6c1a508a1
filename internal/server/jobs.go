package server

import (
	"cmp"
	"context"
	"math"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// cancelWait is how long CancelJob waits for the last of a job's operations to end.
const cancelWait = 2 * time.Second

// CreateJob implements the API.
func (s *Server) CreateJob(ctx context.Context, req *pb.CreateJobRequest) (*pb.CreateJobResponse, error) {
	draft, err := s.draftJob(ctx, req.Name, req.Spec, store.Devices.Matching)
	if err != nil {
		return nil, err
	}
	return s.acceptJob(ctx, draft)
}

func (s *Server) acceptJob(ctx context.Context, draft jobDraft) (*pb.CreateJobResponse, error) {
	if closed(s.draining) {
		return nil, errDraining
	}
	return updateAsCaller(ctx, s, func(tx *store.Tx) (*pb.CreateJobResponse, error) {
		created, err := lwm2m.Jobs(s.engine).Create(tx, draft.name, draft.spec, draft.endpoints)
		return &pb.CreateJobResponse{Job: proto.CloneOf(created.GetApi())}, err
	})
}

// GetJob implements the API.
func (s *Server) GetJob(ctx context.Context, req *pb.GetJobRequest) (*pb.GetJobResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetJobResponse, error) {
		found, err := job.Find(tx, req.Name)
		return &pb.GetJobResponse{Job: found.GetApi()}, err
	})
}

// WaitJob implements the API.
func (s *Server) WaitJob(ctx context.Context, req *pb.WaitJobRequest) (*pb.WaitJobResponse, error) {
	if err := checkWait("timeout", req.Timeout); err != nil {
		return nil, err
	}
	r := &pb.WaitJobResponse{}
	look := func() (bool, error) {
		got, err := s.GetJob(ctx, &pb.GetJobRequest{Name: req.Name})
		r.Job = got.GetJob()
		return r.Job.GetDone(), err
	}
	timedOut, err := s.followFor(ctx, req.Timeout, store.JobsTopic, look)
	if timedOut {
		_, err = look() // the topic tells of no progress
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// ListJobs implements the API.
func (s *Server) ListJobs(ctx context.Context, req *pb.ListJobsRequest) (*pb.ListJobsResponse, error) {
	before, err := idToken(req.PageToken)
	if err != nil {
		return nil, err
	}
	return view(ctx, s, func(tx *store.Tx) (*pb.ListJobsResponse, error) {
		r, size := &pb.ListJobsResponse{}, pageSize(req.PageSize)
		found := tx.Jobs.List(req.State, cmp.Or(before, math.MaxInt64), size+1)
		r.Jobs, _ = page(found, size, (*record.Job).GetApi, (*pb.Job).GetName)
		if n := len(r.Jobs); n < len(found) {
			r.NextPageToken = formatToken(found[n-1].Id)
		}
		return r, nil
	})
}

// ListJobResults implements the API.
func (s *Server) ListJobResults(ctx context.Context, req *pb.ListJobResultsRequest) (*pb.ListJobResultsResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.ListJobResultsResponse, error) {
		from, tokenErr := idToken(req.PageToken)
		of, err := job.Find(tx, req.Name)
		if err := cmp.Or(tokenErr, err); err != nil {
			return nil, err
		}
		list := job.Results
		if req.FailedOnly {
			list = job.Failures
		}
		r, size := &pb.ListJobResultsResponse{}, pageSize(req.PageSize)
		found := list(tx, of, min(from, of.Api.Counts.Devices), size+1)
		r.Results, _ = page(found, size, func(result job.Result) *pb.JobResult {
			result.Response = s.withValues(&pb.Operation{Spec: of.Api.Spec.Operation, Response: result.Response}).Response
			return result.JobResult
		}, (*pb.JobResult).GetEndpoint)
		if n := len(r.Results); n < len(found) {
			r.NextPageToken = formatToken(found[n].Position)
		}
		return r, nil
	})
}

// CancelJob implements the API.
func (s *Server) CancelJob(ctx context.Context, req *pb.CancelJobRequest) (*pb.CancelJobResponse, error) {
	r, err := update(s, func(tx *store.Tx) (*pb.CancelJobResponse, error) {
		found, err := job.Find(tx, req.Name)
		if err != nil {
			return nil, err
		}
		endpoint, _, err := s.filter(tx, req.Device)
		if err != nil {
			return nil, err
		}
		r := &pb.CancelJobResponse{}
		if req.Device == "" {
			lwm2m.Jobs(s.engine).Cancel(tx, found)
		} else {
			r.DeviceCancelled = lwm2m.Jobs(s.engine).CancelDevice(tx, found, endpoint)
		}
		r.Job = proto.CloneOf(found.Api)
		return r, nil
	})
	if err != nil || r.Job.Done || req.Device != "" {
		return r, err
	}
	// The job is cancelled, so the caller learns of that even if the wait fails.
	if later, err := s.WaitJob(ctx, &pb.WaitJobRequest{Name: req.Name, Timeout: durationpb.New(cancelWait)}); err == nil {
		r.Job = later.Job
	}
	return r, nil
}

// RetryJob implements the API.
func (s *Server) RetryJob(_ context.Context, req *pb.RetryJobRequest) (r *pb.RetryJobResponse, err error) {
	for retry := (job.Retry{IncludeCancelled: req.IncludeCancelled}); !retry.Done && err == nil; {
		if closed(s.draining) {
			return nil, errDraining
		}
		// The store may run the function twice, so it must not build on its own result.
		before := retry
		r, err = update(s, func(tx *store.Tx) (*pb.RetryJobResponse, error) {
			found, err := job.Find(tx, req.Name)
			if err != nil {
				return nil, err
			}
			retry, err = lwm2m.Jobs(s.engine).Retry(tx, found, before)
			return &pb.RetryJobResponse{Job: proto.CloneOf(found.Api), Retried: retry.Retried, Unsafe: retry.Unsafe}, err
		})
	}
	return r, err
}
