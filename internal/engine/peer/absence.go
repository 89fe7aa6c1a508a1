package peer

import (
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/lwm2msms/lwm2m-sms/internal/store"
	"github.com/lwm2msms/lwm2m-sms/internal/store/record"
)

// heldSpacing is the least time from one SMS that the network is to hold for an
// absent device to the next. It matters where an SMSC cuts a validity short.
var heldSpacing = []time.Duration{0, time.Hour, 4 * time.Hour, 7 * time.Hour, 12 * time.Hour}

// lastCall is how long before a deadline a last SMS goes in spite of the spacing,
// if the one before it is at least lastCallSpacing old.
const lastCall, lastCallSpacing = time.Hour, 6 * time.Hour

// Absent reports whether the network has said that it cannot deliver to the number, and nothing has said otherwise since.
func (p *Peer) Absent() bool { return p.Tx.Peers.Get(p.Number).GetAbsence() != nil }

// MarkAbsent notes that the network could not deliver until a time, unless the device has spoken since.
func (p *Peer) MarkAbsent(until int64) {
	if store.Nanos(p.Device.GetHeardTime()) > until {
		return
	}
	if !p.Absent() {
		p.Edit().Absence = &record.Absence{}
	}
	if p.Device.GetAbsentTime() == nil {
		p.showAbsence(p.Tx.Timestamp())
	}
}

// MarkPresent notes that the device has spoken or has taken an SMS. It reports
// whether an operation may have been waiting for that.
func (p *Peer) MarkPresent() bool {
	if r := p.Tx.Peers.Get(p.Number); r.GetAbsence() == nil && !r.GetAwaited() && r.GetCycleMissed() == 0 {
		return false
	}
	r := p.Edit()
	r.Absence, r.Awaited = nil, false
	r.CycleMissed = 0
	p.showAbsence(nil)
	return true
}

func (p *Peer) showAbsence(since *timestamppb.Timestamp) {
	if d := p.Tx.Devices.ByNumber(p.Number); d != nil {
		d.Api.AbsentTime = since
		p.Tx.Devices.Put(d)
	}
}

// CountHeld notes that the network has been asked to hold an SMS.
func (p *Peer) CountHeld() {
	if a := p.Edit().Absence; a != nil {
		a.Held++
		a.HeldTime = p.Tx.After(0)
	}
}

// UncountHeld notes that such an SMS has been recalled, so that the next may take its place at once.
func (p *Peer) UncountHeld() {
	if a := p.Edit().Absence; a.GetHeld() > 0 {
		a.Held, a.HeldTime = a.Held-1, 0
	}
}

// NextHeld returns when the network may next be asked to hold an SMS with a deadline.
func (p *Peer) NextHeld(deadline int64) int64 {
	a := p.Record().Absence
	next := a.GetHeldTime() + int64(heldSpacing[min(int(a.GetHeld()), len(heldSpacing)-1)])
	next = min(next, max(deadline-int64(lastCall), a.GetHeldTime()+int64(lastCallSpacing)))
	return max(next, p.Tx.After(0))
}
