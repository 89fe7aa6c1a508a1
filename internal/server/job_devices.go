package server

import (
	"cmp"
	"context"
	"slices"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// This file finds a job's devices. It reads a page at a time, and never holds up the store's writer.

// matcher lists the devices that a filter selects, after an endpoint and in order.
type matcher func(t store.Devices, filter *pb.DeviceFilter, after string, limit int) []*record.Device

// jobDraft is a job that has been checked, with its devices.
type jobDraft struct {
	name      string
	spec      *pb.JobSpec
	endpoints []string
}

// checkJob returns a spec as a job stores it.
func (s *Server) checkJob(given *pb.JobSpec) (*pb.JobSpec, error) {
	spec, err := job.Normalize(given)
	if err != nil {
		return nil, err
	}
	_, err = s.engine.NewDraft(job.OperationFor(spec, "any"))
	return spec, cmp.Or(err, checkFilter(spec.Filter))
}

// draftJob refuses a misspelt name before any device is started.
func (s *Server) draftJob(ctx context.Context, name string, given *pb.JobSpec, matching matcher) (draft jobDraft, err error) {
	draft.name, err = job.Name(name)
	if err != nil {
		return draft, err
	}
	draft.spec, err = s.checkJob(given)
	if err != nil {
		return draft, err
	}
	seen := make(map[string]bool, len(given.Devices))
	for token, more := "", true; more && err == nil; more = token != "" {
		err = s.store.View(ctx, func(tx *store.Tx) error {
			devices, next, err := s.jobDevices(tx, given, matching, token, maxPageSize)
			for _, d := range withoutRepeats(devices, seen, given) {
				draft.endpoints = append(draft.endpoints, d.Api.Endpoint)
			}
			token = next
			return cmp.Or(err, ctx.Err())
		})
	}
	return draft, err
}

// withoutRepeats drops the devices that have been seen, and notes the others. A filter gives none twice.
func withoutRepeats(devices []*record.Device, seen map[string]bool, spec *pb.JobSpec) (fresh []*record.Device) {
	if spec.Filter != nil {
		return devices
	}
	for _, d := range devices {
		if !seen[d.Api.Endpoint] {
			seen[d.Api.Endpoint] = true
			fresh = append(fresh, d)
		}
	}
	return fresh
}

// jobDevices returns a page of the devices that a spec names or selects, and the token of the next.
func (s *Server) jobDevices(tx *store.Tx, spec *pb.JobSpec, matching matcher, token string, size int) (devices []*record.Device, next string, err error) {
	if spec.Filter == nil {
		return s.namedDevices(tx, spec.Devices, token, size)
	}
	devices = matching(tx.Devices, spec.Filter, token, size)
	if len(devices) == size {
		next = devices[size-1].Api.Endpoint
	}
	if spec.Operation.GetWake() != nil {
		devices = slices.DeleteFunc(devices, func(d *record.Device) bool { return d.Api.Number == "" })
	}
	return devices, next, nil
}

func (s *Server) namedDevices(tx *store.Tx, names []string, token string, size int) (devices []*record.Device, next string, err error) {
	from, err := idToken(token)
	if err != nil {
		return nil, "", err
	}
	first := int(min(from, int64(len(names))))
	end := min(first+size, len(names))
	store.PrefetchEach(tx, names[first:end], func(name string) { _, _ = s.engine.Device(tx, name) })
	for i := first; i < end; i++ {
		d, err := s.engine.Device(tx, names[i])
		if err != nil {
			return nil, "", refusal.AtIndex(err, i)
		}
		devices = append(devices, d)
	}
	if end < len(names) {
		next = formatToken(int64(end))
	}
	return devices, next, nil
}

// PlanJob implements the API.
func (s *Server) PlanJob(ctx context.Context, req *pb.PlanJobRequest) (*pb.PlanJobResponse, error) {
	spec, err := s.checkJob(req.Spec)
	if err != nil {
		return nil, err
	}
	return view(ctx, s, func(tx *store.Tx) (*pb.PlanJobResponse, error) {
		devices, next, err := s.jobDevices(tx, req.Spec, store.Devices.Matching, req.PageToken, pageSize(req.PageSize))
		store.PrefetchEach(tx, devices, func(d *record.Device) { s.sms.LookUp(tx, d.Api.Number) })
		r := &pb.PlanJobResponse{NextPageToken: next}
		for _, d := range withoutRepeats(devices, map[string]bool{}, req.Spec) {
			r.Devices = append(r.Devices, lwm2m.Jobs(s.engine).Plan(tx, spec, d))
		}
		return r, err
	})
}
