package server

import (
	"cmp"
	"context"
	"strings"
	"unicode"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

func checkHost(name string) error {
	if len(name) > 255 || strings.ContainsFunc(name, unicode.IsControl) {
		return refusal.Invalid("host has more than 255 bytes, or a control character")
	}
	return nil
}

// ReportRegistration implements the API.
func (s *Server) ReportRegistration(_ context.Context, req *pb.ReportRegistrationRequest) (*pb.ReportRegistrationResponse, error) {
	m, err := coapmsg.FromProto(req.Request)
	if err != nil {
		return nil, refusal.Invalid("request: %v", err)
	} else if err := checkHost(req.Host); err != nil {
		return nil, err
	}
	lookups := func(tx *store.Tx) { tx.LookUpRegistration(req.Endpoint, req.Location) }
	return updateAfter(s, lookups, func(tx *store.Tx) (*pb.ReportRegistrationResponse, error) {
		d, err := s.engine.ReportRegistration(tx, m, req.Endpoint, req.Location)
		if err != nil {
			return nil, err
		}
		if m.Code != codes.DELETE {
			s.engine.SetHost(tx, d, req.Host)
		}
		return &pb.ReportRegistrationResponse{Device: proto.CloneOf(d.Api)}, nil
	})
}

// SyncRegistrations implements the API.
func (s *Server) SyncRegistrations(_ context.Context, req *pb.SyncRegistrationsRequest) (*pb.SyncRegistrationsResponse, error) {
	if len(req.Registrations) > maxBatch {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the call has %d registrations; %d is the most", len(req.Registrations), maxBatch)
	} else if err := checkHost(req.Host); err != nil {
		return nil, err
	}
	return update(s, func(tx *store.Tx) (*pb.SyncRegistrationsResponse, error) {
		store.PrefetchEach(tx, req.Registrations, func(r *pb.HostRegistration) { tx.LookUpRegistration(r.Endpoint, r.Registration.GetLocation()) })
		for i, r := range req.Registrations {
			d, err := s.engine.SyncRegistration(tx, r)
			if err != nil {
				return nil, refusal.AtIndex(err, i)
			}
			s.engine.SetHost(tx, d, cmp.Or(req.Host, d.Api.Host))
		}
		return &pb.SyncRegistrationsResponse{}, nil
	})
}

// ReportActivity implements the API.
func (s *Server) ReportActivity(_ context.Context, req *pb.ReportActivityRequest) (*pb.ReportActivityResponse, error) {
	if err := checkHost(req.Host); err != nil {
		return nil, err
	}
	lookups := func(tx *store.Tx) { tx.LookUpDevice(req.Endpoint) }
	return updateAfter(s, lookups, func(tx *store.Tx) (*pb.ReportActivityResponse, error) {
		d := tx.Devices.Get(req.Endpoint)
		if own := d.GetApi().GetHost(); req.Asleep && own != "" && req.Host != "" && req.Host != own {
			return &pb.ReportActivityResponse{}, nil // the device has moved to another node
		}
		if d != nil && !req.Asleep {
			s.engine.SetHost(tx, d, req.Host)
		}
		return &pb.ReportActivityResponse{}, s.engine.ReportActivity(tx, req.Endpoint, req.Asleep)
	})
}
