package lwm2m

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/plgd-dev/go-coap/v3/message"

	"github.com/lwm2msms/lwm2m-sms/binding"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/job"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/engine/peer"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// tickLimit bounds the records of one table in one step of the timers, so that
// a backlog holds up no caller for long.
const tickLimit = 128

// Engine runs operations. Its methods that take a transaction leave the commit to the caller.
type Engine struct {
	store    *store.Store
	sms      *binding.Binding
	ops      *operation.Lifecycle
	jobs     *job.Runner
	routes   *route.Table
	settings *atomic.Pointer[settings.Settings]
	log      *slog.Logger
}

// New returns an Engine, and the Binding beneath it. Both read their settings anew for each step.
func New(st *store.Store, routes *route.Table, s *atomic.Pointer[settings.Settings], log *slog.Logger) (*Engine, *binding.Binding, error) {
	if err := countOldDevices(st, s.Load().Retention, log); err != nil {
		return nil, nil, err
	}
	e := &Engine{store: st, routes: routes, settings: s, log: log}
	sms, err := binding.New(st, routes, s, upper{e}, log)
	if err != nil {
		return nil, nil, err
	}
	e.sms, e.ops = sms, sms.Lifecycle()
	e.jobs = job.NewRunner(jobOperations{e}, s)
	e.ops.Jobs = e.jobs
	return e, sms, nil
}

// RunTimers acts on what comes due in the store, until ctx ends.
func (e *Engine) RunTimers(ctx context.Context) {
	sooner, stop := e.store.Watch(store.TimersTopic)
	defer stop()
	keepEvents := firstPruning(e.store, e.settings.Load().Retention)
	for failing := false; ctx.Err() == nil; {
		var next time.Time
		err := e.store.UpdateTimers(func(tx *store.Tx) error {
			tx.Devices.EachDue(tickLimit, func(d *record.Device) { e.deviceDue(tx, d) })
			tx.Operations.EachDue(tickLimit, func(op *record.Operation) { e.operationDue(tx, op) })
			e.sms.Tick(tx, tickLimit)
			e.jobs.Tick(tx)
			next = tx.NextDue(pruneEvents(tx, e.settings.Load().Retention, keepEvents))
			return nil
		})
		if err != nil {
			next = e.store.Now().Add(time.Second)
			if !failing {
				e.log.Error("cannot run the timers", "error", err)
			}
		}
		failing = err != nil
		select {
		case <-time.After(next.Sub(e.store.Now())):
		case <-sooner:
		case <-ctx.Done():
		}
	}
}

// upper is the Engine as the binding sees it.
type upper struct{ *Engine }

func (u upper) Ended(tx *store.Tx, op *record.Operation, queue string) {
	if op.Api.Spec.GetWake() != nil {
		u.wakeEnded(tx, op, queue)
		return
	}
	u.advance(tx, queue)
	if op.Api.Reason == pb.Reason_REASON_CANCELLED {
		u.dropIdleTrigger(tx, op.Api.Endpoint)
	}
}

func (u upper) Unblocked(tx *store.Tx, number string) {
	u.advance(tx, store.RequestQueue(tx.Devices.ByNumber(number).GetApi().GetEndpoint(), number))
}

func (u upper) Enqueue(tx *store.Tx, op *record.Operation, prepare func() error) {
	operation.Accept(tx, op, u.settings.Load().Deadline)
	if prepare != nil {
		if err := prepare(); err != nil {
			u.ops.Fail(tx, op, refusal.ReasonOf(err, pb.Reason_REASON_BAD_RESPONSE), err.Error())
			return
		}
	}
	u.enqueue(tx, op)
}

func (u upper) Heard(tx *store.Tx, number string, m *message.Message) {
	d := tx.Devices.ByNumber(number)
	switch {
	case d == nil:
		u.ops.Present(u.ops.Peer(tx, number))
		u.endWakes(tx, "", number)
		u.advance(tx, store.RequestQueue("", number))
	case callOf(m, d) == noCall:
		u.heard(tx, d, pb.Transport_TRANSPORT_SMS)
	default:
		// The registration interface wakes a device once the host has answered, so
		// that the answer goes out ahead of the queue.
		peer.Heard(tx, d)
	}
}
