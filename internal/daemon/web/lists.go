package web

import (
	"net/http"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/internal/format/inventory"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// rowsOnPage is the length of one page of a list.
const rowsOnPage = 100

// choice is a filter's drop-down list. Its first option, whose value is "", filters nothing.
type choice[T any] []option[T]

type option[T any] struct {
	Value, Label string
	selects      T
}

// pick returns what a parameter selects.
func (c choice[T]) pick(f *frame, parameter string) (selects T, err error) {
	var values []string
	for _, o := range c {
		if o.Value == f.Query.Get(parameter) {
			return o.selects, nil
		}
		values = append(values, o.Value)
	}
	return selects, refusal.Invalid("%s %q is none of %s", parameter, f.Query.Get(parameter), strings.Join(values[1:], ", "))
}

var healthChoice = choice[[]pb.Health]{
	{"", "Any health", nil},
	{"well", "Well", []pb.Health{pb.Health_HEALTH_WELL}},
	{"failing", "Failing", []pb.Health{pb.Health_HEALTH_FAILING}},
	{"absent", "Absent", []pb.Health{pb.Health_HEALTH_ABSENT}},
	{"never_heard", "Never heard from", []pb.Health{pb.Health_HEALTH_NEVER_HEARD}},
}

type devicesPage struct {
	*pb.ListDevicesResponse
	Choice choice[[]pb.Health]
	// Labels are those of the filter, as KEY=VALUE.
	Labels   []string
	Filtered bool
	// Number is the search text, if it is the number of no known device.
	Number string
}

func (p pages) devices(r *http.Request, f *frame) (any, error) {
	health, err := healthChoice.pick(f, "health")
	if err != nil {
		return nil, err
	}
	v := devicesPage{Choice: healthChoice}
	filter := &pb.DeviceFilter{Search: strings.TrimSpace(f.Query.Get("q")), Health: health}
	for _, label := range f.Query["label"] {
		if label != "" {
			v.Labels = append(v.Labels, label)
		}
	}
	if filter.Labels, err = inventory.ParseLabels(v.Labels); err != nil {
		return nil, refusal.Invalid("%v", err)
	}
	narrowed := len(health)+len(v.Labels) > 0
	v.Filtered = narrowed || filter.Search != ""
	after := f.Query.Get("after")
	v.ListDevicesResponse, err = ask(r.Context(), p.gateway.ListDevices, &pb.ListDevicesRequest{Filter: filter, PageSize: rowsOnPage, PageToken: after})
	if err != nil || len(v.Devices) > 0 || narrowed || after != "" {
		return v, err
	}
	// It may be a whole number in another form, which the gateway reads by its region.
	switch found, err := ask(r.Context(), p.gateway.GetTimeline, &pb.GetTimelineRequest{Device: filter.Search, Limit: 1}); {
	case found.GetDevice() != nil:
		v.Devices = []*pb.Device{found.Device}
	case err == nil:
		v.Number = filter.Search
	case statusOf(err) == http.StatusServiceUnavailable:
		return nil, err
	}
	return v, nil
}

var failedStates = []pb.OperationState{
	pb.OperationState_OPERATION_STATE_FAILED, pb.OperationState_OPERATION_STATE_EXPIRED, pb.OperationState_OPERATION_STATE_UNKNOWN,
}

// operationStates are fields of a ListOperationsRequest.
type operationStates struct {
	includeDone bool
	states      []pb.OperationState
}

var operationChoice = choice[operationStates]{
	{"", "Any state", operationStates{includeDone: true}},
	{"open", "Open", operationStates{}},
	{"answered", "Answered", operationStates{states: []pb.OperationState{pb.OperationState_OPERATION_STATE_ANSWERED}}},
	{"sent", "Sent", operationStates{states: []pb.OperationState{pb.OperationState_OPERATION_STATE_SENT}}},
	{"failed", "Failed, expired or unknown", operationStates{states: failedStates}},
	{"cancelled", "Cancelled", operationStates{states: []pb.OperationState{pb.OperationState_OPERATION_STATE_CANCELLED}}},
}

type operationsPage struct {
	*pb.ListOperationsResponse
	Choice choice[operationStates]
}

func (p pages) operations(r *http.Request, f *frame) (any, error) {
	picked, err := operationChoice.pick(f, "state")
	if err != nil {
		return nil, err
	}
	list, err := ask(r.Context(), p.gateway.ListOperations, &pb.ListOperationsRequest{
		Device: strings.TrimSpace(f.Query.Get("device")), IncludeDone: picked.includeDone, States: picked.states,
		NewestFirst: true, IncludeValues: true, PageSize: rowsOnPage, PageToken: f.Query.Get("after"),
	})
	return operationsPage{list, operationChoice}, err
}

var jobChoice = choice[pb.JobState]{
	{"", "Any state", pb.JobState_JOB_STATE_UNSPECIFIED},
	{"running", "Running", pb.JobState_JOB_STATE_RUNNING},
	{"finished", "Finished", pb.JobState_JOB_STATE_FINISHED},
	{"stopped", "Stopped", pb.JobState_JOB_STATE_STOPPED},
	{"cancelled", "Cancelled", pb.JobState_JOB_STATE_CANCELLED},
}

type jobsPage struct {
	*pb.ListJobsResponse
	Choice choice[pb.JobState]
}

func (p pages) jobs(r *http.Request, f *frame) (any, error) {
	state, err := jobChoice.pick(f, "state")
	if err != nil {
		return nil, err
	}
	list, err := ask(r.Context(), p.gateway.ListJobs, &pb.ListJobsRequest{State: state, PageSize: rowsOnPage, PageToken: f.Query.Get("after")})
	return jobsPage{list, jobChoice}, err
}

var resultChoice = choice[bool]{{"", "All devices", false}, {"failed", "Failed or unknown", true}}

type jobPage struct {
	*pb.ListJobResultsResponse
	Job    *pb.Job
	Choice choice[bool]
}

func (p pages) job(r *http.Request, f *frame) (any, error) {
	failedOnly, err := resultChoice.pick(f, "state")
	if err != nil {
		return nil, err
	}
	name := f.Query.Get("name")
	got, err := ask(r.Context(), p.gateway.GetJob, &pb.GetJobRequest{Name: name})
	if err != nil {
		return nil, err
	}
	f.Title = "Job " + name
	results, err := ask(r.Context(), p.gateway.ListJobResults, &pb.ListJobResultsRequest{
		Name: name, FailedOnly: failedOnly, PageSize: rowsOnPage, PageToken: f.Query.Get("after"),
	})
	return jobPage{results, got.Job, resultChoice}, err
}
