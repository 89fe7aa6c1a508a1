package server

import (
	"cmp"
	"context"
	"errors"

	"github.com/plgd-dev/go-coap/v3/message"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	maxBatch = 1000
	// batchSlotCount bounds the operations of batches under one commit, apart from a
	// single larger batch. Beyond it they would only keep the bearers waiting.
	batchSlotCount = 128
)

// Submit implements the API.
func (s *Server) Submit(ctx context.Context, req *pb.SubmitRequest) (*pb.SubmitResponse, error) {
	if closed(s.draining) {
		return nil, errDraining
	}
	draft, err := s.engine.NewDraft(req.Spec)
	if err := cmp.Or(err, checkWait("wait", req.Wait)); err != nil {
		return nil, err
	}
	lookups := func(tx *store.Tx) { draft.LookUp(tx, s.sms) }
	response, err := updateAfter(s, lookups, asCaller(ctx, func(tx *store.Tx) (*pb.SubmitResponse, error) {
		op, err := s.engine.Submit(tx, draft)
		return &pb.SubmitResponse{Operation: proto.CloneOf(s.withValues(op.GetApi()))}, err
	}))
	if err != nil || req.Wait == nil {
		return response, err
	}
	// The operation has been accepted, so the caller learns of it even if the wait fails.
	if later, err := s.WaitOperation(ctx, &pb.WaitOperationRequest{Id: response.Operation.Id, Timeout: req.Wait}); err == nil {
		response.Operation = later.Operation
	}
	return response, nil
}

// SubmitBatch implements the API.
func (s *Server) SubmitBatch(ctx context.Context, req *pb.SubmitBatchRequest) (*pb.SubmitBatchResponse, error) {
	if closed(s.draining) {
		return nil, errDraining
	} else if len(req.Specs) > maxBatch {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the batch has %d operations; %d is the most", len(req.Specs), maxBatch)
	}
	drafts := make([]*lwm2m.Draft, len(req.Specs))
	for i, spec := range req.Specs {
		var err error
		if drafts[i], err = s.engine.NewDraft(spec); err != nil {
			return nil, refusal.AtIndex(err, i)
		}
	}
	share := min(int64(len(drafts)), batchSlotCount)
	if err := s.batchSlots.Acquire(ctx, share); err != nil {
		return nil, err
	}
	defer s.batchSlots.Release(share)
	var cause error
	response, err := updateAsCaller(ctx, s, func(tx *store.Tx) (*pb.SubmitBatchResponse, error) {
		store.PrefetchEach(tx, drafts, func(draft *lwm2m.Draft) { draft.LookUp(tx, s.sms) })
		ids := make([]int64, len(drafts))
		for i, draft := range drafts {
			var op *record.Operation
			op, cause = s.engine.Submit(tx, draft)
			if cause != nil {
				return nil, refusal.AtIndex(cause, i)
			}
			ids[i] = op.Api.Id
		}
		return &pb.SubmitBatchResponse{Ids: ids}, nil
	})
	s.sms.NoticeShortfall(cause)
	return response, err
}

func operation(tx *store.Tx, id int64) (*record.Operation, error) {
	if op := tx.Operations.Get(id); op != nil {
		return op, nil
	}
	return nil, refusal.NotFound("there is no operation %d; one that has ended is kept for the setting retention", id)
}

// GetOperation implements the API.
func (s *Server) GetOperation(ctx context.Context, req *pb.GetOperationRequest) (*pb.GetOperationResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetOperationResponse, error) {
		op, err := operation(tx, req.Id)
		return &pb.GetOperationResponse{Operation: s.withValues(op.GetApi())}, err
	})
}

func checkWait(name string, d *durationpb.Duration) error {
	if d != nil && (!d.IsValid() || d.AsDuration() < 0) {
		return refusal.Invalid("%s is negative, or not a valid duration", name)
	}
	return nil
}

// followFor is follow with an optional timeout, whose end is no error.
func (s *Server) followFor(ctx context.Context, timeout *durationpb.Duration, topic store.Topic, step func() (bool, error)) (timedOut bool, err error) {
	waiting := ctx
	if timeout != nil {
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, timeout.AsDuration())
		defer cancel()
	}
	err = s.follow(waiting, topic, step)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		return true, nil
	}
	return false, err
}

// WaitOperation implements the API.
func (s *Server) WaitOperation(ctx context.Context, req *pb.WaitOperationRequest) (*pb.WaitOperationResponse, error) {
	if err := checkWait("timeout", req.Timeout); err != nil {
		return nil, err
	}
	var op *pb.Operation
	_, err := s.followFor(ctx, req.Timeout, store.OperationTopic(req.Id), func() (bool, error) {
		got, err := s.GetOperation(ctx, &pb.GetOperationRequest{Id: req.Id})
		op = got.GetOperation()
		return op.GetDone() || req.AfterVersion != nil && op.GetVersion() > *req.AfterVersion, err
	})
	if err != nil {
		return nil, err
	}
	return &pb.WaitOperationResponse{Operation: op}, nil
}

// filter returns the endpoint and the number that a list is limited to, if a device is named.
func (s *Server) filter(tx *store.Tx, name string) (endpoint, number string, err error) {
	if name == "" {
		return "", "", nil
	}
	d, number, err := s.engine.Find(tx, name)
	return d.GetApi().GetEndpoint(), number, err
}

// CancelOperation implements the API.
func (s *Server) CancelOperation(_ context.Context, req *pb.CancelOperationRequest) (*pb.CancelOperationResponse, error) {
	return update(s, func(tx *store.Tx) (*pb.CancelOperationResponse, error) {
		op, err := operation(tx, req.Id)
		if err == nil {
			s.engine.Cancel(tx, op)
		}
		return &pb.CancelOperationResponse{Operation: proto.CloneOf(s.withValues(op.GetApi()))}, err
	})
}

// ListObservations implements the API.
func (s *Server) ListObservations(ctx context.Context, req *pb.ListObservationsRequest) (*pb.ListObservationsResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.ListObservationsResponse, error) {
		r, size := &pb.ListObservationsResponse{}, pageSize(req.PageSize)
		after, tokenErr := idToken(req.PageToken)
		endpoint, number, err := s.filter(tx, req.Device)
		if err := cmp.Or(tokenErr, err); err != nil || endpoint != "" && number == "" {
			return r, err
		}
		r.Observations, r.NextPageToken = page(tx.Observations.List(number, after, size+1), size, (*record.Observation).GetApi, byID)
		return r, nil
	})
}

// CancelObservation implements the API.
func (s *Server) CancelObservation(ctx context.Context, req *pb.CancelObservationRequest) (*pb.CancelObservationResponse, error) {
	return updateAsCaller(ctx, s, func(tx *store.Tx) (*pb.CancelObservationResponse, error) {
		op, err := s.sms.CancelObservation(tx, req.Id, req.TellDevice)
		return &pb.CancelObservationResponse{Operation: proto.CloneOf(op.GetApi())}, err
	})
}

func responseOf(p *pb.CoapMessage) (*message.Message, error) {
	m, err := coapmsg.FromProto(p)
	if err != nil {
		return nil, refusal.Invalid("response: %v", err)
	} else if !coapmsg.IsResponse(m.Code) {
		return nil, refusal.Invalid("response: %s is not a response code", coapmsg.CodeString(m.Code))
	}
	return m, nil
}

// Respond implements the API.
func (s *Server) Respond(ctx context.Context, req *pb.RespondRequest) (*pb.RespondResponse, error) {
	m, err := responseOf(req.Response)
	if err != nil {
		return nil, err
	}
	if m.Options.HasOption(message.Block1) || m.Options.HasOption(message.Block2) {
		return nil, refusal.Invalid("response: it has a block option; give the whole body, and the gateway splits it")
	}
	cost, err := s.sms.Respond(ctx, req.RequestId, m, req.Notification)
	if err != nil {
		return nil, err
	}
	return &pb.RespondResponse{SmsSent: uint32(cost)}, nil
}
