package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	coapnet "github.com/plgd-dev/go-coap/v3/net"

	"github.com/lwm2msms/lwm2m-sms/codec/coapsms"
	"github.com/lwm2msms/lwm2m-sms/internal/daemon/simrun"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/apispec"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/cimdsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/device"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/smppsim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/ucpsim"
	"github.com/lwm2msms/lwm2m-sms/plugin"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// TestMain lets the test binary stand in for the program, which saves a link.
func TestMain(m *testing.M) {
	if os.Getenv("HOST_EXAMPLE_MAIN") != "" {
		main()
		return
	}
	m.Run()
}

func example(args ...string) *exec.Cmd {
	cmd := exec.Command(os.Args[0], args...)
	cmd.Env = append(os.Environ(), "HOST_EXAMPLE_MAIN=1")
	return cmd
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectStory(t *testing.T, out string, lines ...string) {
	t.Helper()
	rest := out
	for _, want := range append([]string{
		"CHANGE_REGISTERED", `"Example Meters"`, "1 SMS out, 1 in", `"100"`, `"99"`, "1 SMS out, 2 in", `logger 4.8.1" (198 bytes)`,
		"A device is off", "POST /3/0/4: Changed, for 1 SMS out", "meter-2 (+15105550103, binding S): CHANGE_REGISTERED",
		"CHANGE_ASLEEP", `Content "UTC"`, "Changed", `Content "Europe/Oslo"`, "1 SMS out, 0 in",
	}, lines...) {
		var found bool
		_, rest, found = strings.Cut(rest, want)
		if !found {
			t.Fatalf("%q is missing or out of order in:\n%s", want, out)
		}
	}
}

func TestProgramTellsTheStory(t *testing.T) {
	t.Parallel()
	cmd := example()
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	check(t, err)
	expectStory(t, string(out), "In all: 7 SMS out, 8 in")
}

// testFlags are storyFlags with the default awake time.
var testFlags = []string{"--allow", "+1510555*", "--log-level", "warn"}

// putToSleep ends the awake time of the tracker once it has registered, and tells the gateway.
// An awake time that a test could wait out might end in the middle of the host's work.
func putToSleep(ctx context.Context, d *device.Device, gateway *plugin.Client) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	for ; !d.Registered(); time.Sleep(10 * time.Millisecond) {
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("waiting for the tracker to register: %w", err)
		}
	}
	d.Sleep()
	_, err := gateway.ReportActivity(ctx, &pb.ReportActivityRequest{Endpoint: tracker, Asleep: true})
	return err
}

func newModem(t *testing.T, network *sim.Network) *atmodem.Modem {
	m, err := atmodem.New(network, simrun.ServerNumber, atmodem.Config{})
	check(t, err)
	t.Cleanup(m.Close)
	return m
}

// modemOn returns the URL of a simulated modem with the gateway's number.
func modemOn(t *testing.T, network *sim.Network) string {
	address, err := newModem(t, network).ServeTCP("127.0.0.1:0")
	check(t, err)
	return "at+tcp://" + address
}

// managedModemOn is modemOn behind the real ModemManager. The network brings
// the parts of an answer at once, so ModemManager finds the second only by a rescan.
func managedModemOn(t *testing.T, network *sim.Network) string {
	manager := testenv.StartModemManager(t)
	manager.Plug(newModem(t, network).Serve)
	return manager.URL() + "&rescan=2s"
}

func TestStoryOverEachBearer(t *testing.T) {
	t.Parallel()
	type centre interface {
		URL() string
		Close() error
	}
	account := smppsim.Account{Number: simrun.ServerNumber, User: "user", Password: "secret"}
	listen := func(name, number string, n *sim.Network) (centre, error) {
		switch name {
		case "smpp":
			return smppsim.Listen(n, smppsim.Config{Account: account})
		case "cimd":
			return cimdsim.Listen(n, cimdsim.Config{Account: account})
		case "ucp":
			return ucpsim.Listen(n, ucpsim.Config{Account: account})
		}
		provider, err := httpsim.Listen(n, httpsim.Config{Provider: name, Number: number, User: account.User, Password: account.Password})
		if err == nil {
			provider.SetSIMs(meterNumber, absentNumber, trackerNumber)
		}
		return provider, err
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	for name, textOnly := range map[string]bool{"at": false, "modemmanager": false, "smpp": false, "cimd": false, "ucp": false, "kannel": false, "vonage": true, "twilio": true, "1nce": false, "emnify": false} {
		// The stories mostly wait, so they run side by side whatever -parallel says.
		wg.Go(func() {
			t.Run(name, func(t *testing.T) {
				udp, err := coapnet.NewListenUDP("udp", "127.0.0.1:0")
				check(t, err)
				fleet, encoding := simrun.Fleet{Meters: 2, Register: true, UDP: udp.LocalAddr().String(), Awake: time.Hour}, pb.Encoding_ENCODING_BINARY
				if textOnly {
					fleet.Encoding, encoding = coapsms.Base64, pb.Encoding_ENCODING_BASE64
				}
				fleet.Server = simrun.ServerNumber
				isCarrier := name == "1nce" || name == "emnify"
				if isCarrier {
					fleet.Server = simrun.ShortCode
				}
				world, err := simrun.Start(simrun.Config{
					Network: sim.Config{ReportPending: true}, Fleet: fleet, Trouble: simrun.Trouble{OffDevices: 0.5, OffFirst: 2 * time.Second},
				})
				check(t, err)
				t.Cleanup(world.Close)
				var bearer string
				switch name {
				case "at":
					bearer = modemOn(t, world.Network)
				case "modemmanager":
					bearer = managedModemOn(t, world.Network)
				default:
					c, err := listen(name, fleet.Server, world.Network)
					check(t, err)
					defer c.Close()
					bearer = c.URL()
				}
				if isCarrier {
					bearer = apispec.Proxy(t, bearer)
				}

				var out strings.Builder
				flags := append([]string{"--bearer", bearer, "--store", filepath.Join(t.TempDir(), "store.db")}, testFlags...)
				err = run(t.Context(), udp, "", flags, &out, func(s *server, ctx context.Context) error {
					if textOnly {
						if _, err := s.gateway.PutDevices(ctx, &pb.PutDevicesRequest{Devices: []*pb.Device{
							{Endpoint: meter, Number: meterNumber, Encodings: []pb.Encoding{encoding}},
							{Endpoint: absent, Number: absentNumber, Encodings: []pb.Encoding{encoding}},
							{Endpoint: tracker, Number: trackerNumber, Encodings: []pb.Encoding{encoding}},
						}}); err != nil {
							return err
						}
					}
					if err := putToSleep(ctx, world.Device(tracker), s.gateway); err != nil {
						return err
					}
					return s.story(ctx)
				})
				if err != nil {
					t.Fatalf("%v\n%s", err, &out)
				}
				// The network's own count is what the operator would bill.
				n := world.Network
				expectStory(t, out.String(), fmt.Sprintf("In all: %d SMS out, %d in", n.Count(fleet.Server, ""), n.Count("", fleet.Server)))
				log, absences := world.Device(absent).Log(), n.Absences(absentNumber)
				if len(log) != 1 || log[0].Path != "/3/0/4" || len(absences) != 1 || log[0].Time.Before(absences[0].End) {
					t.Errorf("the device that was off for %v carried out %v, want one Execute on its return", absences, log)
				}
			})
		})
	}
}
