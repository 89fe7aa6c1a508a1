package server

import (
	"context"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// ListDevices implements the API.
func (s *Server) ListDevices(ctx context.Context, req *pb.ListDevicesRequest) (*pb.ListDevicesResponse, error) {
	if req.Prefix != "" && req.Filter.GetPrefix() != "" {
		return nil, refusal.Invalid("give prefix or filter.prefix, not both")
	}
	filter := &pb.DeviceFilter{Prefix: req.Prefix}
	proto.Merge(filter, req.Filter)
	if err := checkFilter(filter); err != nil {
		return nil, err
	}
	byNumber := strings.HasPrefix(filter.Prefix, "+") && proto.Equal(filter, &pb.DeviceFilter{Prefix: filter.Prefix})
	return view(ctx, s, func(tx *store.Tx) (*pb.ListDevicesResponse, error) {
		r, size := &pb.ListDevicesResponse{}, pageSize(req.PageSize)
		if byNumber {
			found := tx.Devices.ListByNumber(filter.Prefix, req.PageToken, size+1)
			r.Devices, r.NextPageToken = page(found, size, (*record.Device).GetApi, (*pb.Device).GetNumber)
		} else {
			found := tx.Devices.Matching(filter, req.PageToken, size+1)
			r.Devices, r.NextPageToken = page(found, size, (*record.Device).GetApi, (*pb.Device).GetEndpoint)
		}
		return r, nil
	})
}

func checkFilter(f *pb.DeviceFilter) error {
	if err := inventory.CheckFilter(f); err != nil {
		return refusal.Invalid("filter: %v", err)
	}
	return nil
}
