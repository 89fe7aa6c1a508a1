package daemon

import (
	"net/url"

	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/at"
	"github.com/lwm2msms/lwm2m-sms/modem/carrier"
	"github.com/lwm2msms/lwm2m-sms/modem/cimd"
	"github.com/lwm2msms/lwm2m-sms/modem/kannel"
	"github.com/lwm2msms/lwm2m-sms/modem/modemmanager"
	"github.com/lwm2msms/lwm2m-sms/modem/smpp"
	"github.com/lwm2msms/lwm2m-sms/modem/twilio"
	"github.com/lwm2msms/lwm2m-sms/modem/ucp"
	"github.com/lwm2msms/lwm2m-sms/modem/vonage"
)

type opener func(*url.URL, modem.Options) (modem.Bearer, error)

// scheme is a kind of bearer.
type scheme struct {
	open opener
	// check finds the faults of a URL, and opens nothing.
	check func(*url.URL) error
}

var schemes = map[string]scheme{
	"at":     {at.Open, at.Check},
	"at+tcp": {at.Open, at.Check},
	"smpp":   connectsOnRun(smpp.Open),
	"smpps":  connectsOnRun(smpp.Open),
	"cimd":   connectsOnRun(cimd.Open),
	"cimds":  connectsOnRun(cimd.Open),
	"ucp":    connectsOnRun(ucp.Open),
	"ucps":   connectsOnRun(ucp.Open),
	"kannel": {kannel.Open, kannel.Check},
	"vonage": {vonage.Open, vonage.Check},
	"twilio": {twilio.Open, twilio.Check},
	"sim":    {simrun.OpenBearer, simrun.CheckBearer},

	"modemmanager":   connectsOnRun(modemmanager.Open),
	"carrier+1nce":   {carrier.Open, carrier.Check},
	"carrier+emnify": {carrier.Open, carrier.Check},
}

// connectsOnRun is the scheme of a bearer that connects only when it is run.
func connectsOnRun(open opener) scheme {
	return scheme{open, func(u *url.URL) error {
		b, err := open(u, modem.Options{})
		if err != nil {
			return err
		}
		return b.Close()
	}}
}
