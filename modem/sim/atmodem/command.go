package atmodem

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// command is an extended command (V.250 §5.4).
type command struct {
	name string
	// form is "", "?", "=" or "=?".
	form string
	args []string
}

// number returns argument i: 0 if it is left out, and -1 if it is no number.
func (c command) number(i int) int {
	if i >= len(c.args) || c.args[i] == "" {
		return 0
	}
	n, err := strconv.Atoi(c.args[i])
	if err != nil || n < 0 {
		return -1
	}
	return n
}

var (
	extendedPattern = regexp.MustCompile(`^(\+[A-Za-z]+)(=\?|\?|=|)(.*)$`)
	basicPattern    = regexp.MustCompile(`^(\s*(&[FCD]|[EVQZH])\d?)*$`)
)

// fixed holds the answers that never change.
var fixed = map[string]string{
	"I": "lwm2m-sms simulator", "+CGMI": "lwm2m-sms", "+CGMM": "simulator", "+CGMR": "1.0",
	"+CIMI": "001010000000001", "+CSCS=?": `+CSCS: ("IRA","GSM")`, "+CMGF=?": "+CMGF: (0,1)",
	"+CPMS=?": `+CPMS: ("SM","ME","SR"),("SM","ME"),("SM","ME")`, "+CMGL=?": "+CMGL: (0-4)",
	"+CMMS=?": "+CMMS: (0-2)", "+CMMS?": "+CMMS: 0", "+CPAS": "+CPAS: 0",
	// The SIM's file EF-ICCID, with 89001010000000000016 in swapped digits. ModemManager waits seconds for it.
	"+CRSM=176,12258,0,0,10": `+CRSM: 144,0,"98000101000000000061"`,
}

func (m *Modem) run(text string) code {
	upper := strings.ToUpper(text)
	if m.has("ok-to-everything") {
		return ok
	}
	if basicPattern.MatchString(upper) {
		return m.basic(upper)
	}
	parts := extendedPattern.FindStringSubmatch(text)
	if parts != nil && m.has("not-support") && slices.Contains([]string{"+CMMS", "+CPINR", "+CGREG"}, strings.ToUpper(parts[1])) {
		return refused
	}
	if result, known := m.runStoreless(upper); known {
		return result
	}
	if line, found := fixed[upper]; found {
		return m.answer("%s", line)
	}
	if parts == nil {
		return refused
	}
	c := command{strings.ToUpper(parts[1]), parts[2], strings.Split(strings.ReplaceAll(parts[3], `"`, ""), ",")}
	if result, known := m.general(c); known {
		return result
	}
	run := smsCommands[c.name]
	switch {
	case run == nil:
		return refused
	case m.config.NoSIM || m.cfun == 0:
		return 310
	case m.locked:
		return 311
	case time.Now().Before(m.busyUntil):
		return 314
	}
	return run(m, c)
}

func (m *Modem) basic(text string) code {
	if strings.ContainsAny(text, "ZF") {
		if m.locked && m.has("atz-needs-pin") {
			return refused
		}
		m.echo, m.cnmi = true, [5]int{}
	}
	if strings.Contains(text, "E") {
		m.echo = strings.Contains(text, "E1")
	}
	return ok
}

// setting reads or sets a number that has few values.
func (m *Modem) setting(c command, value *int, allowed ...int) code {
	switch {
	case c.form == "?":
		return m.answer("%s: %d", c.name, *value)
	case c.form == "=" && slices.Contains(allowed, c.number(0)):
		*value = c.number(0)
		return ok
	}
	return refused
}

// general runs the commands of 27.007, which need no open SIM.
func (m *Modem) general(c command) (result code, known bool) {
	switch c.name {
	case "+CGSN":
		return m.answer("%s", m.imei), true
	case "+CMEE":
		return m.setting(c, &m.cmee, 0, 1, 2), true
	case "+CFUN":
		return m.setting(c, &m.cfun, 0, 1, 4), true
	case "+CPIN":
		return m.pin(c), true
	case "+CPINR":
		return m.answer(`+CPINR: "SIM PIN",%d,3`, m.pinsLeft), true
	case "+CSCS":
		if c.form == "?" {
			return m.answer(`+CSCS: "%s"`, m.charset), true
		} else if c.args[0] == "IRA" || c.args[0] == "GSM" {
			m.charset = c.args[0]
			return ok, true
		}
		return refused, true
	case "+CREG", "+CEREG", "+CGREG":
		n := m.notify[c.name]
		if c.form == "?" {
			return m.answer("%s: %d,%d", c.name, n, m.registration(c.name)), true
		}
		result = m.setting(c, &n, 0, 1, 2)
		m.notify[c.name] = n
		return result, true
	case "+CSQ":
		if !m.online() {
			return m.answer("+CSQ: 99,99"), true
		}
		return m.answer("+CSQ: 20,99"), true
	case "+COPS":
		if c.form != "?" {
			return ok, true
		} else if !m.online() {
			return m.answer("+COPS: 0"), true
		}
		return m.answer(`+COPS: 0,0,"Simulated",7`), true
	}
	return refused, false
}

func (m *Modem) registration(domain string) int {
	switch {
	case m.has("lte-only") && domain != "+CEREG":
		return 0
	case m.online():
		return 1
	case m.searching:
		return 2
	}
	return 0
}

func (m *Modem) pin(c command) code {
	if c.form == "=" {
		m.stats.PINTries++
	}
	switch {
	case m.config.NoSIM || m.cfun == 0:
		return -10
	case time.Now().Before(m.busyUntil):
		return -14
	case c.form != "=" && m.pinsLeft == 0:
		return m.answer("+CPIN: SIM PUK")
	case c.form != "=" && m.locked:
		return m.answer("+CPIN: SIM PIN")
	case c.form != "=":
		return m.answer("+CPIN: READY")
	case m.pinsLeft == 0:
		return -12
	case !m.locked:
		return -3
	case c.args[0] != m.config.PIN:
		m.pinsLeft--
		return -16
	}
	m.pinsLeft = 3
	m.openSIM()
	return ok
}

// smsCommands holds the commands of 27.005.
var smsCommands = map[string]func(*Modem, command) code{
	"+CMGF": (*Modem).format, "+CSMS": (*Modem).service, "+CSCA": (*Modem).centre,
	"+CNMI": (*Modem).indications, "+CNMA": (*Modem).acknowledge, "+CMGS": (*Modem).beginSend,
	"+CPMS": (*Modem).chooseStores, "+CMGR": (*Modem).read, "+CMGL": (*Modem).list, "+CMGD": (*Modem).remove,
	"+CMMS": func(m *Modem, c command) code { return m.setting(c, new(int), 0, 1, 2) },
}

func (m *Modem) format(c command) code {
	mode := 0
	if m.text {
		mode = 1
	}
	result := m.setting(c, &mode, 0, 1)
	m.text = mode == 1
	return result
}

func (m *Modem) service(c command) code {
	other := 1
	if m.has("csms-0-128") {
		other = 128
	}
	switch {
	case c.form == "=?":
		return m.answer("+CSMS: (0,%d)", other)
	case c.form == "?":
		return m.answer("+CSMS: %d,1,1,1", m.csms)
	case m.setting(c, &m.csms, 0, other) != ok:
		return 303
	}
	return m.answer("+CSMS: 1,1,1")
}

func (m *Modem) centre(c command) code {
	if c.form == "=" {
		m.smsc = c.args[0]
		return ok
	}
	return m.answer(`+CSCA: "%s",145`, m.smsc)
}

func (m *Modem) indications(c command) code {
	stored := m.has("cdsi-only") || m.has("cdsi-wrong-store") || m.has("cdsi-empty-sr")
	switch {
	case c.form == "?":
		return m.answer("+CNMI: %d,%d,%d,%d,%d", m.cnmi[0], m.cnmi[1], m.cnmi[2], m.cnmi[3], m.cnmi[4])
	case c.form == "=?" && stored:
		return m.answer("+CNMI: (0-2),(0-3),(0,2),(0,2),(0,1)")
	case c.form == "=?":
		return m.answer("+CNMI: (0-2),(0-3),(0,2),(0-2),(0,1)")
	}
	if m.has("no-store") {
		return m.registerClient(c)
	}
	var values [5]int
	for i, most := range [5]int{2, 3, 2, 2, 1} {
		values[i] = c.number(i)
		if values[i] < 0 || values[i] > most {
			return 303
		}
	}
	if values[0] == 2 && m.has("refuse-mode-2") || values[3] == 1 && stored || values[4] != 1 && m.has("cnmi-bfr-1") {
		return 303
	}
	m.cnmi = values
	return ok
}
