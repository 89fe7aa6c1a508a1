package server

import (
	"context"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// ListObjects implements the API.
func (s *Server) ListObjects(_ context.Context, req *pb.ListObjectsRequest) (*pb.ListObjectsResponse, error) {
	r, wanted := &pb.ListObjectsResponse{}, slices.Sorted(slices.Values(req.Ids))
	for _, id := range s.objects.IDs() {
		if _, found := slices.BinarySearch(wanted, uint32(id)); found || len(wanted) == 0 {
			r.Objects = append(r.Objects, &pb.ObjectDefinition{Id: uint32(id), Name: s.objects.Name(id)})
		}
	}
	return r, nil
}

// EncodeValue implements the API.
func (s *Server) EncodeValue(_ context.Context, req *pb.EncodeValueRequest) (*pb.EncodeValueResponse, error) {
	r, err := payload.Encode(s.objects, req)
	if err != nil {
		return nil, refusal.Invalid("%v", err)
	}
	return r, nil
}
