package modemmanager

import (
	"context"
	"fmt"
	"time"
)

// With an AT modem, ModemManager ignores a +CMTI that comes while it reads or
// deletes another message. The message stays in the modem's store, which
// ModemManager reads only when it enables the modem. A rescan disables and
// enables the modem. That would end a data connection, so it never happens beside one.

// maxQuiet is the longest that a rescan waits after a send, for a report that it would lose.
const maxQuiet = 5 * time.Second

// rescans reports whether the user has asked for rescans, and the modem can have them.
func (d *driver) rescans() bool {
	return d.config.rescan > 0 && d.caughtUp && d.device.byAT && !d.device.connected()
}

// nextRescan comes early if a long message lacks a part, so that it can still become whole in time.
func (d *driver) nextRescan() time.Time {
	next := d.lastRescan.Add(d.config.rescan)
	since := d.inbox.oldestIncomplete(true)
	if early := since.Add(d.config.incomplete / 2); early.After(d.lastRescan) && early.Before(next) {
		return early
	}
	return next
}

// rescanDue also keeps new sends waiting, or a busy modem would never have a rescan.
func (d *driver) rescanDue() bool { return d.rescans() && !time.Now().Before(d.nextRescan()) }

func (d *driver) quietAt() time.Time { return d.lastSend.Add(min(d.config.rescan/4, maxQuiet)) }

// rescan makes one if it is due.
func (d *driver) rescan(ctx context.Context) {
	if !d.rescanDue() || time.Now().Before(d.quietAt()) {
		return
	}
	// The Sink may have taken long, and a data connection may have begun meanwhile.
	if d.find(ctx) != nil || d.device.fault() != nil || !d.rescanDue() {
		return
	}
	err := d.service.enable(ctx, d.device.address, false)
	if !denied(err) {
		d.mayEnable = true
		err = d.service.enable(ctx, d.device.address, true)
	}
	d.lastRescan, d.rescanFailure = time.Now(), nil
	if err != nil {
		d.rescanFailure = fmt.Errorf("the last rescan failed: %w", needs("Device.Control", err))
	}
}
