package server

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	// defaultLeaseDuration is CoAP's MAX_TRANSMIT_WAIT.
	defaultLeaseDuration = 93 * time.Second
	defaultLeases        = 100
)

// leaseStreams counts the open calls of LeaseOperations by their host.
type leaseStreams struct {
	mu   sync.Mutex
	open map[string]int
}

func (l *leaseStreams) count(host string, n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open == nil {
		l.open = map[string]int{}
	}
	l.open[host] += n
	if l.open[host] == 0 {
		delete(l.open, host)
	}
}

func (l *leaseStreams) hosts() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(maps.Keys(l.open))
}

func leaseDuration(given *durationpb.Duration) (time.Duration, error) {
	duration := cmp.Or(given.AsDuration(), defaultLeaseDuration)
	if duration < 0 || duration > 24*time.Hour {
		return 0, refusal.Invalid("lease_duration is %v; it must be from 0 to 24 hours", duration)
	}
	return duration, nil
}

// LeaseOperations implements the API.
func (s *Server) LeaseOperations(req *pb.LeaseOperationsRequest, stream grpc.ServerStreamingServer[pb.LeaseOperationsResponse]) error {
	duration, err := leaseDuration(req.LeaseDuration)
	if err := cmp.Or(err, checkHost(req.Host)); err != nil {
		return err
	}
	limit := int(min(cmp.Or(req.MaxLeases, defaultLeases), 10_000))
	var held []string
	s.leaseStreams.count(req.Host, 1)
	err = s.follow(stream.Context(), store.LeasesTopic, func() (bool, error) {
		if closed(s.draining) || stream.Context().Err() != nil {
			return false, nil
		}
		var open []string
		var leases []*pb.LeaseOperationsResponse
		var firstHost bool
		err := s.store.Update(func(tx *store.Tx) error {
			firstHost = s.engine.SetLeaseStreams(tx, s.store.Instance(), s.leaseStreams.hosts())
			store.PrefetchEach(tx, held, func(lease string) { tx.Operations.ByLease(lease) })
			open = slices.DeleteFunc(slices.Clone(held), func(lease string) bool { return !s.engine.Holds(tx, lease) })
			leases = s.engine.LeaseTo(tx, req.Host, limit-len(open), duration)
			return nil
		})
		if err != nil {
			return false, err
		}
		held = open
		for _, lease := range leases {
			held = append(held, lease.Lease)
			if err == nil {
				err = stream.Send(store.OnWallClock(s.store, lease))
			}
		}
		if firstHost && err == nil {
			err = s.engine.ResumeTriggers(stream.Context())
		}
		return false, err
	})
	s.leaseStreams.count(req.Host, -1)
	// When it is the gateway that goes, the host can still complete them after the restart.
	if !closed(s.draining) && !closed(s.stopped) {
		// If this is not stored, the leases run out by themselves.
		_ = s.store.Update(func(tx *store.Tx) error {
			s.engine.SetLeaseStreams(tx, s.store.Instance(), s.leaseStreams.hosts())
			for _, lease := range held {
				s.engine.Abandon(tx, lease)
			}
			return nil
		})
	}
	return err
}

// RenewLease implements the API.
func (s *Server) RenewLease(_ context.Context, req *pb.RenewLeaseRequest) (*pb.RenewLeaseResponse, error) {
	duration, err := leaseDuration(req.LeaseDuration)
	if err != nil {
		return nil, err
	}
	return update(s, func(tx *store.Tx) (*pb.RenewLeaseResponse, error) {
		return &pb.RenewLeaseResponse{ExpireTime: timestamppb.New(tx.Now().Add(duration))}, s.engine.Renew(tx, req.Lease, duration)
	})
}

// CompleteLease implements the API.
func (s *Server) CompleteLease(_ context.Context, req *pb.CompleteLeaseRequest) (*pb.CompleteLeaseResponse, error) {
	m, err := responseOf(req.Response)
	if err != nil {
		return nil, err
	} else if size := proto.Size(req.Response); size > 1<<20 {
		return nil, refusal.New(pb.Reason_REASON_TOO_LARGE, "the response has %d bytes; 1 MiB is the most", size)
	}
	response := coapmsg.ToProto(m)
	lookups := func(tx *store.Tx) { tx.LookUpOperation(tx.Operations.ByLease(req.Lease)) }
	return updateAfter(s, lookups, func(tx *store.Tx) (*pb.CompleteLeaseResponse, error) {
		return &pb.CompleteLeaseResponse{}, s.engine.Complete(tx, req.Lease, response)
	})
}

// ReleaseLease implements the API.
func (s *Server) ReleaseLease(_ context.Context, req *pb.ReleaseLeaseRequest) (*pb.ReleaseLeaseResponse, error) {
	return update(s, func(tx *store.Tx) (*pb.ReleaseLeaseResponse, error) {
		return &pb.ReleaseLeaseResponse{}, s.engine.Release(tx, req.Lease, req.Release, req.Detail)
	})
}
