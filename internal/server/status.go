package server

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// GetStatus implements the API.
func (s *Server) GetStatus(ctx context.Context, req *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	r := &pb.GetStatusResponse{Version: s.version, Draining: closed(s.draining)}
	if err := s.store.Failure(); err != nil {
		r.StoreError = err.Error()
	}
	r.TimerError = s.store.TimerFailure()
	for _, b := range s.routes.Describe() {
		r.Bearers = append(r.Bearers, bearerStatus(b))
	}
	if s.cluster != nil {
		r.Bearers = s.cluster.addOthers(r.Bearers)
	}
	r.State = gatewayState(r)
	return view(ctx, s, func(tx *store.Tx) (*pb.GetStatusResponse, error) {
		r.Queue = &pb.QueueStatus{OpenOperations: tx.Meta().OpenOperations, OutboxMessages: tx.Messages.Waiting()}
		for _, oldest := range tx.Operations.List("", "", false, 0, 1) {
			r.Queue.OldestTime = oldest.Api.CreateTime
		}
		r.Budgets, r.Dropped, r.LastEventId = s.sms.Budgets(tx), tx.Meta().Dropped, tx.Meta().LastEvent
		r.Webhooks, r.Consumers = s.webhookStatus(tx), consumerStatus(tx)
		r.Devices = cmp.Or(tx.Meta().Devices, &pb.HealthCounts{})
		if req.IncludeMonth {
			r.Month = s.monthStatus(tx)
		}
		if req.IncludeNotices {
			r.Notices = tx.LatestNotices()
		}
		for _, m := range r.Dropped.LastStrangers {
			m.Summary = summary(m.Content)
		}
		if req.IncludeTraffic {
			for _, t := range tx.Traffic.All() {
				r.Traffic = append(r.Traffic, &pb.Traffic{
					Time: timestamppb.New(time.Unix(0, t.Hour)), Bearer: t.Bearer, Sent: t.Sent, Received: t.Received, Failed: t.Failed,
				})
			}
		}
		return r, nil
	})
}

func gatewayState(s *pb.GetStatusResponse) pb.GatewayState {
	switch {
	case s.Draining || s.StoreError != "" || s.TimerError != "" || !slices.ContainsFunc(s.Bearers, (*pb.BearerStatus).GetReady):
		return pb.GatewayState_GATEWAY_STATE_DOWN
	case slices.ContainsFunc(s.Bearers, func(b *pb.BearerStatus) bool { return !b.Ready }):
		return pb.GatewayState_GATEWAY_STATE_DEGRADED
	}
	return pb.GatewayState_GATEWAY_STATE_READY
}

// ProbeStore writes to the store, to learn whether it can.
func (s *Server) ProbeStore(ctx context.Context) error {
	select {
	case err := <-s.store.Start(func(tx *store.Tx) error {
		// SQLite spares the disk a write that changes nothing.
		tx.EditMeta().Probes++
		return nil
	}):
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func bearerStatus(b route.Description) *pb.BearerStatus {
	status, can := b.Status, b.Capabilities
	// A modem's words need not be UTF-8, which a proto string must be.
	text := func(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
	r := &pb.BearerStatus{Name: b.Name, Kind: b.Kind, Sender: b.Sender, Ready: status.State == modem.Ready, Detail: text(status.Detail)}
	if status.State == modem.Connecting && r.Detail == "" {
		r.Detail = "connecting"
	}
	if !r.Ready && !b.DownSince.IsZero() {
		r.DownTime = timestamppb.New(b.DownSince)
	}
	for name, has := range map[string]bool{
		"binary": can.Binary, "ucs2": can.UCS2, "header": can.Header, "class": can.Class, "reports": can.Reports, "spaces": can.KeepsSpaces,
	} {
		if has {
			r.Capabilities = append(r.Capabilities, name)
		}
	}
	slices.Sort(r.Capabilities)
	if radio := status.Radio; radio != nil {
		r.Radio = &pb.RadioStatus{
			Model: text(radio.Model), Imei: text(radio.IMEI), Registration: radio.Registration, Operator: text(radio.Operator),
			SignalDbm: int32(radio.SignalDBm), Smsc: text(radio.SMSC), StoreUsed: uint32(radio.StoreUsed), StoreSize: uint32(radio.StoreSize),
		}
	}
	return r
}
