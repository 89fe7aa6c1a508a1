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
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs/reference/http-api.md"))
	if err != nil {
		t.Fatal(err)
	}
	return string(page)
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
	// Trying the bounds of every field takes half a minute, which only CI and the full size spend.
	phases, examples := "fuzzing", 3
	if os.Getenv("CI") == "true" || testenv.Scale(0, 1) == 1 {
		phases, examples = "examples,coverage,fuzzing", 15
	}
	run := u.spawn(exec.Command(schemathesis, "--config-file", settings, "run", c.url+"/v1/openapi.json", "--header", "Authorization: Bearer "+c.token,
		"--phases", phases, "--max-examples", fmt.Sprint(examples)))
	<-run.done // a busy machine may need longer than patience
	report := run.stdout.String()
	routes := strings.Count(c.ok("GET /v1/openapi.json", ""), `"operationId"`)
	if run.wait() != 0 || routes == 0 || !regexp.MustCompile(fmt.Sprintf(`Tested: %d\b`, routes)).MatchString(report) {
		t.Errorf("%s\n%s", report, &run.stderr)
	}
}
