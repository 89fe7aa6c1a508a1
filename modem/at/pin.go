package at

import (
	"errors"
	"fmt"
	"strings"

	"github.com/lwm2msms/lwm2m-sms/modem/at/internal/dialogue"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// simState returns the code of +CPIN? (27.007 §8.3), or "" if the modem does not
// tell: one with a built-in SIM may lack the command.
func (s *session) simState() (string, error) {
	s.askingSIM = true
	answer, err := s.do("AT+CPIN?")
	s.askingSIM = false
	switch code := dialogue.Code(err); {
	case fatal(err):
		return "", err
	case code == 311:
		return "SIM PIN", nil
	case code == 316:
		return "SIM PUK", nil
	case code >= 310 && code <= 318:
		return "", fmt.Errorf("%w; %s", err, causes.SeatAdvice)
	}
	state := answer.Find("+CPIN").Text(0)
	if state == "SIM PIN2" || state == "SIM PUK2" {
		// These guard nothing that SMS needs.
		return "READY", nil
	}
	return state, nil
}

func locked(state string) bool { return state != "READY" && state != "" }

// pinAllowed returns why the PIN must not be sent to a locked SIM, or nil.
func (s *session) pinAllowed(state string) error {
	switch {
	case strings.HasPrefix(state, "NOT "): // INSERTED or READY, from SIMCom and Quectel
		return fmt.Errorf("the SIM is %s; %s", strings.ToLower(state), causes.SeatAdvice)
	case state != "SIM PIN":
		return fmt.Errorf("the SIM asks for %s; unlock it in a phone", state)
	case s.pin == "":
		return errors.New("the SIM asks for its PIN; add pin= to the modem's URL")
	case s.pinSpent && s.swapped:
		return errors.New("another modem is on this port now, so the PIN is not risked on its SIM; check pin= and restart")
	case s.pinSpent:
		return errors.New("the SIM did not accept the PIN, which is not tried again; correct pin= and restart")
	}
	// A supervisor that restarts the program would use up one try each time.
	left, err := s.pinTries()
	if left == 1 {
		return errors.New("the SIM has one PIN try left, which is not risked; enter the PIN in a phone")
	}
	return err
}

func (s *session) unlock() error {
	state, err := s.simState()
	if err != nil {
		return err
	}
	if locked(state) {
		if err := s.pinAllowed(state); err != nil {
			return err
		}
		s.pinSpent = true
		_, refusal := s.conn.Once(`AT+CPIN="`+s.pin+`"`, 3*s.timeout)
		if fatal(refusal) {
			return refusal
		}
		// An accepted PIN can take seconds to show.
		for try := 0; ; try++ {
			if state, err = s.simState(); err != nil {
				return err
			} else if !locked(state) {
				break
			} else if refusal != nil || try == 10 {
				return s.pinAllowed(state)
			} else if err := s.rest(s.retry); err != nil {
				return err
			}
		}
	}
	// A modem that does not tell may have refused the PIN.
	if state == "READY" {
		s.pinSpent, s.swapped = false, false
	}
	return nil
}

// pinCounters are the ways to ask how many tries of the PIN are left, with the
// place of that number in the answer. Few modems have the standard's.
var pinCounters = []struct {
	name, suffix string
	field        int
}{
	{"+CPINR", `="SIM PIN"`, 1}, // 27.007 §8.65
	{"+QPINC", `="SC"`, 1},      // Quectel
	{"+SPIC", "", 0},            // SIMCom
	{"^CPIN", "?", 3},           // Huawei
	{"+UPINCNT", "", 0},         // u-blox
	{"#PCT", "", 0},             // Telit
}

// pinTries returns how many tries are left, or -1 if the modem does not tell.
func (s *session) pinTries() (int, error) {
	for _, c := range pinCounters {
		if f, err := s.query(c.name, c.suffix); err != nil || f.Int(c.field) >= 0 {
			return f.Int(c.field), err
		}
	}
	// The card itself answers a VERIFY without a PIN with 63CX, and counts no
	// try (ETSI TS 102 221 §11.1.9).
	f, err := s.query("+CSIM", `=10,"0020000100"`)
	if left, ok := strings.CutPrefix(strings.ToUpper(f.Text(1)), "63C"); ok {
		return dialogue.Fields{left}.Int(0), err
	}
	return -1, err
}
