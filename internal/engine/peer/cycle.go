package peer

import (
	"math"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
)

// A device in eDRX or PSM takes an SMS only once in each sleep cycle (23.272 §8.2.4a).
// Silence that is shorter than a cycle therefore says nothing of it.

// missesToAbsence is the most SMS that may fail in a row before a device is absent, however short their lives.
const missesToAbsence = 4

// Cycle returns how often the device can take an SMS, or 0 if it always can.
func Cycle(p *Peer) time.Duration { return p.Device.GetReachableEvery().AsDuration() }

// CycleValidity returns the validity period that outlasts a cycle and the way to
// the device, or 0 without a cycle. It is one that TP-VP holds, so no bearer rounds it down.
func CycleValidity(p *Peer) time.Duration {
	if Cycle(p) == 0 {
		return 0
	}
	wanted := Cycle(p) + max(p.ResponseTimeout(), MinLearnedTimeout)
	vp := sms.RelativeValidity(wanted)
	if sms.ValidityOf(vp) < wanted && vp < math.MaxUint8 {
		vp++
	}
	return sms.ValidityOf(vp)
}

// Missed notes that an SMS has failed after waiting for the device for a time.
// It reports whether the device has now been missed for longer than its sleep explains.
func Missed(p *Peer, waited time.Duration) bool {
	cycle := Cycle(p)
	if waited >= cycle {
		return true
	}
	r := p.Edit()
	r.CycleMissed += int64(max(waited, cycle/missesToAbsence+1))
	return r.CycleMissed >= int64(cycle)
}
