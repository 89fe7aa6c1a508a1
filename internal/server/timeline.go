package server

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/plgd-dev/go-coap/v3/message/codes"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/inspect"
	"github.com/lwm2msms/lwm2m-sms/internal/format/payload"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// GetTimeline implements the API.
func (s *Server) GetTimeline(ctx context.Context, req *pb.GetTimelineRequest) (*pb.GetTimelineResponse, error) {
	return view(ctx, s, func(tx *store.Tx) (*pb.GetTimelineResponse, error) {
		d, number, err := s.engine.Find(tx, req.Device)
		if err != nil && len(strangerEntries(tx, req.Device)) > 0 {
			number, err = req.Device, nil // a sender with a name in place of a number
		}
		if err != nil {
			return nil, err
		}
		endpoint, limit := d.GetApi().GetEndpoint(), pageSize(req.Limit)
		var messages []*record.Message
		if number != "" {
			messages = tx.Messages.Latest(number, limit)
		}
		// Within one commit the order is the cause's: an SMS in, what it did, an SMS out.
		var out []*pb.TimelineEntry
		in := strangerEntries(tx, number)
		for _, m := range slices.Backward(messages) {
			if m.Api.Inbound {
				in = append(in, messageEntry(m))
			} else {
				out = append(out, messageEntry(m))
			}
		}
		for _, e := range slices.Backward(tx.Events.Latest(cmp.Or(endpoint, number), limit)) {
			in = append(in, &pb.TimelineEntry{Time: e.Time, Text: withSummary(eventText(e), s.eventValues(tx, e))})
		}
		for _, op := range operationsOf(tx, endpoint, number, messages, limit) {
			for _, step := range op.Api.Steps {
				text := title(op.Api) + ": " + stepText(op.Api, step)
				if step.Kind == pb.StepKind_STEP_KIND_ENDED {
					text = withSummary(text, s.values(op.Api.Spec.GetRequest().GetPath(), op.Api.Response))
				}
				in = append(in, &pb.TimelineEntry{Time: step.Time, OperationId: op.Api.Id, Text: text})
			}
		}
		entries := append(in, out...)
		slices.SortStableFunc(entries, func(a, b *pb.TimelineEntry) int { return a.Time.AsTime().Compare(b.Time.AsTime()) })
		return &pb.GetTimelineResponse{
			Device: d.GetApi(), WaitingFor: s.waitingFor(tx, endpoint, number), Entries: entries[max(0, len(entries)-limit):],
		}, nil
	})
}

// waitingFor adds to the queues' account the operations that are in no queue, such as a plain SMS.
func (s *Server) waitingFor(tx *store.Tx, endpoint, number string) string {
	const shown = 5
	var lines []string
	for _, op := range tx.Operations.List(endpoint, number, false, 0, maxPageSize) {
		if op.Queue == "" && len(lines) < shown {
			lines = append(lines, fmt.Sprintf("%s %d: %s", title(op.Api), op.Api.Id, op.Api.Detail))
		}
	}
	if queues := s.engine.WaitingFor(tx, endpoint, number); queues != "" {
		lines = slices.Insert(lines, 0, queues)
	}
	return strings.Join(lines, "; ")
}

// strangerEntries returns those of the last SMS from strangers that came from a number.
func strangerEntries(tx *store.Tx, number string) (entries []*pb.TimelineEntry) {
	for _, m := range tx.Meta().Dropped.LastStrangers {
		if number != "" && m.Number == number {
			m.Detail = "dropped, since the sender was no known device and did not match the setting allow"
			entries = append(entries, messageEntry(&record.Message{Api: m}))
		}
	}
	return entries
}

// operationsOf returns a device's latest operations in order. Those of a bare
// number are the open ones, and those of its latest messages.
func operationsOf(tx *store.Tx, endpoint, number string, messages []*record.Message, limit int) (ops []*record.Operation) {
	if endpoint != "" {
		ops = tx.Operations.Latest(endpoint, limit)
	} else {
		ops = tx.Operations.List("", number, false, 0, limit)
		for _, m := range messages {
			if op := tx.Operations.Get(m.Api.OperationId); op != nil {
				ops = append(ops, op)
			}
		}
	}
	slices.SortFunc(ops, func(a, b *record.Operation) int { return cmp.Compare(a.Api.Id, b.Api.Id) })
	return slices.Compact(ops)
}

func withSummary(text string, values []*pb.ResourceValue) string {
	if summary := payload.Summary(values); summary != "" {
		return text + "; " + summary
	}
	return text
}

func title(op *pb.Operation) string {
	switch action := op.Spec.Action.(type) {
	case *pb.OperationSpec_Request:
		return requestLine(action.Request)
	case *pb.OperationSpec_Wake:
		return "trigger"
	case *pb.OperationSpec_Sms:
		return "plain SMS"
	case *pb.OperationSpec_PfodCommand:
		return "pfod " + action.PfodCommand
	}
	return "datagram"
}

func requestLine(m *pb.CoapMessage) string {
	return strings.TrimSpace(coapmsg.CodeString(codes.Code(m.Code)) + " " + m.Path)
}

func stepText(op *pb.Operation, step *pb.Step) string {
	if step.Kind == pb.StepKind_STEP_KIND_QUEUED && op.TokenName != "" {
		return step.Detail + " with the token " + op.TokenName
	}
	state := words(op.State, "OPERATION_STATE_")
	if step.Kind != pb.StepKind_STEP_KIND_ENDED || strings.HasPrefix(step.Detail, state) {
		return step.Detail
	}
	return state + ": " + step.Detail
}

func words(value fmt.Stringer, prefix string) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimPrefix(value.String(), prefix)), "_", " ")
}

var changeTexts = map[pb.Change]string{
	pb.Change_CHANGE_UPDATED: "device updated its registration",
	pb.Change_CHANGE_EXPIRED: "the registration expired",
	pb.Change_CHANGE_AWAKE:   "heard from: the device is awake",
}

func eventText(e *pb.Event) string {
	switch kind := e.Kind.(type) {
	case *pb.Event_Request:
		return "the device asks " + requestLine(kind.Request.Message)
	case *pb.Event_Notification:
		return "notification of " + kind.Notification.Observation.Path
	case *pb.Event_LateResponse:
		return fmt.Sprintf("late response to operation %d", kind.LateResponse.OperationId)
	case *pb.Event_Device:
		return cmp.Or(changeTexts[kind.Device.Change], "device "+words(kind.Device.Change, "CHANGE_"))
	case *pb.Event_Pfod:
		return fmt.Sprintf("pfod data %q", kind.Pfod.GetAlert()+string(kind.Pfod.GetRaw()))
	}
	return words(e.GetNotice().GetKind(), "NOTICE_KIND_") + ": " + e.GetNotice().GetDetail()
}

func messageEntry(m *record.Message) *pb.TimelineEntry {
	api := m.Api
	api.Summary = summary(cmp.Or(m.Joined, api.Content))
	text := "SMS in"
	if !api.Inbound {
		text = "SMS out"
		if api.Segments > 1 {
			text = fmt.Sprintf("%d SMS out", api.Segments)
		}
		if api.Delivery != pb.Delivery_DELIVERY_UNSPECIFIED {
			text += " (" + words(api.Delivery, "DELIVERY_") + ")"
		}
	}
	text += ": " + api.Summary
	if api.Detail != "" {
		text += "; " + api.Detail
	}
	return &pb.TimelineEntry{Time: api.Time, Text: text, OperationId: api.OperationId, Sms: api}
}

func summary(p *pb.SmsPart) string {
	if p == nil {
		return "waiting for a secure session"
	}
	return strings.ToValidUTF8(inspect.Line(record.Part(p)), "\uFFFD")
}
