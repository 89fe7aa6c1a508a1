package modemmanager

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/lwm2msms/lwm2m-sms/modem/internal/params"
)

type config struct {
	// imei is empty for the only modem, and bus for the system bus.
	imei, bus, smsc string
	reports, enable bool
	// acceptUnwatched hands on a long message even if its parts may have come far apart.
	acceptUnwatched bool
	// rescan is zero unless the modem may be disabled.
	rescan time.Duration

	incomplete, timeout, sendTimeout, poll time.Duration
}

var (
	imeiPattern   = regexp.MustCompile(`^\d{14,16}$`)
	numberPattern = regexp.MustCompile(`^\+?\d{1,20}$`)
)

func parseURL(u *url.URL) (config, error) {
	if u.Scheme != "modemmanager" || u.User != nil || u.Opaque != "" || u.Host != "" || len(u.Path) > 1 {
		return config{}, errors.New("write modemmanager:// for the only modem, or modemmanager://?imei=DIGITS for one of several")
	}
	p := params.New(u)
	c := config{
		imei:            p.String("imei", ""),
		bus:             p.String("bus", ""),
		smsc:            p.Number("smsc"),
		reports:         p.Bool("reports", true),
		enable:          p.Bool("enable", true),
		acceptUnwatched: p.Choice("unwatched", "report", "accept") == "accept",
		rescan:          p.Duration("rescan", 0),
		incomplete:      p.Duration("incomplete", 30*time.Second),
		timeout:         p.Duration("timeout", 30*time.Second),
		sendTimeout:     p.Duration("send_timeout", 300*time.Second),
		poll:            p.Duration("poll", 5*time.Second),
	}
	// An empty imei, as from a variable that is not set, must not mean any modem.
	if u.Query().Has("imei") && !imeiPattern.MatchString(c.imei) {
		p.Failf("imei must be the 15 digits that `mmcli -m any` shows")
	}
	if u.Query().Has("bus") && (!strings.HasPrefix(c.bus, "unix:") || strings.Contains(c.bus, ";")) {
		p.Failf("bus must be the address of one local socket, such as unix:path=/run/dbus/system_bus_socket")
	}
	if c.smsc != "" && !numberPattern.MatchString(c.smsc) {
		p.Failf("smsc must be digits, with an optional + before them")
	}
	return c, p.Err()
}
