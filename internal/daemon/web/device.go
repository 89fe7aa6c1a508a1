package web

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"slices"

	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	timelineEntries = 300
	// latestOperations is how many operations a device's page lists beside the open ones.
	latestOperations = 5
)

type devicePage struct {
	*pb.GetTimelineResponse
	// Operations are the open ones and the latest, the newest first.
	Operations  []*pb.Operation
	ObjectNames map[uint32]string
	// CanAct shows the forms. FormID makes a form that is sent twice act once.
	CanAct bool
	FormID string
	// Refusal is why the action that led here was not taken, and Path is what its form held.
	Refusal, Path string
}

func (p pages) device(r *http.Request, f *frame) (any, error) { return p.gatherDevice(r, f) }

func (p pages) gatherDevice(r *http.Request, f *frame) (v *devicePage, err error) {
	ctx, name := r.Context(), f.Query.Get("device")
	v = &devicePage{CanAct: p.actions != nil && p.actions.Allowed(authorization(r)), FormID: rand.Text(), ObjectNames: map[uint32]string{}}
	v.GetTimelineResponse, err = ask(ctx, p.gateway.GetTimeline, &pb.GetTimelineRequest{Device: name, Limit: timelineEntries})
	if err != nil {
		return nil, err
	}
	slices.Reverse(v.Entries)
	f.Title = cmp.Or(v.Device.GetEndpoint(), name)

	for _, req := range []*pb.ListOperationsRequest{{PageSize: rowsOnPage}, {PageSize: latestOperations, IncludeDone: true}} {
		req.Device, req.NewestFirst, req.IncludeValues = name, true, true
		list, err := ask(ctx, p.gateway.ListOperations, req)
		// A sender with a name in place of a number has a timeline, and can have no operation.
		if err != nil && statusOf(err) != http.StatusNotFound {
			return nil, err
		}
		v.Operations = slices.Concat(list.GetOperations(), v.Operations)
	}
	slices.SortStableFunc(v.Operations, func(a, b *pb.Operation) int { return cmp.Compare(b.Id, a.Id) })
	v.Operations = slices.CompactFunc(v.Operations, func(a, b *pb.Operation) bool { return a.Id == b.Id })

	var ids []uint32
	for _, object := range v.Device.GetObjects() {
		ids = append(ids, object.Id)
	}
	if len(ids) == 0 {
		return v, nil
	}
	definitions, err := ask(ctx, p.gateway.ListObjects, &pb.ListObjectsRequest{Ids: ids})
	for _, definition := range definitions.GetObjects() {
		v.ObjectNames[definition.Id] = definition.Name
	}
	return v, err
}
