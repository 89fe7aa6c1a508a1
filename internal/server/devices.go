package server

import (
	"context"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// GetDevice implements the API.
func (s *Server) GetDevice(ctx context.Context, req *pb.GetDeviceRequest) (*pb.GetDeviceResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetDeviceResponse, error) {
		d, err := s.engine.Device(tx, req.Device)
		return &pb.GetDeviceResponse{Device: d.GetApi()}, err
	})
}

// DeleteDevice implements the API.
func (s *Server) DeleteDevice(_ context.Context, req *pb.DeleteDeviceRequest) (*pb.DeleteDeviceResponse, error) {
	return update(s, func(tx *store.Tx) (*pb.DeleteDeviceResponse, error) {
		return &pb.DeleteDeviceResponse{}, s.engine.DeleteDevice(tx, req.Device)
	})
}
