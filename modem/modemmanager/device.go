package modemmanager

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// Values of MMModemState. All those above stateRegistered have a data connection, or part of one.
const (
	stateFailed     = -1
	stateLocked     = 2
	stateDisabled   = 3
	stateEnabled    = 6
	stateRegistered = 8
)

// portAT is a value of MMModemPortType.
const portAT = 3

// The names of the values of MMModem3gppRegistrationState and MMModemStateFailedReason.
var (
	registrations = map[uint32]string{
		0: "none", 1: "home", 2: "searching", 3: "denied", 5: "roaming", 6: "home", 7: "roaming", 8: "none", 9: "home", 10: "roaming",
	}
	failures = map[uint32]string{2: "it has no SIM; " + causes.SeatAdvice, 3: "its SIM does not work; " + causes.SeatAdvice}
)

// device is a modem as ModemManager shows it.
type device struct {
	address
	radio   modem.Radio
	state   int32
	failure uint32
	// messaging is set if it offers SMS, and byAT if ModemManager drives it by AT commands.
	messaging, byAT bool
}

func readDevice(at address, interfaces map[string]properties) device {
	general, network := interfaces[modemInterface], interfaces[modemInterface+".Modem3gpp"]
	d := device{address: at, state: get[int32](general, "State"), failure: get[uint32](general, "StateFailedReason")}
	_, d.messaging = interfaces[messagingInterface]
	d.radio = modem.Radio{
		Model:        strings.TrimSpace(get[string](general, "Manufacturer") + " " + get[string](general, "Model")),
		IMEI:         cmp.Or(get[string](network, "Imei"), get[string](general, "EquipmentIdentifier")),
		Registration: cmp.Or(registrations[get[uint32](network, "RegistrationState")], "unknown"),
		Operator:     get[string](network, "OperatorName"),
	}
	d.byAT = slices.ContainsFunc(get[[][]any](general, "Ports"), func(port []any) bool {
		return len(port) == 2 && port[0] == get[string](general, "PrimaryPort") && port[1] == uint32(portAT)
	})
	return d
}

// choose returns the modem with an IMEI, or without one the only modem. The
// modem in use stays the choice when a second is plugged in.
func choose(devices []device, imei, inUse string) (device, error) {
	// A modem that restarts may be listed twice for a while. The newer has the higher number.
	slices.SortFunc(devices, func(a, b device) int { return comparePaths(b.modem, a.modem) })
	var known []string
	for _, d := range devices {
		if wanted := cmp.Or(imei, inUse); wanted != "" && sameIMEI(d.radio.IMEI, wanted) {
			return d, nil
		}
		known = append(known, fmt.Sprintf("%q", d.radio.IMEI))
	}
	switch {
	case len(devices) == 0:
		return device{}, errors.New("ModemManager has no modem; is it plugged in, and not hidden by a udev rule?")
	case imei != "":
		return device{}, fmt.Errorf("ModemManager has no modem with the IMEI %s, only %s", imei, strings.Join(known, ", "))
	case len(devices) > 1:
		return device{}, fmt.Errorf("ModemManager has the modems %s; choose one with imei=", strings.Join(known, ", "))
	}
	return devices[0], nil
}

// sameIMEI leaves out what follows the 14th digit: a check digit or a software version (23.003 §6.2).
func sameIMEI(a, b string) bool { return a[:min(len(a), 14)] == b[:min(len(b), 14)] }

// fault says why the modem cannot give out its messages, or returns nil.
func (d device) fault() error {
	switch {
	case d.state == stateFailed:
		return errors.New("the modem has failed: " + cmp.Or(failures[d.failure], "ModemManager's log gives the cause"))
	case d.state == stateLocked:
		return errors.New("the SIM is locked; give the PIN to NetworkManager, or enter it with `mmcli -i any --pin`")
	case d.state == stateDisabled:
		return errors.New("the modem is disabled; enable it with `mmcli -m any --enable`")
	case d.state < stateEnabled:
		return errors.New("ModemManager is starting or stopping the modem")
	case !d.messaging:
		return errors.New("ModemManager offers no SMS on this modem")
	}
	return nil
}

// registered also holds for a modem that is registered for SMS alone.
func (d device) registered() bool {
	return d.state >= stateRegistered || d.radio.Registration == "home" || d.radio.Registration == "roaming"
}

func (d device) connected() bool { return d.state > stateRegistered }
