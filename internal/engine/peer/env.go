package peer

import (
	"log/slog"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// Env is what all parts of the engine work with.
type Env struct {
	Store  *store.Store
	Routes *route.Table
	Log    *slog.Logger
	// Settings are read anew for each step.
	Settings *atomic.Pointer[settings.Settings]
	Taps     tap.Taps
}

// Peer returns a number as a transaction sees it.
func (e *Env) Peer(tx *store.Tx, number string) *Peer {
	return &Peer{Tx: tx, Routes: e.Routes, Settings: e.Settings.Load(), Number: number, Device: tx.Devices.ByNumber(number).GetApi()}
}

// TellOnCommit tells the taps of an event once its transaction is on disk.
func (e *Env) TellOnCommit(tx *store.Tx, kind tap.Kind, bearer string, op *pb.Operation) {
	if len(e.Taps) > 0 {
		op := proto.CloneOf(op)
		tx.OnCommit(func() { e.Taps.Tell(tap.Event{Kind: kind, Bearer: bearer, Operation: op}) })
	}
}

// Tick removes up to limit records of silent numbers, and of old traffic. Their counts stay.
func Tick(tx *store.Tx, limit int) {
	tx.Traffic.EachDue(limit, func(t *record.Traffic) {
		for _, u := range namedUsageOf(t) {
			archive(tx, u)
		}
		tx.Traffic.Delete(t)
	})
	tx.Peers.EachDue(limit, func(r *record.Peer) {
		// A device keeps its sender and its message ids however long it is silent.
		switch {
		case r.Pfod != nil || tx.Devices.ByNumber(r.Number) != nil || len(tx.Observations.List(r.Number, 0, 1)) > 0:
			r.Due = tx.After(30 * day)
			tx.Peers.Put(r)
		case r.KeepsCounts:
			tx.Peers.Put(onlyCounts(r))
		default:
			tx.Peers.Delete(r)
		}
	})
}
