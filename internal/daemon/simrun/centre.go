package simrun

import (
	"fmt"

	"github.com/lwm2msms/lwm2m-sms/modem/sim/cimdsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/smppsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/ucpsim"
)

// The one account of every centre. UCP wants a number for a user, and SMPP at
// most 8 characters for a password.
const user, password = "4000", "s3cret"

// Listen puts an SMSC or a provider in front of a number, and returns the URL
// of a bearer on it. The kind is that URL's scheme, or a carrier's name,
// whose account then holds all simulated devices. The address is a loopback
// HOST:PORT, or empty for a free port.
func (s *Simulation) Listen(kind, number, address string) (url string, err error) {
	var centre interface {
		URL() string
		Close() error
	}
	switch account := (smppsim.Account{Address: address, Number: number, User: user, Password: password}); kind {
	case "smpp":
		centre, err = smppsim.Listen(s.Network, smppsim.Config{Account: account})
	case "cimd":
		centre, err = cimdsim.Listen(s.Network, cimdsim.Config{Account: account})
	case "ucp":
		centre, err = ucpsim.Listen(s.Network, ucpsim.Config{Account: account})
	case "kannel", "vonage", "twilio", "1nce", "emnify":
		var provider *httpsim.Server
		provider, err = httpsim.Listen(s.Network, httpsim.Config{Provider: kind, Address: address, Number: number, User: user, Password: password})
		if err == nil {
			provider.SetSIMs(s.numbers...)
		}
		centre = provider
	default:
		return "", fmt.Errorf("%q is none of smpp, cimd, ucp, kannel, vonage, twilio, 1nce and emnify", kind)
	}
	if err != nil {
		return "", err
	}
	s.stops = append(s.stops, func() { _ = centre.Close() })
	return centre.URL(), nil
}
