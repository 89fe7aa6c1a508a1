package server

import (
	"context"
	"errors"
	"io"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// ImportDevices implements the API.
func (s *Server) ImportDevices(stream grpc.BidiStreamingServer[pb.ImportDevicesRequest, pb.ImportDevicesResponse]) error {
	requests := func(yield func(*pb.ImportDevicesRequest, error) bool) {
		for {
			req, err := stream.Recv()
			if errors.Is(err, io.EOF) || !yield(req, err) {
				return
			}
		}
	}
	return s.runImport(stream.Context(), requests, stream.Send)
}

// runImport follows the requests of one import, and sends its responses.
func (s *Server) runImport(ctx context.Context, requests iter.Seq2[*pb.ImportDevicesRequest, error], send func(*pb.ImportDevicesResponse) error) error {
	var run *lwm2m.Import
	var checked *pb.ImportDevicesResponse
	for req, err := range requests {
		switch {
		case err != nil:
			return err
		case pb.ImportStep_name[int32(req.Step)] == "":
			return refusal.Invalid("step %d is not known", req.Step)
		case checked != nil && len(req.Devices) > 0:
			return refusal.Invalid("no devices may follow the check")
		case run == nil:
			run = s.provisioner.NewImport()
			defer run.Close()
			if err := s.beginImport(ctx, run, send); err != nil {
				return err
			}
		}
		if err := run.Add(req.Devices, req.Merge); err != nil {
			return err
		}
		if checked == nil && req.Step != pb.ImportStep_IMPORT_STEP_UNSPECIFIED {
			checked, err = run.Check(ctx)
			if err != nil {
				return err
			}
			if err := send(inState(checked, pb.ImportState_IMPORT_STATE_CHECKED, 0)); err != nil {
				return err
			}
		}
		if req.Step == pb.ImportStep_IMPORT_STEP_COMMIT {
			return s.commitImport(ctx, run, checked, send)
		}
	}
	if checked == nil {
		return refusal.Invalid("the stream has ended without a step, so nothing was imported")
	}
	return nil
}

// beginImport waits for an import's turn.
func (s *Server) beginImport(ctx context.Context, run *lwm2m.Import, send func(*pb.ImportDevicesResponse) error) error {
	told := false
	return s.follow(ctx, store.ImportTopic, func() (bool, error) {
		other, err := run.Begin(ctx)
		if err != nil || other == record.ImportPhase_IMPORT_PHASE_UNSPECIFIED {
			return true, err
		}
		if told || other == record.ImportPhase_IMPORT_PHASE_DISCARDING {
			return false, nil
		}
		told = true
		return false, send(&pb.ImportDevicesResponse{State: pb.ImportState_IMPORT_STATE_WAITING})
	})
}

// commitImport commits an import, and tells of its progress until its end.
func (s *Server) commitImport(ctx context.Context, run *lwm2m.Import, checked *pb.ImportDevicesResponse, send func(*pb.ImportDevicesResponse) error) error {
	if err := run.Commit(); err != nil {
		return err
	}
	if err := send(inState(checked, pb.ImportState_IMPORT_STATE_COMMITTED, 0)); err != nil {
		return err
	}
	err := s.follow(ctx, store.ImportTopic, func() (bool, error) {
		applied, done, err := run.Applied(ctx)
		switch {
		case err != nil:
			return false, err
		case done:
			return true, send(inState(checked, pb.ImportState_IMPORT_STATE_DONE, applied))
		}
		return false, send(inState(checked, pb.ImportState_IMPORT_STATE_COMMITTED, applied))
	})
	if cause, ok := errors.AsType[*refusal.Error](err); ok {
		return refusal.New(cause.Reason, "the import is committed and will be finished, but %v", cause)
	}
	return err
}

func inState(checked *pb.ImportDevicesResponse, state pb.ImportState, applied int64) *pb.ImportDevicesResponse {
	r := proto.CloneOf(checked)
	r.State, r.Applied = state, applied
	return r
}
