package linktest

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	"github.com/lwm2msms/lwm2m-sms/modem"
	"github.com/lwm2msms/lwm2m-sms/modem/cimd"
	bt "github.com/lwm2msms/lwm2m-sms/modem/internal/bearertest"
	"github.com/lwm2msms/lwm2m-sms/modem/sim"
)

// isolated runs the test again in a network namespace that has only a loopback
// interface, since test_cimd2 listens on every address and Kannel needs fixed
// ports. It returns true in that second run.
func isolated(t *testing.T) bool {
	t.Helper()
	const mark = "LINKTEST_ISOLATED"
	if os.Getenv(mark) != "" {
		return true
	}
	t.Parallel()
	unshare, ip := testenv.Program(t, "unshare"), testenv.Program(t, "ip")
	if out, err := exec.Command(unshare, "-rn", ip, "link", "set", "lo", "up").CombinedOutput(); err != nil {
		testenv.Missing(t, "this test needs a network namespace: %v: %s", err, out)
	}
	again := exec.Command(unshare, "-rn", "sh", "-c", `"$0" link set lo up && exec "$@"`,
		ip, os.Args[0], "-test.v", "-test.timeout=2m", "-test.run=^"+t.Name()+"$")
	again.Env = append(os.Environ(), mark+"=1")
	if out, err := again.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

// spawn runs a program until the test ends, and returns a function that gives its output.
func spawn(t *testing.T, program string, args ...string) func() string {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	output := func() string {
		out, _ := os.ReadFile(log.Name())
		return string(out)
	}
	t.Cleanup(func() {
		_ = cmd.Wait()
		if out := output(); t.Failed() {
			t.Log(out[max(0, len(out)-3000):])
		}
	})
	return output
}

func TestCIMDBearerAgainstKannelsTestServer(t *testing.T) {
	server := testenv.Program(t, "/usr/lib/kannel/test/test_cimd2")
	if !isolated(t) {
		return
	}
	spawn(t, server, "--port", "6789", "--activity", "1")
	r := bt.Start(t, cimd.Open, "cimd://foo:bar@127.0.0.1:6789?source=4000&backoff=50ms&keepalive=20ms", nil).Await(t, modem.Ready)
	for _, sample := range bt.Samples(r.Capabilities()) {
		receipt := r.MustSend(t, modem.Outbound{To: bt.Handset, Part: sample.Part, Validity: time.Hour, WantReport: true})
		if stamp, ok := strings.CutPrefix(receipt.ID, bt.Handset[1:]+":"); !ok || len(stamp) != 12 {
			t.Errorf("%s has the receipt %q", sample.Name, receipt.ID)
		}
	}
	// It takes any cancel, and that alone must not pass for a recall.
	err := r.Bearer.(modem.Recaller).Recall(t.Context(), bt.Handset, r.MustSend(t, text(bt.Handset, "a")))
	if err == nil || !strings.Contains(r.Log(), `frame="56:`) || !strings.Contains(r.Log(), `frame="54:`) {
		t.Errorf("the recall gave %v", err)
	}
	bt.Eventually(t, "the answer to a keep-alive", func() bool { return strings.Contains(r.Log(), `frame="90:`) })
}

const kannelConfig = `
group = core
admin-interface = 127.0.0.1
admin-port = 13000
admin-password = admin
smsbox-interface = 127.0.0.1
smsbox-port = 13001

group = smsbox
bearerbox-host = 127.0.0.1
sendsms-interface = 127.0.0.1
sendsms-port = 13013

group = sendsms-user
username = u
password = p

group = sms-service
keyword = default
catch-all = true
max-messages = 0
get-url = "%s/mo?from=%%p&data=%%b&udh=%%u"
`

var kannelLinks = map[string]string{
	"smpp": "smsc = smpp\ntransceiver-mode = true\nsystem-type = \"\"\n",
	"cimd": "smsc = cimd2\nkeepalive = 1\n",
	"ucp":  "smsc = emi\n",
}

func TestKannelAsClientOfTheSimulators(t *testing.T) {
	bearerbox, smsbox := testenv.Program(t, "/usr/sbin/bearerbox"), testenv.Program(t, "/usr/sbin/smsbox")
	if !isolated(t) {
		return
	}
	calls := make(chan url.Values, 16)
	web := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { calls <- r.URL.Query() }))
	defer web.Close()
	config, phones := fmt.Sprintf(kannelConfig, web.URL), map[string]*bt.Phone{}
	for name, c := range centres {
		network, phone := bt.Network(t)
		// Kannel overlooks a CIMD report that shares a read with the response,
		// until its next keep-alive.
		network.SetFilter(func(sim.Message) sim.Fate { return sim.Fate{Delay: 10 * time.Millisecond} })
		_, address := c.start(t, network)
		u, err := url.Parse(address)
		if err != nil {
			t.Fatal(err)
		}
		phones[name] = phone
		config += fmt.Sprintf("\ngroup = smsc\n%ssmsc-id = %s\nallowed-smsc-id = %[2]s\nhost = 127.0.0.1\nport = %s\nsmsc-username = 4000\nsmsc-password = %s\n",
			kannelLinks[name], name, u.Port(), password)
	}
	file := filepath.Join(t.TempDir(), "kannel.conf")
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	get := func(address string) string {
		response, err := client.Get(address)
		if err != nil {
			return ""
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return string(body)
	}
	const status = "http://127.0.0.1:13000/status.txt?password=admin"
	spawn(t, bearerbox, file)
	bt.Eventually(t, "Kannel's three links", func() bool {
		return strings.Count(get(status), "(online ") == len(centres)
	})
	boxLog := spawn(t, smsbox, file)
	// smsbox opens its port early, and crashes on a request that comes before it
	// has joined bearerbox. It then starts its heartbeat.
	bt.Eventually(t, "smsbox", func() bool { return strings.Contains(boxLog(), "heartbeat_thread") })

	for name, phone := range phones {
		for _, sample := range bt.Samples(modem.Capabilities{}) {
			part := sample.Part
			if part.DCS > 8 {
				// Kannel has its own parameters for the class.
				continue
			}
			data, _ := part.Text()
			if part.DCS != 0 {
				data = string(part.Data)
			}
			udh := string(part.Header.Bytes())
			query := url.Values{
				"username": {"u"}, "password": {"p"}, "smsc": {name}, "from": {"4000"}, "to": {bt.Handset[1:]},
				"coding": {fmt.Sprint(part.DCS / 4)}, "text": {data}, "udh": {udh}, "validity": {"60"},
				"dlr-mask": {"1"}, "dlr-url": {web.URL + "/dlr?type=%d"},
			}
			if answer := get("http://127.0.0.1:13013/cgi-bin/sendsms?" + query.Encode()); !strings.HasPrefix(answer, "0:") {
				t.Fatalf("%s, %s: sendsms said %q", name, sample.Name, answer)
			}
			want := part
			if name == "ucp" && part.DCS == 4 {
				// Kannel marks binary messages as class 1 in UCP.
				want.DCS = 0x15
			}
			bt.SamePart(t, name+": "+sample.Name, bt.Next(t, phone.Inbox).Part, want)
			if call := bt.Next(t, calls); call.Get("type") != "1" {
				t.Errorf("%s, %s: Kannel reported %v", name, sample.Name, call)
			}
			if _, isPart := part.Header.Concat(); isPart {
				// Kannel would wait for the rest.
				continue
			}
			submit(t, phone.Station, modem.Outbound{To: bt.Own, Part: part})
			if call := bt.Next(t, calls); call.Get("data") != data || call.Get("udh") != udh || !strings.HasSuffix(call.Get("from"), bt.Handset[1:]) {
				t.Errorf("%s, %s: Kannel received %q", name, sample.Name, call)
			}
		}
	}
}
