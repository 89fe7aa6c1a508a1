package web

import (
	"net/http"
	"slices"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// rowsOnOverview is the length of each short list.
const rowsOnOverview = 6

type overviewPage struct {
	Status            *pb.GetStatusResponse
	Faults            []string
	Traffic, Spending chart
	Failures          []*pb.Operation
	Jobs              []*pb.Job
	Devices           []*pb.Device
}

func (p pages) overview(r *http.Request, f *frame) (any, error) {
	ctx := r.Context()
	status, err := ask(ctx, p.gateway.GetStatus, &pb.GetStatusRequest{IncludeTraffic: true, IncludeMonth: true, IncludeNotices: true})
	if err != nil {
		return nil, err
	}
	failures, err := ask(ctx, p.gateway.ListOperations, &pb.ListOperationsRequest{States: failedStates, NewestFirst: true, PageSize: rowsOnOverview})
	if err != nil {
		return nil, err
	}
	jobs, err := ask(ctx, p.gateway.ListJobs, &pb.ListJobsRequest{State: pb.JobState_JOB_STATE_RUNNING, PageSize: rowsOnOverview})
	if err != nil {
		return nil, err
	}
	devices, err := ask(ctx, p.gateway.ListDevices, &pb.ListDevicesRequest{PageSize: rowsOnOverview})
	if err != nil {
		return nil, err
	}
	slices.Reverse(status.Dropped.GetLastStrangers())
	status.Notices = status.Notices[:min(len(status.Notices), rowsOnOverview)]
	now := f.Now.AsTime()
	return overviewPage{
		Status: status, Faults: faults(status), Traffic: trafficChart(status.Traffic, now), Spending: spendingChart(status.Traffic, now),
		Failures: failures.Operations, Jobs: jobs.Jobs, Devices: devices.Devices,
	}, nil
}
