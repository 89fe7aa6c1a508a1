//go:build unix

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
)

func httpManual(t *testing.T) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "http.md"))
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
}

func TestCurlLinesOfTheManualWork(t *testing.T) {
	t.Parallel()
	curl, manual := testenv.Program(t, "curl"), httpManual(t)
	start := regexp.MustCompile(`(?m)^lwm2m-sms serve (.*) &\n(API=.*)$`).FindStringSubmatch(manual)
	lines := regexp.MustCompile(`(?m)^(curl .*)\n# (.*)$`).FindAllStringSubmatch(manual, -1)
	if start == nil || len(lines) == 0 || len(lines) != strings.Count(manual, "\ncurl ") {
		t.Fatal("docs/http.md must start a gateway, and follow each curl line with a comment")
	}
	const address = "127.0.0.1:7584"
	u := newUser(t).with("PATH="+filepath.Dir(curl), "TOKEN=s3cret")
	server := u.serve(strings.Fields(strings.NewReplacer(address, "127.0.0.1:0", `"$TOKEN"`, "s3cret").Replace(start[1]))...)
	variables := strings.Replace(start[2], address, server.await(&server.stderr, `url=http://(\S+)\n`)[1], 1)
	for _, line := range lines {
		contains(t, u.spawn(exec.Command("/bin/sh", "-c", variables+"\n"+line[1])).succeeds(), line[2])
	}
}

func TestSchemathesisFindsNoFaultInTheHTTPAPI(t *testing.T) {
	t.Parallel()
	schemathesis := filepath.Join(filepath.Dir(testenv.Python(t, "schemathesis")), "schemathesis")
	settings, err := filepath.Abs("testdata/schemathesis/schemathesis.toml")
	if err != nil {
		t.Fatal(err)
	}
	u := newUser(t)
	c := u.serveHTTPAPI("--bearer", "sim://")
	// With these, replies have content to be held against the schema.
	c.addDevice("meter-1", "+15105550101", "S")
	c.ok("POST /v1/operations?wait=60s", `{"endpoint":"meter-1","request":{"code":"CODE_GET","path":"/3/0/0","observe":0}}`)
	c.ok("POST /v1/fleet-wakes", `{"endpoints":["meter-1"],"batch":"night"}`)
	run := u.spawn(exec.Command(schemathesis, "--config-file", settings, "run", c.url+"/v1/openapi.json", "--header", "Authorization: Bearer "+c.token))
	<-run.done // a busy machine may need longer than patience
	report := run.stdout.String()
	routes := strings.Count(c.ok("GET /v1/openapi.json", ""), `"operationId"`)
	if run.wait() != 0 || routes == 0 || !regexp.MustCompile(fmt.Sprintf(`Tested: %d\b`, routes)).MatchString(report) {
		t.Errorf("%s\n%s", report, &run.stderr)
	}
}
