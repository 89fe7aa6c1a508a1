package httpsim_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/codec/sms"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/internal/webhook"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/httpsim"
)

var reported = modem.Outbound{To: bearertest.Handset, Part: sms.Part{Data: []byte("a")}, WantReport: true}

// hooked is a bearer whose webhook the test calls itself.
type hooked struct {
	*bearertest.Running
	network *sim.Network
	hooks   string
}

func hook(t *testing.T, provider, extra string) hooked {
	t.Helper()
	const secret = "0123456789abcdef"
	network, _ := bearertest.Network(t)
	u, _ := url.Parse(listen(t, network, provider).URL() + extra)
	q := u.Query()
	q.Del("signature")
	q.Set("secret", secret)
	u.RawQuery = q.Encode()
	b := bearertest.Start(t, opens[provider], u.String(), nil).Await(t, modem.Ready)
	return hooked{b, network, "http://" + q.Get("listen") + "/" + secret + "/"}
}

// call returns once the sink has what the call brings.
func (h hooked) call(t *testing.T, pathAndQuery string) {
	t.Helper()
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, h.hooks+pathAndQuery, nil)
	req.Header.Set("X-Twilio-Signature", webhook.TwilioSignature(password, h.hooks+pathAndQuery, nil))
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	_ = resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		t.Fatalf("%s: HTTP %d", pathAndQuery, resp.StatusCode)
	}
}

func TestCallThatCannotBeReadIsKeptAsAFault(t *testing.T) {
	for _, c := range []struct{ provider, call string }{
		{"kannel", "inbound?from=4000&coding=0&data=caf%E9"},
		{"kannel", "inbound?from=4000&coding=0&data=a&udh=%zz"},
		{"kannel", "report?id=1&status=128"},
		{"vonage", "inbound?msisdn=4000&type=text&text=caf%E9"},
		{"vonage", "inbound?msisdn=4000&type=unicode&text=caf%E9"},
		{"vonage", "inbound?msisdn=4000&type=binary&text=caf%E9"},
		{"vonage", "inbound?msisdn=4000&messageId=1&status=new"},
		{"twilio", "report?MessageStatus=delivered"},
	} {
		h := hook(t, c.provider, "")
		h.call(t, c.call)
		_, query, _ := strings.Cut(c.call, "?")
		if in := bearertest.Next(t, h.Inbound); in.Fault == "" || string(in.Raw) != query {
			t.Errorf("%s came as %+v", c.call, in)
		}
	}
}

func TestReportSaysWhetherAnotherTryMayHelp(t *testing.T) {
	lapsed, undeliverable := modem.Report{State: modem.Lapsed}, modem.Report{State: modem.Undeliverable}
	uncertain := modem.Report{State: modem.Lapsed, Uncertain: true}
	for provider, c := range map[string]struct {
		common string
		wants  map[string]modem.Report
	}{
		"twilio": {"MessageSid=1&To=%2B447700900123&MessageStatus=", map[string]modem.Report{
			"sent": {State: modem.Pending}, "undelivered&ErrorCode=30003": lapsed, "undelivered&ErrorCode=30008": uncertain,
			"undelivered": uncertain, "undelivered&ErrorCode=30005": undeliverable, "failed&ErrorCode=30002": lapsed,
		}},
		"vonage": {"messageId=1&msisdn=447700900123&status=", map[string]modem.Report{
			"buffered": {State: modem.Pending}, "expired&err-code=2": lapsed, "failed&err-code=2": lapsed,
			"unknown": uncertain, "failed&err-code=1": uncertain, "rejected&err-code=3": undeliverable,
		}},
		"kannel": {"id=1&to=+447700900123&status=", map[string]modem.Report{
			"4": {State: modem.Pending}, "34": lapsed, "2&answer=id:5+stat:EXPIRED": lapsed, "66": uncertain, "2&answer=stat:UNKNOWN": uncertain,
			"2": undeliverable, "16&answer=NACK/0x0000000b/Invalid": undeliverable, "16&answer=NACK/0x00000014/Full": lapsed,
			"16&answer=NACK/0x0000000a/Invalid": lapsed,
		}},
	} {
		h := hook(t, provider, "")
		for status, want := range c.wants {
			// An account may be set to send its reports to the URL for messages.
			for _, path := range []string{"report?", "inbound?"} {
				h.call(t, path+c.common+status)
				if r := bearertest.Next(t, h.Reports); r.ID != "1" || r.To != bearertest.Handset || r.State != want.State || r.Uncertain != want.Uncertain {
					t.Errorf("%s: %s came as %+v", provider, status, r)
				}
			}
		}
		if loose := h.Capabilities().LooseValidity; loose != (provider != "kannel") {
			t.Errorf("%s: LooseValidity is %t", provider, loose)
		}
	}
}

func TestRefusalOfTheAccountInAReportTakesTheBearerDown(t *testing.T) {
	for provider, call := range map[string]string{
		"twilio": "report?MessageSid=1&MessageStatus=undelivered&ErrorCode=30034",
		"kannel": "report?id=1&status=16&answer=NACK/0x0000000a/Invalid",
	} {
		h := hook(t, provider, "")
		// A probe that succeeds would bring the bearer back within a second.
		h.network.SetOff(bearertest.Own, true)
		h.call(t, call)
		h.Await(t, modem.Down)
	}
}

func TestVonageLongTextIsDeliveredOnlyIfEveryPartIs(t *testing.T) {
	long := reported
	long.Part.Data = []byte(strings.Repeat("a", 400))
	for _, statuses := range [][]string{
		{"delivered", "delivered", "delivered"}, {"failed", "delivered", "delivered"}, {"delivered", "failed", "failed"},
	} {
		for _, restart := range []bool{false, true} {
			h := hook(t, "vonage", "")
			h.network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{DropReport: true} })
			receipt := h.MustSend(t, long)
			var reference string
			if restart {
				h = hook(t, "vonage", "")
				reference = "&client-ref=" + receipt.ID
			}
			var final []modem.Report
			for i := 2; i >= 0; i-- {
				h.call(t, fmt.Sprintf("report?messageId=%016X&status=%s%s", i+1, statuses[i], reference))
				if r := bearertest.Next(t, h.Reports); r.State != modem.Pending {
					final = append(final, r)
				}
			}
			want := modem.Delivered
			if strings.Contains(fmt.Sprint(statuses), "failed") {
				want = modem.Undeliverable
			}
			if len(final) != 1 || final[0].ID != receipt.ID || final[0].State != want {
				t.Errorf("%v on %+v gave %+v", statuses, receipt, final)
			}
		}
	}
}

func TestSuspendedAccountIsDownAndComesBack(t *testing.T) {
	for name, open := range opens {
		network, _ := bearertest.Network(t)
		s := listen(t, network, name)
		b := bearertest.Start(t, open, s.URL()+"&backoff=10ms", nil).Await(t, modem.Ready)
		s.Suspend(true)
		_, err := b.TrySend(reported)
		bearertest.Failure(t, err, modem.Retry)
		if bearertest.Blame(err) != modem.BlameBearer || !strings.Contains(err.Error(), "account") {
			t.Errorf("%s: %v has the blame %d", name, err, bearertest.Blame(err))
		}
		s.Suspend(false)
		bearertest.Eventually(t, "a Send to succeed", func() bool {
			_, err := b.TrySend(reported)
			return err == nil
		})
	}
}

func TestSuspendedTwilioAccountIsDownFromTheStart(t *testing.T) {
	network, _ := bearertest.Network(t)
	s := listen(t, network, "twilio")
	s.Suspend(true)
	b := bearertest.Start(t, opens["twilio"], s.URL()+"&backoff=10ms", nil).Await(t, modem.Down)
	if detail := b.Status().Detail; !strings.Contains(detail, "suspended") {
		t.Errorf("the status is %q", detail)
	}
	s.Suspend(false)
	b.Await(t, modem.Ready)
}

func TestFullQueueOfOneNumberComesAsAReport(t *testing.T) {
	for name := range opens {
		h := hook(t, name, "")
		h.network.SetQueueFull(bearertest.Handset, true)
		if receipt, r := h.MustSend(t, reported), bearertest.Next(t, h.Reports); r.ID != receipt.ID || r.State != modem.Lapsed {
			t.Errorf("%s: %+v has the report %+v", name, receipt, r)
		}
	}
}

func TestUnknownCauseIsUncertain(t *testing.T) {
	for _, name := range []string{"twilio", "vonage"} {
		network, phone := bearertest.Network(t)
		network.Configure(func(c *sim.Config) { c.MaxValidity = time.Millisecond })
		phone.SetReachable(false)
		s, err := httpsim.Listen(network, httpsim.Config{Provider: name, Number: bearertest.Own, User: "user", Password: password, UnknownCause: true})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = s.Close() })
		b := bearertest.Start(t, opens[name], s.URL(), nil).Await(t, modem.Ready)
		if receipt, r := b.MustSend(t, reported), bearertest.Next(t, b.Reports); r.ID != receipt.ID || r.To != bearertest.Handset || !r.Uncertain {
			t.Errorf("%s: %+v has the report %+v", name, receipt, r)
		}
	}
}

func TestReportsCanBeTurnedOff(t *testing.T) {
	for name, open := range opens {
		network, phone := bearertest.Network(t)
		b := bearertest.Start(t, open, listen(t, network, name).URL()+"&reports=false", nil).Await(t, modem.Ready)
		b.MustSend(t, reported)
		bearertest.Next(t, phone.Inbox)
		// A report would be offered before the answer.
		if _, err := phone.Submit(modem.Outbound{To: bearertest.Own, Part: reported.Part}); err != nil {
			t.Fatal(err)
		}
		bearertest.Next(t, b.Inbound)
		if b.Capabilities().Reports || len(b.Reports) > 0 {
			t.Errorf("%s still has reports", name)
		}
	}
}

func TestKannelsNationalSenderStaysInItsCountry(t *testing.T) {
	h := hook(t, "kannel", "&national=true")
	for from, want := range map[string]string{"580000000001": "+47580000000001", "%2B15105550101": "+15105550101"} {
		h.call(t, "inbound?coding=0&data=a&from="+from)
		if in := bearertest.Next(t, h.Inbound); in.National != (from[0] == '5') || bearertest.Number(in.From, in.National, "NO") != want {
			t.Errorf("%s came as %+v", from, in)
		}
	}
}
