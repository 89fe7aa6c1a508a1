package lwm2m

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/plgd-dev/go-coap/v3/message/codes"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/engine/operation"
	"github.com/lwm2msms/lwm2m-sms/internal/format/coapmsg"
	"github.com/lwm2msms/lwm2m-sms/internal/format/textfile"
	"github.com/lwm2msms/lwm2m-sms/internal/refusal"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// leaseGrace is the least time for which a device counts as awake after a
// request to it was handed out: the request itself keeps it up.
const leaseGrace = 10 * time.Second

func leased(op *record.Operation) bool {
	return op.GetApi().GetState() == pb.OperationState_OPERATION_STATE_LEASED
}

// Lease hands up to limit due operations to a host without a name.
func (e *Engine) Lease(tx *store.Tx, limit int, duration time.Duration) (leases []*pb.LeaseOperationsResponse) {
	return e.LeaseTo(tx, "", limit, duration)
}

// LeaseTo hands a host up to limit due operations: those of its own devices, and those that any host may take.
func (e *Engine) LeaseTo(tx *store.Tx, host string, limit int, duration time.Duration) (leases []*pb.LeaseOperationsResponse) {
	due := tx.Operations.HostDue("", limit)
	if host != "" {
		due = append(due, tx.Operations.HostDue(host, limit)...)
		slices.SortFunc(due, func(a, b *record.Operation) int { return cmp.Compare(a.Api.Id, b.Api.Id) })
	}
	store.PrefetchEach(tx, due, tx.LookUpOperation)
	for _, op := range due[:min(len(due), limit)] {
		if cancelled := e.ops.CancelWithJob(tx, op); cancelled {
			tx.OnCommit(func() { e.store.Wake(store.LeasesTopic) }) // others may wait behind it
			continue
		}
		op.Lease = strconv.FormatInt(op.Api.Id, 10) + "-" + rand.Text()[:12]
		operation.Lease(tx, op, duration)
		operation.BeginCommand(e.ops.Peer(tx, op.Api.Number), op)
		d := deviceOf(tx, op)
		d.Lease, d.LeaseUntil = op.Lease, op.TimerEnd
		if d.AwakeUntil != 0 {
			d.AwakeUntil = max(d.AwakeUntil, tx.After(min(leaseGrace, e.awakeTime(d))))
		}
		tx.Devices.Put(d)
		shown := proto.CloneOf(op.Api)
		if m, err := coapmsg.FromProto(shown.Spec.GetRequest()); err == nil {
			shown.Spec.GetRequest().Raw = coapmsg.Marshal(m)
		}
		leases = append(leases, &pb.LeaseOperationsResponse{Lease: op.Lease, Operation: shown, ExpireTime: timestamppb.New(tx.Now().Add(duration))})
	}
	return leases
}

// Renew lets a lease last for a time from now.
func (e *Engine) Renew(tx *store.Tx, lease string, duration time.Duration) error {
	if !e.Holds(tx, lease) {
		return refusal.NotFound("the lease %q has ended", lease)
	}
	op := tx.Operations.ByLease(lease)
	operation.SetTimer(op, record.Timer_TIMER_LEASE, tx.After(duration))
	tx.Operations.Put(op)
	d := deviceOf(tx, op)
	d.LeaseUntil = op.TimerEnd
	tx.Devices.Put(d)
	return nil
}

// Holds reports whether a lease still lasts.
func (*Engine) Holds(tx *store.Tx, lease string) bool {
	op := tx.Operations.ByLease(lease)
	return leased(op) && op.Lease == lease
}

// Complete ends a leased operation with the response that the host got.
func (e *Engine) Complete(tx *store.Tx, lease string, response *pb.CoapMessage) error {
	op := tx.Operations.ByLease(lease)
	if op == nil {
		return refusal.NotFound("there is no lease %q", lease)
	}
	if !op.Api.Spec.ManualBlocks {
		whole, err := wholeResponse(response)
		if err != nil {
			return err
		}
		response = whole
	}
	switch {
	case !op.Api.Done:
		op.Api.Response = response
		e.endLease(tx, op, op.Lease)
		// The device is awake for the next operation, which the end of this one lets run.
		e.stayAwake(tx, op)
		e.ops.Finish(tx, op, pb.OperationState_OPERATION_STATE_ANSWERED, pb.Reason_REASON_RESPONSE,
			"answered "+coapmsg.CodeString(codes.Code(response.Code)))
	case !op.LateReported && op.Api.State != pb.OperationState_OPERATION_STATE_ANSWERED:
		op.LateReported = true
		tx.Operations.Put(op)
		tx.Emit(&pb.Event{Endpoint: op.Api.Endpoint, Number: op.Api.Number, Kind: &pb.Event_LateResponse{
			LateResponse: &pb.LateResponse{OperationId: op.Api.Id, Tag: op.Api.Spec.Tag, Message: response},
		}})
		e.stayAwake(tx, op)
		e.endLease(tx, op, lease)
	}
	return nil
}

// endLease notes that the host has done with a lease. Until then the device's
// next operation waits, even if this one was cancelled.
func (e *Engine) endLease(tx *store.Tx, op *record.Operation, lease string) {
	if d := deviceOf(tx, op); d != nil && d.Lease == lease {
		d.Lease = ""
		tx.Devices.Put(d)
		if op.Api.Done {
			e.advance(tx, deviceQueue(d))
		}
	}
}

func (e *Engine) stayAwake(tx *store.Tx, op *record.Operation) {
	if d := deviceOf(tx, op); d != nil {
		d.TriggeredThrough, d.Rounds = 0, 0 // the last trigger has borne fruit
		e.heard(tx, d, pb.Transport_TRANSPORT_HOST)
	}
}

// Release takes a leased operation back at the host's wish.
func (e *Engine) Release(tx *store.Tx, lease string, release pb.Release, detail string) error {
	if release == pb.Release_RELEASE_UNSPECIFIED || !known(release) {
		return refusal.Invalid("release gives no outcome that this gateway knows")
	}
	op := tx.Operations.ByLease(lease)
	if op != nil {
		e.endLease(tx, op, lease)
	}
	if !e.Holds(tx, lease) {
		return nil
	}
	detail = detail[:min(len(detail), 500)]
	switch release {
	case pb.Release_RELEASE_NOT_SENT:
		operation.LeaseHadNoEffect(op)
		d := deviceOf(tx, op)
		e.fallAsleep(tx, d)
		if asleepFor(d, pb.Transport_TRANSPORT_HOST) {
			op.Tries--
		}
		e.takeBack(tx, op, pb.Reason_REASON_HOST_FAILED, "the host cannot reach the device: "+cmp.Or(detail, "not sent"))
	case pb.Release_RELEASE_NO_RESPONSE:
		e.unanswered(tx, op, pb.Reason_REASON_NO_RESPONSE, "the host got no response: "+cmp.Or(detail, "timed out"))
	default:
		operation.LeaseHadNoEffect(op)
		e.ops.Fail(tx, op, pb.Reason_REASON_HOST_FAILED, "the host failed: "+cmp.Or(detail, "it gave no cause"))
	}
	return nil
}

// Abandon takes back a lease whose host has gone.
func (e *Engine) Abandon(tx *store.Tx, lease string) {
	if e.Holds(tx, lease) {
		e.takeBack(tx, tx.Operations.ByLease(lease), pb.Reason_REASON_LEASE_LOST, "the host went away while it held the operation")
	}
}

// unanswered takes back a lease that brought no response.
func (e *Engine) unanswered(tx *store.Tx, op *record.Operation, reason pb.Reason, detail string) {
	if d := deviceOf(tx, op); modeOf(d.Api).queued {
		e.fallAsleep(tx, d)
	}
	e.takeBack(tx, op, reason, detail)
}

// takeBack lets a leased operation wait again, if it may.
func (e *Engine) takeBack(tx *store.Tx, op *record.Operation, reason pb.Reason, detail string) {
	e.endLease(tx, op, op.Lease)
	if tries := e.settings.Load().Tries; op.MayHaveRun && !op.Repeatable {
		e.ops.Fail(tx, op, reason, detail)
	} else if int(op.Tries) >= tries {
		e.ops.Fail(tx, op, reason, fmt.Sprintf("%s; given up after %s", detail, textfile.Plural(tries, "try")))
	} else {
		operation.Requeue(tx, op, detail)
		e.advance(tx, op.Queue)
	}
}
