package server

import (
	"cmp"
	"context"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// WakeFleet implements the API.
func (s *Server) WakeFleet(ctx context.Context, req *pb.WakeFleetRequest) (*pb.WakeFleetResponse, error) {
	if (len(req.Endpoints) == 0) == (req.EndpointPrefix == nil) {
		return nil, refusal.Invalid("give either endpoints or endpoint_prefix")
	}
	wake := &pb.OperationSpec_Wake{Wake: cmp.Or(req.Wake, &pb.Wake{})}
	spec := &pb.JobSpec{Operation: &pb.OperationSpec{Action: wake, Timeout: req.Timeout}, Devices: req.Endpoints, Rate: req.Rate}
	matching := store.Devices.Matching
	if req.EndpointPrefix != nil {
		spec.Filter = &pb.DeviceFilter{Prefix: *req.EndpointPrefix}
		// Unlike a filter's prefix, this one is of the name even if it starts with "+".
		matching = func(t store.Devices, f *pb.DeviceFilter, after string, limit int) []*record.Device {
			return t.List(f.Prefix, after, limit)
		}
	}
	draft, err := s.draftJob(ctx, req.Batch, spec, matching)
	if err != nil {
		return nil, err
	}
	if len(draft.endpoints) > 0 {
		if _, err := s.acceptJob(ctx, draft); err != nil {
			return nil, err
		}
	}
	return &pb.WakeFleetResponse{Batch: draft.name, Devices: int64(len(draft.endpoints))}, nil
}

// GetBatch implements the API.
func (s *Server) GetBatch(ctx context.Context, req *pb.GetBatchRequest) (*pb.GetBatchResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetBatchResponse, error) {
		states := tx.Operations.Batch(req.Batch)
		if found, err := job.Find(tx, req.Batch); err == nil {
			// A trigger that shares another's counts as queued.
			c, sharing := found.Api.Counts, min(states[pb.OperationState_OPERATION_STATE_QUEUED], found.Api.Counts.InProgress)
			return &pb.GetBatchResponse{
				Queued: c.Waiting + sharing, Running: c.InProgress - sharing,
				Succeeded: c.Succeeded, Failed: c.Failed + c.Unknown + c.Cancelled,
			}, nil
		}
		if len(states) == 0 {
			return nil, refusal.NotFound("there is no batch %q", req.Batch)
		}
		return countBatch(states), nil
	})
}

// countBatch counts a batch of store format 1, which is only its operations.
func countBatch(states map[pb.OperationState]int64) *pb.GetBatchResponse {
	r := &pb.GetBatchResponse{}
	for state, n := range states {
		switch state {
		case pb.OperationState_OPERATION_STATE_QUEUED:
			r.Queued += n
		case pb.OperationState_OPERATION_STATE_RUNNING:
			r.Running += n
		case pb.OperationState_OPERATION_STATE_ANSWERED, pb.OperationState_OPERATION_STATE_SENT:
			r.Succeeded += n
		default:
			r.Failed += n
		}
	}
	return r
}
