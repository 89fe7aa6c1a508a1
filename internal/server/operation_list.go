package server

import (
	"cmp"
	"context"
	"strconv"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// maxScanned bounds the operations that one page reads where no index leads to those that it lists.
const maxScanned = 200_000

// ListOperations implements the API.
func (s *Server) ListOperations(ctx context.Context, req *pb.ListOperationsRequest) (*pb.ListOperationsResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.ListOperationsResponse, error) {
		last, tokenErr := idToken(req.PageToken)
		endpoint, number, err := s.filter(tx, req.Device)
		if err := cmp.Or(tokenErr, err, checkStates(req.States)); err != nil {
			return nil, err
		}
		filter := store.OperationFilter{
			Endpoint: endpoint, Number: number, States: req.States, IncludeDone: req.IncludeDone, NewestFirst: req.NewestFirst,
		}
		edge := setBounds(tx, &filter, last)
		complete := withText
		if req.IncludeValues {
			complete = s.withValues
		}
		r, size := &pb.ListOperationsResponse{}, pageSize(req.PageSize)
		found := tx.Operations.Matching(filter, size+1)
		r.Operations, r.NextPageToken = page(found, size, func(op *record.Operation) *pb.Operation { return complete(op.Api) }, byID)
		if r.NextPageToken == "" && edge != 0 {
			r.NextPageToken = strconv.FormatInt(edge, 10)
		}
		return r, nil
	})
}

func checkStates(states []pb.OperationState) error {
	for _, state := range states {
		if _, known := pb.OperationState_name[int32(state)]; !known || state == pb.OperationState_OPERATION_STATE_UNSPECIFIED {
			return refusal.Invalid("state %d is not known", state)
		}
	}
	return nil
}

// setBounds gives a filter the ids that follow the last of an earlier page. If
// maxScanned cuts them short, it returns the last id within them, and else 0.
func setBounds(tx *store.Tx, f *store.OperationFilter, last int64) (edge int64) {
	f.After, f.Before = 0, tx.Meta().LastOperation+1
	if !f.NewestFirst {
		f.After = last
	} else if last != 0 {
		f.Before = min(f.Before, last)
	}
	if f.Indexed() {
		return 0
	}
	oldest := tx.Operations.List("", "", true, f.After, 1)
	if len(oldest) == 0 {
		return 0
	}
	f.After = oldest[0].Api.Id - 1
	switch {
	case f.Before-f.After-1 <= maxScanned:
		return 0
	case f.NewestFirst:
		f.After = f.Before - maxScanned - 1
		return f.After + 1
	}
	f.Before = f.After + maxScanned + 1
	return f.Before - 1
}
