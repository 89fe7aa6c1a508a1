package modemmanager

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
)

// ModemManager joins parts by sender and reference, however far apart they come,
// and shows neither the parts nor the reference. So a part whose message never
// became whole joins a later message. The only defence is time: an incomplete
// message is deleted early, and a long one is handed on only if it became whole soon.

// maxSuspects bounds the senders that are remembered. At the bound every sender is suspect.
const maxSuspects = 1024

// entry is a message in ModemManager's list.
type entry struct {
	message
	path dbus.ObjectPath
	// since is the earliest time at which its first part may have come. It is zero if nothing tells.
	since time.Time
	// live is set if it came while the list was watched, and joined if it was seen incomplete.
	live, joined bool
	// fault says why its content is not to be trusted.
	fault string
	// stored is set once the Sink has it as it is now.
	stored bool
}

// origin is what a message keeps while it grows, and when it gets another path.
type origin struct{ number, stamp string }

// inbox follows a modem's list of messages.
type inbox struct {
	config  config
	service service

	// The entries are those of one load of one modem's store.
	at      address
	load    int
	entries map[dbus.ObjectPath]*entry
	// listed is when the last complete look at this load began, or zero.
	listed time.Time
	// earlier holds the starts of the messages that were incomplete in the load before.
	earlier map[origin]time.Time
	// suspects are the senders of messages that were given up. Their other parts may
	// lie unread in the modem, and join any message of theirs in the next load.
	suspects map[string]bool
}

// look brings the entries up to date.
func (in *inbox) look(ctx context.Context, at address) error {
	began := time.Now()
	paths, load, err := in.service.list(ctx, at)
	if err != nil {
		return fmt.Errorf("cannot list the messages: %w", err)
	}
	if at != in.at || load != in.load {
		in.restart(at, load)
	}
	maps.DeleteFunc(in.entries, func(path dbus.ObjectPath, _ *entry) bool { return !slices.Contains(paths, path) })
	for _, path := range paths {
		if e := in.entries[path]; e != nil && e.state != smsReceiving {
			continue
		}
		m, err := in.service.read(ctx, at, path)
		if absent(err) {
			continue
		}
		if err != nil {
			return fmt.Errorf("cannot read a message: %w", err)
		}
		in.note(path, m)
	}
	if in.listed.IsZero() {
		in.earlier, in.suspects = map[origin]time.Time{}, map[string]bool{}
	}
	in.listed = began
	return nil
}

func (in *inbox) restart(at address, load int) {
	for _, e := range in.entries {
		if e.state == smsReceiving && e.live {
			in.earlier[origin{e.number, e.stamp}] = e.since
		}
	}
	in.at, in.load = at, load
	in.entries = map[dbus.ObjectPath]*entry{}
	in.listed = time.Time{}
}

// note takes what a message is now.
func (in *inbox) note(path dbus.ObjectPath, m message) {
	e := in.entries[path]
	if e == nil {
		e = &entry{path: path, since: in.start(m), live: !in.listed.IsZero()}
		in.entries[path] = e
	}
	if e.state != m.state {
		e.stored, e.fault = false, ""
	}
	e.message = m
	late := time.Since(e.since) >= in.config.incomplete
	long := e.joined || sms.Count(m.part(), false) > 1
	switch {
	case m.state == smsReceiving:
		e.joined = true
		if late {
			e.fault = "a long message was given up, since not all its parts came in time (incomplete); ModemManager does not show those that did"
		}
	case late && e.joined:
		e.fault = "a long message became whole too late (incomplete), so ModemManager may have joined parts of two messages"
	case late && long && !in.config.acceptUnwatched:
		e.fault = "a long message was not seen to arrive (unwatched), so ModemManager may have joined parts of two messages"
	}
}

// start returns the since of a message that is seen for the first time.
func (in *inbox) start(m message) time.Time {
	if in.listed.IsZero() && (in.suspects[m.number] || len(in.suspects) >= maxSuspects) {
		return time.Time{}
	}
	if since, watched := in.earlier[origin{m.number, m.stamp}]; watched {
		return since
	}
	if m.time().IsZero() || time.Since(in.listed) < in.config.incomplete/2 {
		return in.listed
	}
	// Only the SMSC's clock can tell. A stamp from the future is as doubtful as an old one.
	stamped := time.Now().Add(-time.Since(m.time()).Abs())
	if stamped.Before(in.listed) {
		return in.listed
	}
	return stamped
}

// due returns the entries that are for the Sink, in the order of their arrival.
// Drafts and sent messages are their owner's, and stay.
func (in *inbox) due() []*entry {
	var due []*entry
	for _, e := range in.entries {
		if e.state == smsReceived || e.state == smsReceiving && e.fault != "" {
			due = append(due, e)
		}
	}
	slices.SortFunc(due, func(a, b *entry) int { return comparePaths(a.path, b.path) })
	return due
}

// comparePaths orders paths by the number at their end.
func comparePaths(a, b dbus.ObjectPath) int {
	return cmp.Or(cmp.Compare(len(a), len(b)), cmp.Compare(a, b))
}

// handOver gives the Sink what it does not have yet.
func (in *inbox) handOver(ctx context.Context, sink modem.Sink) error {
	for _, e := range in.due() {
		if e.stored {
			continue
		}
		var err error
		if e.pduType == pduReport {
			err = sink.Report(ctx, e.report())
		} else {
			err = sink.Receive(ctx, e.inbound(e.fault))
		}
		if err != nil {
			return fmt.Errorf("messages wait in the modem, since they cannot be stored: %w", err)
		}
		e.stored = true
		if e.state == smsReceiving && e.live && len(in.suspects) < maxSuspects {
			in.suspects[e.number] = true
		}
	}
	return nil
}

// removeStored deletes what the Sink has. It returns the last failure, and leaves such messages for the next call.
func (in *inbox) removeStored(ctx context.Context) (failure error) {
	for _, e := range in.due() {
		if !e.stored {
			continue
		}
		if err := in.service.remove(ctx, in.at, e.path); err == nil || absent(err) {
			delete(in.entries, e.path)
		} else {
			failure = fmt.Errorf("a stored message cannot be deleted from the modem: %w", err)
		}
		if failure != nil && errorName(failure) == "" {
			break // ModemManager does not answer
		}
	}
	return failure
}

// oldestIncomplete returns the since of the oldest message that still waits for
// a part, or zero. With live, it leaves out those that came from the modem's store.
func (in *inbox) oldestIncomplete(live bool) (oldest time.Time) {
	for _, e := range in.entries {
		if e.state == smsReceiving && e.fault == "" && (e.live || !live) && (oldest.IsZero() || e.since.Before(oldest)) {
			oldest = e.since
		}
	}
	return oldest
}
