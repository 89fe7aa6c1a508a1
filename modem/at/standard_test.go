package at

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/lwm2msms/lwm2m-sms/codec/tpdu"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/causes"
)

// scripted returns a session with a modem that has an answer for some commands,
// and refuses the rest.
func scripted(t *testing.T, query string, answers map[string]string) *session {
	return played(t, query, func(command string) string { return cmp.Or(answers[command], "ERROR") })
}

// played returns a session with a modem whose answers a function gives.
func played(t *testing.T, query string, answer func(command string) string) *session {
	b := must(newBearer(must(url.Parse("at:///pipe?"+query)), modem.Options{}))
	near, far := net.Pipe()
	b.connect = func(context.Context) (io.ReadWriteCloser, error) { return near, nil }
	go func() {
		for lines := bufio.NewReader(far); ; {
			line, err := lines.ReadString('\r')
			if err != nil {
				return
			}
			_, _ = io.WriteString(far, "\r\n"+answer(strings.TrimSpace(line))+"\r\n")
		}
	}()
	s := must(b.newSession(t.Context()))
	t.Cleanup(s.conn.Close)
	return s
}

func TestSMSCIsWrittenInTheModemsCharacterSet(t *testing.T) {
	for charset, number := range map[string]string{"IRA": "+4912", "UCS2": "002B0034003900310032"} {
		synctest.Test(t, func(t *testing.T) {
			s := scripted(t, "smsc=%2B4912", map[string]string{
				"AT+CSCS?": `+CSCS: "` + charset + "\"\r\nOK", `AT+CSCA="` + number + `",145`: "OK",
			})
			if err := s.setSMSC(); err != nil {
				t.Errorf("%s: %v", charset, err)
			}
		})
	}
}

// inbox is a Sink for messages alone.
type inbox struct {
	modem.Sink
	got []modem.Inbound
}

func (*inbox) StatusChanged() {}

func (i *inbox) Receive(_ context.Context, m modem.Inbound) error {
	i.got = append(i.got, m)
	return nil
}

func TestFailedReadFromTheSIMIsMadeUpFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, "", map[string]string{
			`AT+CPMS="SM"`: "OK", "AT+CMGR=3": "+CMS ERROR: 500", "AT+CMGD=3": "OK",
			"AT+CMGL=4": "+CMGL: 3,0,,20\r\n" + storedPDU + "\r\nOK",
		})
		sink := &inbox{}
		s.sink, s.inbox, s.watched = sink, "ME", []string{"ME"}
		s.notice(`+CMTI: "SM",3`, "")
		if err := cmp.Or(s.step(t.Context()), s.step(t.Context())); err != nil || len(sink.got) != 1 {
			t.Errorf("%d messages, %v", len(sink.got), err)
		}
	})
}

// 23.040 §9.2.3.15: a reserved value counts as 0x63, and an SMSC's own as its block.
func TestEveryRangeOfStatuses(t *testing.T) {
	status := 0
	for _, r := range []struct {
		last      int
		want      modem.Delivery
		uncertain bool
	}{
		{0x01, modem.Delivered, false}, {0x02, modem.Undeliverable, false}, {0x0F, modem.Lapsed, true}, {0x1F, modem.Delivered, false},
		{0x25, modem.Pending, false}, {0x2F, modem.Lapsed, true}, {0x3F, modem.Pending, false},
		{0x45, modem.Undeliverable, false}, {0x46, modem.Lapsed, false}, {0x47, modem.Undeliverable, false}, {0x48, modem.Lapsed, false},
		{0x4F, modem.Lapsed, true}, {0x5F, modem.Undeliverable, true}, {0x65, modem.Lapsed, false}, {0xFF, modem.Lapsed, true},
	} {
		for ; status <= r.last; status++ {
			if got := causes.Report(&tpdu.StatusReport{ST: byte(status)}); got.State != r.want || got.Uncertain != r.uncertain {
				t.Errorf("%+v, want %+v", got, r)
			}
		}
	}
}

const storedPDU = "00040B915101550501F10016623040506070000141"

// A restart chooses SM, where the indices listed from ME are other messages'.
func TestRestartDuringASweepDeletesNothingUnread(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := "ME"
		s := played(t, "", func(command string) string {
			switch command {
			case `AT+CPMS="ME"`:
				store = "ME"
			case "AT+CMGL=4":
				return "+CMGL: 1,0,,20\r\n" + storedPDU + "\r\n+CMGL: 2,0,,20\r\n" + storedPDU + "\r\nOK"
			case "AT+CMGD=1":
				store = "SM"
				return ""
			case "AT+CMGD=2":
				if store != "ME" {
					t.Error("deleted a message of", store)
				}
			}
			return "OK"
		})
		s.sink, s.inbox, s.watched = &inbox{}, "ME", []string{"ME"}
		if err := s.sweepStores(t.Context()); err == nil {
			t.Error("the lost deletion is not reported")
		}
	})
}

// Some modems keep +CNMI over a restart, so that it tells nothing.
func TestRestartThatKeepsTheIndicationsIsNoticed(t *testing.T) {
	for _, c := range []struct {
		level, sim string
		want       error
	}{{"0", "READY", errReset}, {"1", "SIM PIN", errReset}, {"1", "READY", nil}} {
		synctest.Test(t, func(t *testing.T) {
			s := scripted(t, "", map[string]string{
				"AT+CREG?": "+CREG: 0,0\r\nOK", "AT+CFUN=1": "OK",
				"AT+CFUN?": "+CFUN: " + c.level + "\r\nOK", "AT+CPIN?": "+CPIN: " + c.sim + "\r\nOK",
			})
			if err := s.check(); !errors.Is(err, c.want) || c.want == nil && s.reset {
				t.Errorf("+CFUN %s and %s: %v, reset %v", c.level, c.sim, err, s.reset)
			}
		})
	}
}

// The modem announces SM, but knows no command that chooses or shows a store.
func TestModemWithOnlyTheEssentialCommandsReceives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, "", map[string]string{
			"AT+CMGF=0": "OK", "AT+CMGD=1": "OK", "AT+CMGD=2": "OK",
			"AT+CMGR=1": "+CMGR: 0,,20\r\n" + storedPDU + "\r\nOK",
			"AT+CMGL=4": "+CMGL: 2,0,,20\r\n" + storedPDU + "\r\nOK",
		})
		sink := &inbox{}
		s.sink = sink
		if err := s.setUp(); err != nil {
			t.Fatal(err)
		}
		s.notice(`+CMTI: "SM",1`, "")
		if err := cmp.Or(s.step(t.Context()), s.step(t.Context())); err != nil || len(sink.got) != 2 {
			t.Errorf("%d messages, %v", len(sink.got), err)
		}
	})
}

func TestStoresAreSweptThoughTheModemDoesNotShowThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var store string
		var swept []string
		s := played(t, "", func(command string) string {
			if list, ok := strings.CutPrefix(command, `AT+CPMS="`); ok {
				store = list[:2]
			} else if command == "AT+CMGL=4" {
				swept = append(swept, store)
			} else if command == "AT+CMGF?" {
				return "+CMGF: 0\r\nOK"
			}
			return "OK"
		})
		err := cmp.Or(s.setUp(), s.sweepStores(t.Context()), s.sweepStores(t.Context()))
		if got := strings.Join(swept, " "); err != nil || got != "SM SR ME ME" {
			t.Errorf("swept %s, %v", got, err)
		}
	})
}

// A saved profile or another program may have left any of these.
func TestSetUpUndoesQuietModeNumericResultsAndUCS2(t *testing.T) {
	for name, ok := range map[string]string{"Q0": "", "V1": "0"} {
		synctest.Test(t, func(t *testing.T) {
			charset := "UCS2"
			s := played(t, "", func(command string) string {
				switch {
				case command == "AT+CMEE?":
					return "+CMEE: 0\r\n" + ok
				case command == "AT+CMGF?":
					return "+CMGF: 0\r\n" + ok
				case command == "AT+CSCS?":
					return `+CSCS: "` + charset + "\"\r\n" + ok
				case command == `AT+CSCS="IRA"`:
					charset = "IRA"
				case strings.Contains(command, name):
					ok = "OK"
				}
				return ok
			})
			if err := s.setUp(); err != nil || charset != "IRA" {
				t.Errorf("needing %s: character set %s, %v", name, charset, err)
			}
		})
	}
}

func TestRegistrationIn5GAloneCounts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, "", map[string]string{"AT+CEREG?": "+CEREG: 1,0\r\nOK", "AT+C5GREG?": "+C5GREG: 1,1\r\nOK"})
		if err := s.readRegistration(); err != nil || s.registrationWord() != "home" {
			t.Errorf("%s, %v", s.registrationWord(), err)
		}
	})
}

// The words are those of 24.011 annex E.
func TestWordedUnassignedNumberIsRejected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, "", map[string]string{"AT": "+CMS ERROR: Unassigned (unallocated) number"})
		if _, err := s.do("AT"); classify(err).Outcome != modem.Rejected {
			t.Errorf("%v is not rejected", err)
		}
	})
}

func TestStoreThatCannotBeChosenIsStillSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := scripted(t, "", map[string]string{
			"AT+CMGF=0": "OK", "AT+CMGD=2": "OK",
			"AT+CPMS?":  `+CPMS: "SM",1,9,"SM",1,9,"SM",1,9` + "\r\nOK",
			"AT+CMGL=4": "+CMGL: 2,0,,20\r\n" + storedPDU + "\r\nOK",
		})
		sink := &inbox{}
		s.sink = sink
		if err := cmp.Or(s.setUp(), s.step(t.Context()), s.chooseAgain()); err != nil || len(sink.got) != 1 {
			t.Errorf("%d messages, %v", len(sink.got), err)
		}
	})
}
