package server_test

import (
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
)

// reflector is a card that can send the first packet that it got back to the gateway.
type reflector struct {
	*device.SecuredPacket
	reflectFirst func()
	// follows makes it keep one counter for both directions.
	follows bool
}

func (r *reflector) Open(in sms.Part, send func(sms.Part)) [][]byte {
	if r.reflectFirst == nil {
		r.reflectFirst = func() { send(in) }
	}
	coap := r.SecuredPacket.Open(in, send)
	if r.follows {
		r.Sent = max(r.Sent, r.Received)
	}
	return coap
}

// restoredWithCard restores a backup in 2026, when counters jump as far as they really do.
func restoredWithCard(t *testing.T, r *rig.Rig) (card *reflector, backup []byte) {
	r.Stop()
	rig.Pass(26 * 365 * 24 * time.Hour)
	r.Start()
	mode, own := securityModes["packet"]()
	card = &reflector{SecuredPacket: own.(*device.SecuredPacket)}
	startDevice(t, r, "meter", number, mode, card)
	backup = backUp(t, r)
	restore(r, backup, false)
	return card, backup
}

func TestOwnPacketSentBackAfterARestoreLocksNoDeviceOut(t *testing.T) {
	for name, forget := range map[string]func(r *rig.Rig, backup []byte){
		"1,024 more were sent": func(r *rig.Rig, _ []byte) {
			set := settings.Default()
			set.BudgetPerNumber, set.BudgetTotal, set.InboundRate = 0, 0, 0
			r.Must(r.Reload(set))
			for range 1024 {
				readAtOnce(r, "meter", "/3/0/0")
			}
		},
		"the backup was restored again": func(r *rig.Rig, backup []byte) { restore(r, backup, false) },
	} {
		t.Run(name, func(t *testing.T) {
			rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
				card, backup := restoredWithCard(t, r)
				readAtOnce(r, "meter", "/3/0/0")
				forget(r, backup)
				card.reflectFirst() // it leaves just ahead of the device's next answer
				readAtOnce(r, "meter", "/3/0/1")
				same(t, "dropped", r.Status().Dropped.Security, 1)
			})
		})
	}
}

func TestCardWhoseCounterLeapsIsHeardAfterARestore(t *testing.T) {
	rig.Test(t, rig.Config{}, func(t *testing.T, r *rig.Rig) {
		card, _ := restoredWithCard(t, r)
		card.Sent = uint64(time.Now().Unix())
		readAtOnce(r, "meter", "/3/0/0")
		card.follows = true
		readAtOnce(r, "meter", "/3/0/1")
	})
}
