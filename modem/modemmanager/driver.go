package modemmanager

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem"
)

// overlooks is the warning for a modem whose stranded messages nothing fetches. No call shows whether there are any.
const overlooks = "with this AT modem, ModemManager can overlook an SMS that comes right behind another; see docs/how-to/use-modemmanager.md"

// driver is the state of Run's goroutine.
type driver struct {
	*bearer
	sink  modem.Sink
	inbox inbox

	// device is the modem in use, or the last one.
	device device
	// caughtUp is set if the last step left the Sink with all that is listed. A rescan would lose the reports that it lacks.
	caughtUp bool
	// mayEnable holds until the modem has been seen enabled. Whoever disables it after that means it.
	mayEnable bool
	// permitted is set once ModemManager has let a deletion through.
	permitted bool
	// refusal is the last failure to enable the modem or to be permitted, and retryAt when to ask again.
	refusal error
	retryAt time.Time

	// sending is nil unless a send is under way, and is closed at its end.
	sending    chan struct{}
	cancelSend context.CancelFunc
	lastSend   time.Time

	lastRescan    time.Time
	rescanFailure error
}

func newDriver(b *bearer, sink modem.Sink) *driver {
	in := inbox{config: b.config, service: b.service, earlier: map[origin]time.Time{}, suspects: map[string]bool{}}
	return &driver{bearer: b, sink: sink, inbox: in}
}

// step does all that is to be done now, and returns the bearer's status.
func (d *driver) step(ctx context.Context) modem.Status {
	d.caughtUp = false
	if err := d.find(ctx); err != nil {
		return modem.Status{State: modem.Down, Detail: err.Error()}
	}
	warning, fault := d.serve(ctx)
	radio := d.device.radio
	if fault != nil {
		return modem.Status{State: modem.Down, Detail: fault.Error(), Radio: &radio}
	}
	status := modem.Status{State: modem.Ready, Radio: &radio}
	if warning != nil {
		status.Detail = warning.Error()
	} else if d.device.byAT && !d.rescans() {
		status.Detail = overlooks
	}
	return status
}

// find looks the modem up, and begins anew if it or ModemManager has restarted.
func (d *driver) find(ctx context.Context) error {
	devices, err := d.service.modems(ctx)
	if err != nil {
		return err
	}
	found, err := choose(devices, d.config.imei, d.device.radio.IMEI)
	if found.address != d.device.address {
		d.abortSend()
	}
	if err != nil {
		return err
	}
	if found.address != d.device.address {
		d.mayEnable, d.permitted = d.config.enable, false
		d.refusal, d.rescanFailure = nil, nil
		d.lastRescan = time.Now()
	}
	d.device = found
	return nil
}

// serve takes the modem's messages. A fault is what keeps the modem from sending.
func (d *driver) serve(ctx context.Context) (warning, fault error) {
	if err := d.enable(ctx); err != nil {
		return nil, err
	}
	if err := d.inbox.look(ctx, d.device.address); err != nil {
		return nil, err
	}
	warning = d.inbox.handOver(ctx, d.sink)
	if err := d.checkPermission(ctx); err != nil {
		return nil, err
	}
	d.caughtUp = warning == nil
	// A deletion would wait behind the send with the store locked, and ModemManager
	// overlooks a message that is announced while it is locked.
	if d.sending == nil {
		err := d.inbox.removeStored(ctx)
		d.permitted = !denied(err)
		warning = cmp.Or(warning, err)
		d.rescan(ctx)
	}
	if !d.device.registered() {
		return nil, fmt.Errorf("the modem is not registered (%s); check the antenna, and that the SIM is active", d.device.radio.Registration)
	}
	return cmp.Or(warning, d.rescanFailure), nil
}

// ask calls f, unless it has failed within the last poll. A failed call may
// itself cause a signal, and so the next step.
func (d *driver) ask(f func() error) error {
	if d.refusal == nil || !time.Now().Before(d.retryAt) {
		d.refusal = f()
		d.retryAt = time.Now().Add(d.config.poll)
	}
	return d.refusal
}

// enable returns nil once the modem is enabled and offers SMS.
func (d *driver) enable(ctx context.Context) error {
	if d.device.state == stateDisabled && d.mayEnable {
		err := d.ask(func() error { return needs("Device.Control", d.service.enable(ctx, d.device.address, true)) })
		if err != nil {
			return fmt.Errorf("the modem is disabled, and cannot be enabled: %w", err)
		}
		if err := d.find(ctx); err != nil {
			return err
		}
	}
	if d.device.state >= stateEnabled && d.mayEnable {
		d.mayEnable, d.refusal = false, nil
	}
	return d.device.fault()
}

// checkPermission deletes a message that does not exist, which ModemManager notices only after asking polkit.
func (d *driver) checkPermission(ctx context.Context) error {
	if d.permitted {
		return nil
	}
	err := d.ask(func() error {
		if err := d.service.remove(ctx, d.device.address, rootPath+"/SMS/none"); err != nil && !absent(err) {
			return fmt.Errorf("ModemManager does not let this user send or delete SMS: %w", needs("Messaging", err))
		}
		return nil
	})
	d.permitted = err == nil
	return err
}

// pause returns how long the next step can wait if no signal comes.
func (d *driver) pause() time.Duration {
	// Frequent looks bound the age of a message without the SMSC's clock.
	pause := min(d.config.poll, d.config.incomplete/4)
	deadlines := []time.Time{d.inbox.oldestIncomplete(false).Add(d.config.incomplete)}
	if d.rescans() {
		deadlines = append(deadlines, d.nextRescan(), d.quietAt())
	}
	for _, deadline := range deadlines {
		if left := time.Until(deadline); left > 0 {
			pause = min(pause, left)
		}
	}
	return max(pause, time.Millisecond)
}

func (d *driver) startSend(ctx context.Context, r request) {
	if err := d.notReady(); err != nil {
		r.result <- result{err: err}
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	at, done := d.device.address, make(chan struct{})
	d.sending, d.cancelSend = done, cancel
	go func() {
		defer close(done)
		defer cancel()
		r.result <- submit(ctx, d.service, at, r)
	}()
}

// abortSend ends the wait for a send that is under way.
func (d *driver) abortSend() {
	if d.sending != nil {
		d.cancelSend()
		<-d.sending
		d.sending = nil
	}
}
