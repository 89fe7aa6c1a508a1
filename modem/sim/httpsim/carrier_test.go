package httpsim_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/apispec"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/carrier"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
)

const shortCode = "4000"

func eachCarrier(t *testing.T, test func(t *testing.T, name string)) {
	for _, name := range []string{"1nce", "emnify"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, name)
		})
	}
}

// account starts a provider at shortCode with the handset as its SIM. The URL
// has a carrier's requests checked against its files.
func account(t *testing.T, network *sim.Network, provider string) (*httpsim.Server, string) {
	t.Helper()
	s, err := httpsim.Listen(network, httpsim.Config{Provider: provider, Number: shortCode, User: "user", Password: password})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	s.SetSIMs(bearertest.Handset)
	u := s.URL()
	if strings.HasPrefix(u, "carrier+") {
		u = apispec.Proxy(t, u) + "&requests=100000"
	}
	return s, u + "&backoff=10ms"
}

func TestCarrierContract(t *testing.T) {
	eachCarrier(t, func(t *testing.T, name string) {
		bearertest.Run(t, bearertest.Harness{Open: carrier.Open, Start: func(t *testing.T, network *sim.Network) bearertest.Peer {
			s, u := account(t, network, name)
			return bearertest.Peer{
				URL: u, WrongURL: strings.Replace(u, password, "wrong-password", 1), Secret: password, WrongSecret: "wrong-password", Number: shortCode,
				Stall: s.Stall, Cut: s.Cut, Throttle: s.Throttle, Acknowledged: s.Acknowledged, Unbounded: true,
			}
		}})
	})
}

func TestCarrierRecallsOnlyABufferedSMS(t *testing.T) {
	eachCarrier(t, func(t *testing.T, name string) {
		network, phone := bearertest.Network(t)
		_, u := account(t, network, name)
		b := bearertest.Start(t, carrier.Open, u, nil).Await(t, modem.Ready)
		recall := func(r modem.Receipt) error {
			return b.Bearer.(modem.Recaller).Recall(t.Context(), bearertest.Handset, r)
		}
		phone.SetReachable(false)
		if err := recall(b.MustSend(t, reported)); err != nil {
			t.Errorf("a buffered SMS: %v", err)
		}
		kept := modem.Outbound{To: bearertest.Handset, Part: sms.Part{Data: []byte("kept")}}
		receipt := b.MustSend(t, kept)
		network.Configure(func(c *sim.Config) { c.RefuseRecall = true })
		if recall(receipt) == nil {
			t.Error("a refused recall counts")
		}
		network.Configure(func(c *sim.Config) { c.RefuseRecall = false })
		phone.SetReachable(true)
		bearertest.SamePart(t, "first at the handset", bearertest.Next(t, phone.Inbox).Part, kept.Part)
		bearertest.Next(t, b.Reports)
		if recall(receipt) == nil {
			t.Error("a delivered SMS counts as recalled")
		}
	})
}

func TestCarrierWebhookTakesOnlyTheCarriersCalls(t *testing.T) {
	eachCarrier(t, func(t *testing.T, name string) {
		network, _ := bearertest.Network(t)
		_, raw := account(t, network, name)
		b := bearertest.Start(t, carrier.Open, raw, nil).Await(t, modem.Ready)
		u, _ := url.Parse(raw)
		for _, method := range []string{http.MethodPost, http.MethodPatch} {
			body := strings.NewReader(`{"id":1,"source_address":"447700900123","payload":"a"}`)
			req, _ := http.NewRequestWithContext(t.Context(), method, "http://"+u.Query().Get("listen")+"/inbound", body)
			resp, err := http.DefaultClient.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			_ = resp.Body.Close()
			if resp.StatusCode != http.StatusForbidden || len(b.Inbound) > 0 {
				t.Errorf("%s without the secret: HTTP %d, and %d messages", method, resp.StatusCode, len(b.Inbound))
			}
		}
	})
}

func TestCarrierListsItsSIMsOverAllPages(t *testing.T) {
	eachCarrier(t, func(t *testing.T, name string) {
		network, _ := bearertest.Network(t)
		s, raw := account(t, network, name)
		var numbers []string
		for i := range 1001 {
			numbers = append(numbers, fmt.Sprint("+", 882285100000000+i))
		}
		s.SetSIMs(numbers...)
		u, _ := url.Parse(strings.Replace(raw, "source="+shortCode, "", 1))
		sims, err := carrier.SIMs(t.Context(), u)
		if err != nil || len(sims) != len(numbers) {
			t.Fatalf("%d SIMs, %v", len(sims), err)
		}
		last := sims[1000]
		if last.Number != numbers[1000] || last.Name != "sim-1001" || len(last.ICCID) != 20 || last.IMSI != "901400000001001" || !strings.HasPrefix(last.IMEI, "00440000001001") {
			t.Errorf("the last is %+v", last)
		}
	})
}
