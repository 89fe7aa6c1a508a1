// Package server is the gRPC API: it checks requests, runs them on the engine
// in transactions of the store, and streams what they wait for.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/internal/format/objects"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/lwm2m"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Config is what a Server is made of.
type Config struct {
	// Store is the path of a SQLite file, or a postgres:// URL.
	Store            string
	KeyEncryptionKey []byte
	// Restored says that the store has been put back from a backup that carries no mark.
	Restored bool
	Settings settings.Settings
	// Bearers belong to the Server once New has succeeded.
	Bearers []route.Bearer
	Logger  *slog.Logger
	Version string
	// Taps listen to the traffic.
	Taps tap.Taps
	// Webhooks are the names of the webhooks.
	Webhooks []string
	// Objects is nil for the built-in definitions.
	Objects *objects.Catalog
}

// Server is one gateway.
type Server struct {
	pb.UnimplementedGatewayServiceServer

	store    *store.Store
	routes   *route.Table
	engine   *lwm2m.Engine
	sms      *binding.Binding
	settings atomic.Pointer[settings.Settings]
	version  string
	webhooks []string
	objects  *objects.Catalog
	// provisioner sets the settings of devices.
	provisioner lwm2m.Provisioner
	// cluster is nil unless other instances may share the store.
	cluster *cluster
	log     *slog.Logger
	// batchSlots admits the operations of batches to the store's queue.
	batchSlots   *semaphore.Weighted
	leaseStreams leaseStreams

	// draining, drained and stopped are closed in that order.
	draining, drained, stopped chan struct{}
	beginDrain                 func()
}

// New opens the store and settles what the last run left open.
func New(ctx context.Context, c Config) (*Server, error) {
	set, err := c.Settings.Normalized()
	if err != nil {
		return nil, err
	}
	s := &Server{version: c.Version, draining: make(chan struct{}), drained: make(chan struct{}), stopped: make(chan struct{})}
	s.beginDrain = sync.OnceFunc(func() { close(s.draining) })
	s.batchSlots = semaphore.NewWeighted(batchSlotCount)
	s.settings.Store(&set)
	s.webhooks = c.Webhooks
	s.objects = c.Objects
	if s.routes, err = route.NewTable(c.Bearers); err != nil {
		return nil, err
	}
	if s.store, err = store.Open(ctx, c.Store, c.KeyEncryptionKey); err != nil {
		return nil, err
	}
	// This comes first, so that a new webhook gets the events of this start.
	if err := s.addWebhooks(); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	log := cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	s.log = log
	s.engine, s.sms, err = lwm2m.New(s.store, s.routes, &s.settings, log)
	if err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.provisioner = lwm2m.NewProvisioner(s.engine)
	s.sms.SetTaps(c.Taps)
	err = s.settleRestore(c.Restored, log)
	switch {
	case err != nil:
	case s.store.Shared():
		s.cluster, err = joinCluster(ctx, s, log)
	default:
		err = s.store.Update(func(tx *store.Tx) error {
			s.recover(tx, s.store.Instance())
			return nil
		})
	}
	if err != nil {
		s.sms.Close()
		return nil, errors.Join(err, s.store.Close())
	}
	return s, nil
}

// recover settles what an instance that has died left open. Its leases run on,
// since their host may well be alive.
func (s *Server) recover(tx *store.Tx, instance string) {
	s.sms.Recover(tx, instance)
	s.engine.SetLeaseStreams(tx, instance, nil)
	lwm2m.RecoverImport(tx, instance)
	for _, l := range tx.Listeners.All() {
		if l.Owner == instance {
			tx.Listeners.Delete(l)
		}
	}
}

// Run runs the bearers and the timers until ctx ends, and then ends every
// stream. To lose no send's outcome, call Drain before that.
func (s *Server) Run(ctx context.Context) {
	defer close(s.stopped)
	var timers sync.WaitGroup
	// If the store fails, a reload does the same.
	timers.Go(func() { _ = s.applyBudgets() })
	timers.Go(func() { s.engine.RunTimers(ctx) })
	timers.Go(func() { s.provisioner.RunImports(ctx) })
	// If the store fails, the next host to attach does the same.
	timers.Go(func() { _ = s.engine.ResumeTriggers(ctx) })
	if s.cluster != nil {
		timers.Go(func() { s.cluster.run(ctx) })
	}
	s.sms.Run(ctx, s.draining, func() { close(s.drained) })
	timers.Wait()
}

// Close closes the bearers and the store, after Run has returned.
func (s *Server) Close() error {
	s.sms.Close()
	var errs []error
	for _, b := range s.routes.Bearers() {
		errs = append(errs, b.Bearer.Close())
	}
	return errors.Join(append(errs, s.store.Close())...)
}

// Reload takes the allow list, the destinations, the budgets and the inbound
// limits from new settings. The others last until a restart.
func (s *Server) Reload(next settings.Settings) error {
	set := *s.settings.Load()
	set.Allow, set.Destinations = next.Allow, next.Destinations
	set.InboundRate, set.InboundBacklog = next.InboundRate, next.InboundBacklog
	set.BudgetPerNumber, set.BudgetPerPrefix, set.BudgetTotal = next.BudgetPerNumber, next.BudgetPerPrefix, next.BudgetTotal
	set.BudgetMonthPerNumber, set.BudgetMonthTotal = next.BudgetMonthPerNumber, next.BudgetMonthTotal
	set.BudgetLifetime = next.BudgetLifetime
	set, err := set.Normalized()
	if err != nil {
		return err
	}
	s.settings.Store(&set)
	return s.applyBudgets()
}

// applyBudgets offers the held messages to budgets that may have changed, and warns of a carrier that has none for its SIMs.
func (s *Server) applyBudgets() error {
	set := s.settings.Load()
	for _, b := range s.routes.Bearers() {
		if b.Capabilities().Carrier && set.BudgetMonthPerNumber == 0 && set.BudgetLifetime == 0 {
			s.log.Warn("a carrier's SIM often has few SMS, and neither budget_month_per_number nor budget_lifetime is set; see docs/how-to/track-costs.md", "bearer", b.Name)
		}
	}
	return s.store.Update(func(tx *store.Tx) error {
		s.sms.ReleaseHeld(tx)
		return nil
	})
}

// Drain implements the API.
func (s *Server) Drain(ctx context.Context, _ *pb.DrainRequest) (*pb.DrainResponse, error) {
	s.beginDrain()
	select {
	case <-s.drained:
		return &pb.DrainResponse{}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

var errDraining = refusal.New(pb.Reason_REASON_DRAINING, "the gateway is shutting down")

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// follow calls step now and after each change on a topic, until step is done or fails.
func (s *Server) follow(ctx context.Context, topic store.Topic, step func() (done bool, err error)) error {
	changed, stop := s.store.Watch(topic)
	defer stop()
	for {
		if done, err := step(); done || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-s.stopped:
			return errDraining
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// update runs fn in a transaction, and returns its response once that is on disk.
func update[R any](s *Server, fn func(*store.Tx) (*R, error)) (*R, error) {
	return updateAfter(s, nil, fn)
}

// updateAfter is update for a function whose look-ups can be foreseen; see store.Tx.Prefetch.
func updateAfter[R any](s *Server, lookups func(*store.Tx), fn func(*store.Tx) (*R, error)) (response *R, err error) {
	err = s.store.UpdateAfter(lookups, func(tx *store.Tx) (err error) {
		response, err = fn(tx)
		return err
	})
	if err != nil {
		s.sms.NoticeShortfall(err)
		return nil, err
	}
	return onWallClock(s, response), nil
}

// view returns the response that fn makes of a snapshot.
func view[R any](ctx context.Context, s *Server, fn func(*store.Tx) (*R, error)) (response *R, err error) {
	err = s.store.View(ctx, func(tx *store.Tx) (err error) {
		response, err = fn(tx)
		return err
	})
	if err != nil {
		return nil, err
	}
	return onWallClock(s, response), nil
}

// onWallClock turns the times in a response into the wall clock's, if it is a message of the API.
func onWallClock[R any](s *Server, response *R) *R {
	if m, ok := any(response).(proto.Message); ok {
		return any(store.OnWallClock(s.store, m)).(*R)
	}
	return response
}
