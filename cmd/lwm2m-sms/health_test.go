//go:build unix

package main

import (
	"fmt"
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/modem/sim"
	"github.com/lwm2msms/lwm2m-sms/modem/sim/atmodem"
)

func TestOneOfTwoModemsIsUnplugged(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	network := sim.NewNetwork(sim.Config{})
	defer network.Close()
	args := []string{"--http", "127.0.0.1:0"}
	var modems []*atmodem.Modem
	for name, number := range []string{gateway, other} {
		m, err := atmodem.New(network, number, atmodem.Config{})
		if err != nil {
			t.Fatal(err)
		}
		defer m.Close()
		port, err := m.ServePTY(filepath.Join(u.home, fmt.Sprint("modem", name)))
		if err != nil {
			t.Fatal(err)
		}
		modems = append(modems, m)
		args = append(args, "--bearer", fmt.Sprintf("at://%s?name=usb%d", port, name))
	}
	server := u.serve(args...)
	pages := server.await(&server.stderr, `url=(http\S+)\n`)[1]
	await := func(state string, signals int) (status string) {
		eventually(t, "the gateway is "+state, func() bool {
			status = u.run("status")
			return regexp.MustCompile(`(?m)^state +`+state).MatchString(status) && strings.Count(status, " dBm") == signals
		})
		return status
	}
	await("ready", 2)
	modems[1].Unplug()
	status := await("degraded: 1 of 2", 1)
	_, lost, _ := strings.Cut(status, "bearer usb1")
	contains(t, lost, "not ready, down since 2")
	lacks(t, lost, "registration")
	u.run("status", "--ready")
	contains(t, u.run("status", "--json"), `"state":"degraded"`, `"down_time":"2`)
	contains(t, fetch(t, nil, pages+"/readyz", nil), "200 OK")
	page := fetch(t, nil, pages, nil)
	contains(t, page, ">degraded<", "usb1 is down since")
	if n := strings.Count(page, " dBm"); n != 1 {
		t.Errorf("the page shows %d signals", n)
	}
	if err := modems[1].Replug(); err != nil {
		t.Fatal(err)
	}
	await("ready", 2)
}

func TestCommandsShowHealthAndFilterByIt(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	c := u.serveHTTPAPI("--bearer", "sim://")
	u = u.with("LWM2M_SMS_TOKEN=" + c.token)
	c.ok("POST /v1/devices", `{"devices": [
		{"endpoint": "meter-1", "number": "+15105550101", "iccid": "8949020000123456789", "labels": {"site": "Süd"}},
		{"endpoint": "meter-2", "number": "+15105550177", "response_timeout": "0.02s", "labels": {"site": "Süd"}}]}`)
	u.run("get", "meter-1", "/3/0/0")
	// A deadline might pass before the SMS has left, which would say nothing of the device.
	// The tries run out because the first Read has shown that this network reports.
	u.fails(1, "no response", "get", "meter-2", "/3/0/0")

	contains(t, u.run("status"), "2: 1 well, 0 failing, 0 absent, 1 never heard from")
	if traffic := u.objects("status")[0]["traffic"].([]any); len(traffic) == 0 {
		t.Error("status --json has no traffic")
	}
	silent := u.run("devices", "show", "meter-2")
	contains(t, silent, "never heard from", "last failure", "likely cause", "site=Süd")
	lacks(t, silent, "awake")
	for _, flags := range [][]string{{"--health", "well,failing"}, {"--search", "0012 3456"}, {"--label", "site=Süd", "--health", "well"}} {
		if got := u.objects(append([]string{"devices", "list"}, flags...)...); len(got) != 1 || got[0]["endpoint"] != "meter-1" {
			t.Errorf("%q lists %v", flags, got)
		}
	}
	contains(t, u.run("devices", "list", "--health", "never-heard", "--search", "SÜD"), "meter-2")
	u.fails(2, `--health "dead" is none of`, "devices", "list", "--health", "dead")
	u.fails(1, "KEY=VALUE", "devices", "list", "--label", "site")
	listed := c.ok("GET /v1/devices?filter.labels%5Bsite%5D=S%C3%BCd&filter.health=HEALTH_NEVER_HEARD", "")
	contains(t, listed, "meter-2", "likely_cause")
	lacks(t, listed, "meter-1")
}

func TestPageActsOnlyWithTheHTTPAPIATokenThatMayAndItsOwnOrigin(t *testing.T) {
	t.Parallel()
	const page, own, form = "/timeline?device=meter-1", "Sec-Fetch-Site: same-origin", "action=read&path=/3/0/9&form=1"
	_, plain := newUser(t).serveHTTP()
	caller{t: t, url: plain, client: http.DefaultClient}.gets(http.StatusMethodNotAllowed, "POST "+page, form, own)

	c := newUser(t).serveHTTPAPI("--bearer", "sim://")
	c.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	c.addDevice("meter-1", "+15105550101", "S")
	contains(t, c.ok("GET "+page, ""), `value="wake"`)
	lacks(t, c.as("read-s3cret").ok("GET "+page, ""), `method="post"`)
	for _, action := range []string{form, "action=wake", "action=cancel&operation=1"} {
		contains(t, c.as("read-s3cret").gets(http.StatusForbidden, "POST "+page, action, own), "has the scope read")
		c.as("").gets(http.StatusUnauthorized, "POST "+page, action, own)
		for _, from := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://other.example", "Origin: null", "Accept: */*"} {
			c.gets(http.StatusForbidden, "POST "+page, action, from)
		}
	}
	c.ok("GET "+page+"&"+form, "")
	for _, bad := range []string{"action=reboot", "action=read&path=+", "action=read&path=%FF", "action=cancel&operation=x", "action=read&path=" + strings.Repeat("a", 9000)} {
		contains(t, c.gets(http.StatusBadRequest, "POST "+page, bad, own), "Refused.")
	}
	if got := c.operations(); len(got) > 0 {
		t.Fatalf("refused forms have made %v", got)
	}

	// The same form twice is one Read.
	c.gets(http.StatusSeeOther, "POST "+page, form, own)
	c.gets(http.StatusSeeOther, "POST "+page, form, "Origin: "+c.url)
	if got := c.operations(); len(got) != 1 || got[0].TokenName == "" {
		t.Errorf("the operations are %v", got)
	}
	lacks(t, c.ok("GET "+page, "")+c.server.stderr.String(), "s3cret")
}
