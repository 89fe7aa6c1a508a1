//go:build unix

package main

import (
	"strings"
	"syscall"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/apispec"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
)

const carrierSecret = "zq7x-carrier"

// eachCarrier runs a test with a simulated carrier, and the URL of its bearer.
func eachCarrier(t *testing.T, test func(u *user, network *sim.Network, account *httpsim.Server, bearer string)) {
	t.Parallel()
	for _, name := range []string{"1nce", "emnify"} {
		t.Run(name, func(t *testing.T) {
			network := sim.NewNetwork(sim.Config{})
			t.Cleanup(network.Close)
			account, err := httpsim.Listen(network, httpsim.Config{Provider: name, Number: "4000", User: "id", Password: carrierSecret})
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = account.Close() })
			bearer := strings.Replace(apispec.Proxy(t, account.URL()), carrierSecret, "${env:CARRIER_SECRET}", 1)
			test(newUser(t).with("CARRIER_SECRET="+carrierSecret), network, account, bearer+"&name=iot")
		})
	}
}

func TestImportFromACarrierKeepsWhatTheOperatorHasSet(t *testing.T) {
	eachCarrier(t, func(u *user, _ *sim.Network, account *httpsim.Server, bearer string) {
		t, command := u.t, []string{"devices", "import", "--from-carrier", bearer}
		account.SetSIMs("+882285100000001", "+882285100000002")
		dry := append(command, "--dry-run", "--endpoint", "urn:imei:{imei}")
		contains(t, u.run(dry...), `"urn:imei:004400000000016"`, "89882280000000000014", "901400000000002")

		u.serve("--bearer", "sim://")
		u.run("devices", "add", "pump", "+882285100000002", "--binding", "UQS", "--label", "site=north")
		contains(t, u.run(dry...), `"pump"`)
		lacks(t, u.run("devices", "list"), "+882285100000001")
		contains(t, u.run(command...), "1 new, 1 merged")
		u.run("devices", "set", "89882280000000000014", "--hold")

		// The two SIMs swap their numbers, and a third joins.
		account.SetSIMs("+882285100000002", "+882285100000001", "+882285100000003")
		contains(t, u.run(append(command, "--endpoint", "{name}")...), "1 new, 2 merged")
		contains(t, u.showsDevice("pump"), "+882285100000001", "UQS", "north", "901400000000002")
		contains(t, u.showsDevice("89882280000000000014"), "+882285100000002", `"hold":true`)
		contains(t, u.showsDevice("sim-3"), "+882285100000003")

		u.with("CARRIER_SECRET=wrong").fails(1, "credentials were refused", command...)
		u.fails(2, "--endpoint", append(command, "--endpoint", "{serial}")...)
		u.fails(2, "takes no file", append(command, "fleet.csv")...)
		u.fails(2, "give a file", "devices", "import")
	})
}

func TestSMSToAKilledGatewayIsFetchedFromTheCarrier(t *testing.T) {
	eachCarrier(t, func(u *user, network *sim.Network, account *httpsim.Server, bearer string) {
		const number = "+882285100000001"
		account.SetSIMs(number)
		account.LoseCalls(true)
		phone, err := network.Attach(number, sim.Handler{})
		if err != nil {
			u.t.Fatal(err)
		}
		var logs string
		for _, text := range []string{"the first one", "the second one"} {
			write := func() {
				if _, err := phone.Submit(modem.Outbound{To: "4000", Part: sms.Part{Data: []byte(text)}}); err != nil {
					u.t.Fatal(err)
				}
			}
			stopped := logs != ""
			if stopped {
				write()
			}
			server := u.serve("--bearer", bearer+"&poll=200ms", "--allow", number, "--trace")
			if !stopped {
				server.await(&server.stderr, "/sms") // the sweep has begun
				write()
			}
			server.await(&server.stderr, "fetched an SMS")
			if events := u.run("events", "--no-follow"); strings.Count(events, "the first one") != 1 || strings.Count(events, text) != 1 {
				u.t.Errorf("the events are %s", events)
			}
			server.signal(syscall.SIGKILL)
			<-server.done
			logs += server.stderr.String()
		}
		lacks(u.t, logs, carrierSecret, "eyJ")
	})
}

func TestSimRunsEachCarrier(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"1nce", "emnify"} {
		u := newUser(t)
		running := u.start("sim", "--smsc", name)
		bearer := apispec.Proxy(t, running.await(&running.stdout, `(?m)^`+name+` +4000 +(\S+)$`)[1])
		u.serve("--bearer", bearer)
		if got := u.run("get", manufacturer); got != "Example Meters" {
			t.Errorf("%s: got %q", name, got)
		}
		u.fails(1, `\+15105550177: the number is not in the account`, "send", "sms://+15105550177", "--text", "hello")
	}
}
