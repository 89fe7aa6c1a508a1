// Package doctor lists serial ports, examines modems and says what to mend. It
// sends no SMS, touches no stored message and uses up no PIN try.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"path/filepath"
	"strings"

	"go.bug.st/serial"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/at"
)

// system is where the doctor looks for ports and programs.
type system struct {
	ports      func() ([]string, error)
	byID, proc string
}

// Run examines each target, which is a port's name or an at or at+tcp URL, and
// reports whether all are fit for SMS. Without targets it lists the ports, opens
// none, and reports whether there are any. It writes the findings and the
// dialogues to report too, with all that identifies anyone masked.
func Run(ctx context.Context, w, report io.Writer, targets []string) (healthy bool) {
	return system{serial.GetPortsList, "/dev/serial/by-id", "/proc"}.run(ctx, w, report, targets)
}

func (s system) run(ctx context.Context, w, report io.Writer, targets []string) bool {
	say := func(format string, args ...any) { _, _ = fmt.Fprintf(w, format+"\n", args...) }
	if len(s.modemManagers()) > 0 {
		say("note: ModemManager is running, and takes messages from modems that it manages; for those, " + useModemManager)
	}
	if len(targets) == 0 {
		return s.list(say)
	}
	healthy := true
	for _, target := range targets {
		healthy = s.examine(ctx, say, report, target) && healthy
	}
	return healthy
}

type printer func(format string, args ...any)

func (s system) list(say printer) bool {
	ports, err := s.ports()
	if err != nil {
		say("fault: cannot list the serial ports: %v", err)
		return false
	}
	if len(ports) == 0 {
		say("fault: no serial port; plug the modem in, and if it shows up as a disk, install usb-modeswitch")
		return false
	}
	say("Serial ports:")
	for _, port := range ports {
		line := port
		if stable := s.stablePath(port); stable != "" {
			line += "  " + stable
		}
		if s.heldByModemManager(port) {
			line += "  (held by ModemManager)"
		}
		say("  %s", line)
	}
	say("None was opened. To examine one: lwm2m-sms doctor PORT")
	return true
}

func (s system) examine(ctx context.Context, say printer, report io.Writer, target string) bool {
	u, err := targetURL(target)
	if err != nil {
		say("fault: %v", err)
		return false
	}
	// The query may hold the PIN.
	say("%s://%s%s", u.Scheme, u.Host, u.Path)
	dialogue := &transcript{}
	found, err := s.probe(ctx, u, dialogue)
	if err != nil {
		found.Faults = append(found.Faults, err.Error())
	}
	writeReport(report, u, found, dialogue.lines)
	r := found.Radio
	row := func(known bool, name string, value any) {
		if known {
			say("  %-13s %v", name, value)
		}
	}
	row(r.Model != "", "model", r.Model)
	row(r.IMEI != "", "IMEI", r.IMEI)
	row(r.Registration != "", "registration", r.Registration)
	row(r.Operator != "", "operator", r.Operator)
	row(r.SignalDBm != 0, "signal", fmt.Sprint(r.SignalDBm, " dBm"))
	row(r.SMSC != "", "SMSC", r.SMSC)
	row(r.StoreSize > 0, "store", fmt.Sprintf("%d of %d used", r.StoreUsed, r.StoreSize))
	if stable := s.stablePath(u.Path); stable != "" {
		found.Notes = append(found.Notes, "this name may change on replugging; use at://"+stable)
	}
	for _, note := range found.Notes {
		say("  note: %s", note)
	}
	for _, fault := range found.Faults {
		say("  fault: %s", fault)
	}
	if len(found.Faults) == 0 {
		say("  no fault found")
	}
	return len(found.Faults) == 0
}

func (s system) probe(ctx context.Context, u *url.URL, dialogue *transcript) (at.Findings, error) {
	switch {
	case u.Scheme == "modemmanager":
		return at.Findings{}, errors.New("doctor examines only AT ports; start serve with this bearer, and `lwm2m-sms status` shows its modem and any fault")
	case u.Scheme == "at" && s.heldByModemManager(u.Path):
		// Root could open it all the same, and would disturb ModemManager's dialogue.
		return at.Findings{}, errors.New("ModemManager holds this port, so it was not opened; " + useModemManager)
	}
	return at.Probe(ctx, u, modem.Options{Logger: slog.New(dialogue), Trace: true})
}

func targetURL(target string) (*url.URL, error) {
	if !strings.Contains(target, "://") {
		name, query, _ := strings.Cut(target, "?")
		return &url.URL{Scheme: "at", Path: name, RawQuery: query}, nil
	}
	u, err := url.Parse(target)
	if err != nil {
		// Its text would quote the PIN.
		return nil, errors.New("a target is no valid URL; write it as at:///dev/ttyUSB2 or at+tcp://host:port")
	}
	return u, nil
}

// stablePath returns the link that udev keeps to a port, or "".
func (s system) stablePath(port string) string {
	links, _ := filepath.Glob(filepath.Join(s.byID, "*"))
	for _, link := range links {
		if device, err := filepath.EvalSymlinks(link); err == nil && device == port {
			return link
		}
	}
	return ""
}
