package server

import (
	"cmp"
	"context"
	"iter"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// maxPut is the most devices that PutDevices sets in one transaction. More become an import.
	maxPut = 2000
	// maxPutBytes bounds the encoded devices that such an import holds decoded.
	maxPutBytes = 256 << 10
)

// PutDevices implements the API.
func (s *Server) PutDevices(ctx context.Context, req *pb.PutDevicesRequest) (*pb.PutDevicesResponse, error) {
	if len(req.Devices) > maxPut {
		return s.putByImport(ctx, req, func(yield func(*pb.Device, error) bool) {
			for _, d := range req.Devices {
				if !yield(d, nil) {
					return
				}
			}
		})
	}
	put := func(tx *store.Tx) (*pb.PutDevicesResponse, error) { return s.provisioner.Put(tx, req) }
	if req.ValidateOnly {
		return view(ctx, s, put)
	}
	return update(s, put)
}

// PutEncodedDevices is PutDevices for a request that would take too much memory if it were decoded at once.
func (s *Server) PutEncodedDevices(ctx context.Context, request []byte) (*pb.PutDevicesResponse, error) {
	options := &pb.PutDevicesRequest{}
	devicesField := options.ProtoReflect().Descriptor().Fields().ByName("devices").Number()
	for number, field := range encodedFields(request) {
		if number == devicesField {
			continue
		}
		if err := (proto.UnmarshalOptions{Merge: true, DiscardUnknown: true}).Unmarshal(field, options); err != nil {
			return nil, refusal.Invalid("the request cannot be decoded: %v", err)
		}
	}
	return s.putByImport(ctx, options, func(yield func(*pb.Device, error) bool) {
		for _, field := range encodedFields(request) {
			one := &pb.PutDevicesRequest{}
			if err := proto.Unmarshal(field, one); err != nil {
				yield(nil, refusal.Invalid("the request cannot be decoded: %v", err))
				return
			}
			if len(one.Devices) > 0 && !yield(one.Devices[0], nil) {
				return
			}
		}
	})
}

// encodedFields yields each field of a message with its tag. Damage makes the rest one field of the number 0.
func encodedFields(message []byte) iter.Seq2[protowire.Number, []byte] {
	return func(yield func(protowire.Number, []byte) bool) {
		for rest := message; len(rest) > 0; {
			number, _, size := protowire.ConsumeField(rest)
			if size < 0 {
				number, size = 0, len(rest)
			}
			if !yield(number, rest[:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

// putByImport imports devices under the options of a request.
func (s *Server) putByImport(ctx context.Context, options *pb.PutDevicesRequest, devices iter.Seq2[*pb.Device, error]) (*pb.PutDevicesResponse, error) {
	requests := func(yield func(*pb.ImportDevicesRequest, error) bool) {
		req, size := &pb.ImportDevicesRequest{Merge: options.Merge}, 0
		for d, err := range devices {
			req.Devices = append(req.Devices, &pb.ImportedDevice{Device: d})
			size += proto.Size(d)
			err = cmp.Or(err, ctx.Err())
			if err == nil && len(req.Devices) < maxPut && size < maxPutBytes {
				continue
			}
			if !yield(req, err) {
				return
			}
			req, size = &pb.ImportDevicesRequest{Merge: options.Merge}, 0
		}
		req.Step = pb.ImportStep_IMPORT_STEP_COMMIT
		if options.ValidateOnly {
			req.Step = pb.ImportStep_IMPORT_STEP_CHECK
		}
		yield(req, nil)
	}
	var last *pb.ImportDevicesResponse
	err := s.runImport(ctx, requests, func(r *pb.ImportDevicesResponse) error {
		last = r
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &pb.PutDevicesResponse{Created: uint32(last.Created), Resets: last.Resets}, nil
}

// UpdateDevice implements the API.
func (s *Server) UpdateDevice(_ context.Context, req *pb.UpdateDeviceRequest) (*pb.UpdateDeviceResponse, error) {
	return update(s, func(tx *store.Tx) (*pb.UpdateDeviceResponse, error) {
		d, err := s.provisioner.Update(tx, req)
		return &pb.UpdateDeviceResponse{Device: proto.CloneOf(d.GetApi())}, err
	})
}
