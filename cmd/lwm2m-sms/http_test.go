//go:build unix

package main

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

func TestHTTPAPIIsOffByDefaultAndNeedsAuthentication(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.fails(1, "--http-api: needs bearer tokens .* even on loopback", "serve", "--bearer", "sim://", "--http", "127.0.0.1:0", "--http-api")
	u.fails(1, "--http-api: needs an address", "serve", "--bearer", "sim://", "--http-api", "--token", "s3cret")
	// No client could meet this timeout, which must not apply without the API.
	server := u.serve("--bearer", "sim://", "--http", "127.0.0.1:0", "--token", "s3cret", "--http-read-timeout", "1ns")
	c := caller{t, server, server.await(&server.stderr, `url=(http\S+)\n`)[1], "s3cret", http.DefaultClient}
	c.gets(http.StatusNotFound, "GET /v1/status", "")
}

func TestHTTPAPITakesAClientCertificateInPlaceOfAToken(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	u.certify("both")
	pair, err := tls.LoadX509KeyPair(filepath.Join(u.home, "both.pem"), filepath.Join(u.home, "both.key"))
	if err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(pair.Leaf)
	protection := []string{"--bearer", "sim://", "--http-api", "--tls-cert", "both.pem", "--tls-key", "both.key", "--tls-client-ca", "both.pem"}
	u.fails(1, "on a Unix socket, which has no TLS", append([]string{"serve", "--http", "unix://" + u.home + "/http.sock"}, protection...)...)
	server := u.serve(append(protection, "--http", "127.0.0.1:0")...)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}}}
	c := caller{t, server, server.await(&server.stderr, `url=(https\S+)\n`)[1], "", client}
	c.addDevice("meter-1", "+15105550101", "UQ")
	c.refused(http.StatusForbidden, "UNAUTHENTICATED", "POST /v1/devices/meter-1/wake", "", "Sec-Fetch-Site: cross-site")
	contains(t, c.ok("POST /v1/devices/meter-1/wake", ""), "WAKE_OUTCOME_TRIGGERED")
}

func TestEveryHTTPRouteWithEveryScope(t *testing.T) {
	t.Parallel()
	// Each call has what it needs from those before it.
	calls := []struct{ route, query, body, scope, want string }{
		{"POST /v1/devices", "", `{"devices":[{"endpoint":"meter-1","number":"+15105550101"}]}`, "all", `"created": 1`},
		{"POST /v1/operations", "?wait=60s", `{"endpoint":"meter-1","request":{"code":"CODE_GET","path":"/3/0/0","observe":0}}`, "all", `"observing": true`},
		{"GET /v1/operations/{id}", "", "", "read", `"text": "Example Meters"`},
		{"GET /v1/operations/{id}/wait", "", "", "read", `"done": true`},
		{"GET /v1/operations", "?include_done=true&device=%2B15105550101", "", "read", `"text": "Example Meters"`},
		{"POST /v1/operations/{id}/cancel", "", "", "all", "OPERATION_STATE_ANSWERED"},
		{"GET /v1/observations", "", "", "read", `"path": "/3/0/0"`},
		{"POST /v1/observations/{id}/cancel", "", "", "all", "{}"},
		{"POST /v1/operations/batch", "", `{"specs":[` + readMaker + `]}`, "all", `"2"`},
		{"GET /v1/devices", "?prefix=met", "", "read", "+15105550101"},
		{"GET /v1/devices/{device}", "", "", "read", "+15105550101"},
		{"GET /v1/devices/{device}/timeline", "?limit=5", "", "read", `"entries"`},
		{"GET /v1/objects", "?ids=3", "", "read", `"name": "Device"`},
		{"POST /v1/values/encode", "", `{"path":"/1/0/6","value":"true"}`, "read", `"payload": "MQ=="`},
		{"POST /v1/devices/{endpoint}/wake", "", "", "wake", "WAKE_OUTCOME_"},
		{"POST /v1/devices/{endpoint}/heard", "", "", "wake", "{}"},
		{"POST /v1/fleet-wakes", "", `{"endpoint_prefix":"","batch":"night"}`, "all", `"devices": "1"`},
		{"GET /v1/fleet-wakes/{batch}", "", "", "read", `"1"`},
		{"POST /v1/job-plans", "", `{"spec":{"filter":{},"operation":{"wake":{}}}}`, "read", `"sms": 1`},
		{"POST /v1/jobs", "", `{"name":"makers","spec":{"devices":["meter-1"],"operation":{"request":{"code":"CODE_GET","path":"/3/0/0"}}}}`, "all", `"devices": "1"`},
		{"GET /v1/jobs/{name}/wait", "", "", "read", `"succeeded": "1"`},
		{"GET /v1/jobs/{name}", "", "", "read", "JOB_STATE_FINISHED"},
		{"GET /v1/jobs", "?state=JOB_STATE_FINISHED", "", "read", `"makers"`},
		{"GET /v1/jobs/{name}/results", "", "", "read", `"text": "Example Meters"`},
		{"POST /v1/jobs/{name}/cancel", "", "", "all", "JOB_STATE_FINISHED"},
		{"POST /v1/jobs/{name}/retry", "", "", "all", "JOB_STATE_FINISHED"},
		{"POST /v1/registrations", "", `{"location":"/rd/1","request":{"code":"CODE_POST","path":"/rd","queries":["ep=a"],"text":"</1/4>"}}`, "all", `"server_instance": 4`},
		{"POST /v1/registrations/sync", "", `{"registrations":[{"endpoint":"b","registration":{"location":"/rd/2"}}]}`, "all", "{}"},
		{"GET /v1/usage", "?device=meter-1", "", "read", `"endpoint": "meter-1"`},
		{"POST /v1/lifetime-usage", "", `{"device":"meter-1","used":700}`, "all", `"used": "700"`},
		{"GET /v1/lifetime-usage", "?device=meter-1", "", "read", `"number": "+15105550101"`},
		{"GET /v1/status", "", "", "read", `"bearers"`},
		{"GET /v1/events", "?no_follow=true", "", "read", `"text":"Example Meters"`},
		{"POST /v1/events/acknowledge", "", `{"consumer":"mine","event_id":1}`, "all", "{}"},
		{"PATCH /v1/devices/{device}", "", `{"settings":{"labels":{"site":"north"}}}`, "all", "north"},
		{"DELETE /v1/devices/{device}", "", "", "all", "{}"},
	}
	c := newUser(t).serveHTTPAPI("--bearer", "sim://")
	fill := strings.NewReplacer("{id}", "1", "{device}", "meter-1", "{endpoint}", "meter-1", "{batch}", "night", "{name}", "makers")
	manual, scopes := httpManual(t), map[string]string{}
	for _, call := range calls {
		scopes[call.route] = call.scope
		route := fill.Replace(call.route) + call.query
		c.as("").refused(http.StatusUnauthorized, "UNAUTHENTICATED", route, call.body)
		c.as("wrong").refused(http.StatusUnauthorized, "UNAUTHENTICATED", route, call.body)
		for _, scope := range []string{"read", "wake", "all"} {
			if scoped := c.as(scope + "-s3cret"); scope == call.scope || scope == "all" {
				contains(t, scoped.ok(route, call.body), call.want)
			} else {
				scoped.refused(http.StatusForbidden, "SCOPE_FORBIDDEN", route, call.body)
			}
		}
	}

	c.as("").refused(http.StatusUnauthorized, "UNAUTHENTICATED", "GET /v1/openapi.json", "")
	c.as("read-s3cret").ok("GET /v1/openapi.json", "")
	file := decode[struct {
		Paths map[string]map[string]struct{ OperationID string }
	}](t, c.as("wake-s3cret").ok("GET /v1/openapi.json", ""))
	for path, methods := range file.Paths {
		for method, operation := range methods {
			route := strings.ToUpper(method) + " " + path
			row := fmt.Sprintf("`%s` \\| `%s`.*\\| `%s` ", regexp.QuoteMeta(route), operation.OperationID, scopes[route])
			if !regexp.MustCompile(row).MatchString(manual) {
				t.Errorf("%s is not tried here, or docs/reference/http-api.md lacks it or gives it another scope", route)
			}
		}
	}
}

func TestTwentyWakeCallsByHTTPCostOneSMS(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://?off_first=1h")
	c.addDevice("meter-1", "+15105550101", "UQ")
	replies := make([]string, 20)
	wake := func(i int) { replies[i] = c.as("wake-s3cret").ok("POST /v1/devices/meter-1/wake", "") }
	// Ten come at once, and ten after the trigger has gone out.
	var calls sync.WaitGroup
	for i := range 10 {
		calls.Go(func() { wake(i) })
	}
	calls.Wait()
	eventually(t, "the trigger is sent", func() bool { return c.operations()[0].SMSSent > 0 })
	for i := range 10 {
		wake(10 + i)
	}
	all := strings.Join(replies, "")
	if first, later := strings.Count(all, "WAKE_OUTCOME_TRIGGERED"), strings.Count(all, "WAKE_OUTCOME_ALREADY_TRIGGERED"); first != 1 || later != 19 {
		t.Errorf("%d calls triggered, and %d found a trigger", first, later)
	}
	if got := c.operations(); len(got) != 1 || got[0].SMSSent != 1 || got[0].TokenName != "rules" {
		t.Errorf("the operations are %+v", got)
	}
}

func TestWakeAndHeardTakeAnyNameAndContentType(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://")
	names := []string{"urn:imei:490154203237518", "site/7:a", "/a//b/", "a/../b", "..", "x/wake", "wake", "x:heard", "a+b@c", "zähler/1", "50% a?b#c", "a%2Fb"}
	for i, name := range names {
		c.addDevice(name, fmt.Sprintf("+151055502%02d", i), "UQ")
		spellings := []string{url.PathEscape(name), strings.ReplaceAll(url.QueryEscape(name), "+", "%20")}
		if !strings.Contains(name, "%") {
			spellings = append(spellings, name)
		}
		for _, spelling := range spellings {
			contains(t, c.ok("POST /v1/devices/"+spelling+"/wake", `{"force":true}`), fmt.Sprintf(`"endpoint": %q`, name))
			c.ok("POST /v1/devices/"+spelling+"/heard", "")
		}
		contains(t, c.ok("GET /v1/devices/"+spellings[0], ""), fmt.Sprintf(`"endpoint": %q`, name), "PRESENCE_AWAKE")
	}
	for _, kind := range []string{"application/json; charset=utf-8", "text/plain", "application/x-www-form-urlencoded", "application/octet-stream", "nonsense;;"} {
		for _, body := range []string{"", "{}", "\r\n", "\uFEFF{}"} {
			c.ok("POST /v1/devices/site/7:a/heard", body, "Content-Type: "+kind)
			contains(t, c.ok("POST /v1/devices/site/7:a/wake", body, "Content-Type: "+kind), "WAKE_OUTCOME_AWAKE")
		}
	}
}

func TestIdempotencyKeyHeaderCostsNoSecondOperation(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://?off_first=1h")
	c.addDevice("meter-1", "+15105550101", "S")
	for _, key := range []string{"Idempotency-Key: k 1", `Idempotency-Key: "k 1"`} {
		c.ok("POST /v1/operations", readMaker, key)
		c.ok("POST /v1/operations/batch", `{"specs":[`+readMaker+","+readMaker+`]}`, key)
		c.ok("POST /v1/fleet-wakes", `{"endpoints":["meter-1"]}`, key)
		c.ok("POST /v1/jobs", `{"spec":{"filter":{},"operation":{"wake":{}}}}`, "Idempotency-Key: job")
		c.ok("POST /v1/devices/meter-1/wake", `{"force":true}`, "Idempotency-Key: forced")
	}
	if got := c.operations(); len(got) != 6 {
		t.Errorf("the operations are %+v", got)
	}
	c.refused(http.StatusConflict, "IDEMPOTENCY_MISMATCH", "POST /v1/devices/meter-1/wake", "", "Idempotency-Key: k 1")
	c.refused(http.StatusConflict, "IDEMPOTENCY_MISMATCH", "POST /v1/operations", `{"endpoint":"meter-1","wake":{}}`, "Idempotency-Key: k 1")
	c.refused(http.StatusBadRequest, "INVALID_ARGUMENT", "POST /v1/operations", `{"endpoint":"meter-1","wake":{},"idempotency_key":"a"}`, "Idempotency-Key: b")
}

func TestWaitThatRunsOutReturnsTheOperationAsItStands(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://?off_first=1h")
	c.addDevice("meter-1", "+15105550101", "S")
	for _, reply := range []string{c.ok("POST /v1/operations?wait=0.05s", readMaker), c.ok("GET /v1/operations/1/wait?timeout=0s", "")} {
		contains(t, reply, `"id": "1"`)
		lacks(t, reply, `"done"`)
	}
}

func TestHTTPRefusalsNameTheirCause(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://", "--http-max-body", "1000")
	c.addDevice("meter-1", "+15105550101", "S")
	const invalid, wake = "INVALID_ARGUMENT", "POST /v1/devices/meter-1/wake"
	for _, bad := range []struct {
		status                     int
		reason, route, body, cause string
	}{
		{400, invalid, wake, `{"force":`, "not JSON: at byte 9"},
		{400, invalid, wake, `{} {}`, "not JSON"},
		{400, invalid, wake, `force=true`, "not JSON"},
		{400, invalid, wake, `[]`, "not a JSON object"},
		{400, invalid, wake, `{"forced":true}`, `unknown field "forced"`},
		{400, invalid, wake + "?force=true", "", `unknown query parameter "force"`},
		{400, invalid, "POST /v1/operations", `{"endpoint":"meter-1","request":{"cod":1}}`, `unknown field "cod"`},
		{400, invalid, "POST /v1/operations", `{"endpoint":"meter-1","request":{"code":"GET"}}`, `field code: "GET"`},
		{400, invalid, "POST /v1/operations", `{"endpoint":"meter-1","request":{"code":3,"text":"a","payload":"Yg=="}}`, "its text and its payload differ"},
		{400, invalid, "POST /v1/operations", `{"endpoint":"meter-1","request":{"code":1,"type":-4}}`, "neither CON nor NON"},
		{400, invalid, "POST /v1/operations", "", "needs an endpoint"},
		{400, invalid, "POST /v1/operations?wait=-1s", readMaker, "wait is negative"},
		{400, invalid, "POST /v1/devices", `{"devices":[{"sierra_key":"s3cret!"}]}`, "bytes field sierraKey"},
		{400, invalid, "POST /v1/devices", `{"devices":[{"security":{"pfod":"s3cret"}}]}`, "unexpected token"},
		{400, invalid, "POST /v1/devices", `{"devices":[{"security":{"pfod":{"password":"\ud800s3cret"}}}]}`, "invalid escape code"},
		{400, invalid, "GET /v1/operations?done=true", "", "known: device, include_done"},
		{400, invalid, "GET /v1/operations?page_size=many", "", "page_size"},
		{400, invalid, "GET /v1/operations?device=%ff", "", "not UTF-8"},
		{400, invalid, "GET /v1/operations", `{"device":"meter-1"}`, "takes no body"},
		{400, invalid, "GET /v1/operations/one", "", "id"},
		{400, invalid, "GET /v1/devices/%ff", "", "not UTF-8"},
		{400, invalid, "GET /v1/events?consumer=%00", "", "consumer's name"},
		{404, "NOT_FOUND", "POST /v1/devices/meter-2/wake", "", "meter-2"},
		{404, "NOT_FOUND", "GET /v1/device", "", "no route"},
		{405, invalid, "GET /v1/devices/meter-1/wake", "", "takes POST"},
		{405, invalid, "POST /v1/status", "", "takes GET"},
		{409, "NUMBER_IN_USE", "POST /v1/devices", `{"devices":[{"endpoint":"b","number":"+15105550101"}]}`, "meter-1"},
		{413, "TOO_LARGE", wake, "{}" + strings.Repeat(" ", 999), "1000 bytes, which is the setting http_max_body"},
	} {
		message := c.refused(bad.status, bad.reason, bad.route, bad.body)
		contains(t, message, bad.cause)
		lacks(t, message, "s3cret", "proto:")
	}
	c.refused(http.StatusBadRequest, invalid, "GET /v1/events", "", "Last-Event-ID: latest")
	if got := c.operations(); len(got) != 0 {
		t.Errorf("the refused calls left %+v", got)
	}
	c.ok(wake, "{}"+strings.Repeat(" ", 998))
}

func TestUnfinishedHTTPRequestsAreRefused(t *testing.T) {
	t.Parallel()
	c := newUser(t).serveHTTPAPI("--bearer", "sim://", "--http-read-timeout", "2s", "--http-max-body", "10")
	const start, token = "POST /v1/operations HTTP/1.1\r\nHost: localhost\r\n", "Authorization: Bearer all-s3cret\r\n"
	var clients sync.WaitGroup
	for sent, want := range map[string]string{
		start: `^$`,
		start + token + "Content-Length: 5\r\n\r\n{":                             `(?s)^HTTP/1.1 408 .*within 2s.*http_read_timeout`,
		start + token + "Content-Length: 1000000000\r\n\r\n":                     `^HTTP/1.1 413 `,
		start + token + "Transfer-Encoding: chunked\r\n\r\nb\r\n12345678901\r\n": `^HTTP/1.1 413 `,
		start + "Content-Length: 5\r\n\r\n":                                      `(?s)^HTTP/1.1 401 .*Www-Authenticate: Bearer`,
	} {
		clients.Go(func() {
			conn, err := net.Dial("tcp", strings.TrimPrefix(c.url, "http://"))
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(patience)) // a failure shows in the read
			_, _ = io.WriteString(conn, sent)
			if reply, err := io.ReadAll(conn); err != nil || !regexp.MustCompile(want).Match(reply) {
				t.Errorf("%q gave %v:\n%s", sent, err, reply)
			}
		})
	}
	// The limit is on sending a request, not on waiting for its reply.
	stream := c.open("GET /v1/events", "")
	defer stream.Body.Close()
	clients.Wait()
	c.ok("GET /v1/status", "")
	c.server.signal(syscall.SIGTERM)
	contains(t, nextEvent(t, bufio.NewReader(stream.Body)), "event: error\n", `"reason":"DRAINING"`)
	c.server.succeeds()
}

// nextEvent returns the lines of the next server-sent event.
func nextEvent(t *testing.T, stream *bufio.Reader) (event string) {
	t.Helper()
	for {
		line, err := stream.ReadString('\n')
		switch {
		case err != nil:
			t.Fatalf("the stream ended after %q: %v", event, err)
		case line == "\n" && event != "":
			return event
		case line != "\n" && line[0] != ':':
			event += line
		}
	}
}

func TestServerSentEventsResumeAndEndWithTheirToken(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	c := u.serveHTTPAPI("--bearer", "sim://")
	// The stream opens before there is any event.
	live := c.as("read-s3cret").open("GET /v1/events", "")
	defer live.Body.Close()
	if kind := live.Header.Get("Content-Type"); kind != "text/event-stream" {
		t.Fatalf("the stream is %s", kind)
	}
	stream := bufio.NewReader(live.Body)
	c.addDevice("meter-1", "+15105550101", "S")
	var events []string
	for id := 1; id <= 3; id++ {
		c.ok("POST /v1/operations", readMaker)
		events = append(events, nextEvent(t, stream))
		contains(t, events[id-1], fmt.Sprintf("id: %d\ndata: {\"id\":\"%[1]d\",\"time\":", id), `"text":"Example Meters"`)
	}
	if got, want := c.ok("GET /v1/events?no_follow=true&after_id=0", "", "Last-Event-ID: 1"), events[1]+"\n"+events[2]+"\n"; got != want {
		t.Errorf("resuming gave\n%s\nwant\n%s", got, want)
	}
	c.ok("GET /v1/events?no_follow=true", "", "Last-Event-ID: 3")
	contains(t, c.refused(http.StatusBadRequest, "INVALID_ARGUMENT", "GET /v1/events?no_follow=true", "", "Last-Event-ID: 4"), "the latest event is 3")

	u.write("tokens", "all-s3cret\n")
	c.server.signal(syscall.SIGHUP)
	contains(t, nextEvent(t, stream), "event: error\n", `"reason":"UNAUTHENTICATED"`)
	if rest, err := io.ReadAll(stream); err != nil || len(rest) > 0 {
		t.Errorf("the stream went on with %q, %v", rest, err)
	}
}
