package web

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/released"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

// withEverything adds to the status what only some gateways have, so that every metric appears.
type withEverything struct{ Gateway }

func (g withEverything) GetStatus(ctx context.Context, r *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	status, err := g.Gateway.GetStatus(ctx, r)
	for _, b := range status.GetBearers() {
		b.Radio = &pb.RadioStatus{SignalDbm: -70}
	}
	if err == nil {
		status.Webhooks = []*pb.WebhookStatus{{Name: "hook"}}
		status.Consumers = []*pb.ConsumerStatus{{Name: "host"}}
		status.Month = &pb.MonthStatus{Limit: 1, Bearers: []*pb.Usage{{Bearer: "sim", Cost: "1", Currency: "EUR"}}}
	}
	return status, err
}

func TestReleasedMetricsHold(t *testing.T) {
	// A line is a series with all its labels, so a further label on a released metric fails too.
	series := regexp.MustCompile(`(?m)^(?:# TYPE (` + namespace + `\w+ \w+)|(` + namespace + `.*) \S+)$`)
	version := regexp.MustCompile(`version="[^"]*"`)
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.handler = Handler(withEverything{s.Rig}, NewMetrics([]string{"sim"}), open)
		released.Compare(t, "metrics", func(f *released.Facts) {
			for _, match := range series.FindAllStringSubmatch(s.scrape(), -1) {
				f.Addf("%s", version.ReplaceAllString(match[1]+match[2], `version="..."`))
			}
		})
	})
}

func TestReleasedRoutesHold(t *testing.T) {
	// A ServeMux does not list its routes. Add a new one here, so that the next release's snapshot has it.
	paths := []string{"/", "/devices", "/timeline?device=meter-1", "/metrics", "/healthz", "/readyz", "/style.css", "/icon.svg", "/operations", "/jobs", "/refresh.js"}
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.Provision(&pb.Device{Endpoint: "meter-1", Number: meter})
		s.Provision(&pb.Device{Endpoint: "tracker", Number: "+15105550102"})
		get := func(path string) *httptest.ResponseRecorder {
			return s.do(httptest.NewRequest(http.MethodGet, "http://localhost"+path, nil))
		}
		released.Compare(t, "routes", func(f *released.Facts) {
			for _, path := range paths {
				w := get(path)
				mediaType, _, _ := strings.Cut(w.Header().Get("Content-Type"), ";")
				f.Addf("GET %s gives %d %s", path, w.Code, mediaType)
			}
			addAPIRoutes(t, f)
			for _, query := range []string{"q=tr", "after=meter-1"} {
				if page := get("/devices?" + query).Body.String(); strings.Contains(page, "device=tracker") && !strings.Contains(page, "device=meter-1") {
					f.Addf("GET /devices?%s lists tracker, and not meter-1", query)
				}
			}
			s.handler = Handler(s.Rig, NewMetrics(nil), Access{Authorize: func(string) error { return errors.New("no token") }})
			for _, path := range paths {
				if get(path).Code == http.StatusOK {
					f.Addf("GET %s needs no token", path)
				}
			}
		})
	})
}

// addAPIRoutes adds the routes of the HTTP API, which shares the port. It is served from this file.
func addAPIRoutes(t *testing.T, f *released.Facts) {
	var file struct {
		Paths map[string]map[string]struct{ OperationID string }
	}
	data, err := os.ReadFile("../httpapi/routes/openapi.swagger.json")
	if err := errors.Join(err, json.Unmarshal(data, &file)); err != nil {
		t.Fatal(err)
	}
	for path, methods := range file.Paths {
		for method, operation := range methods {
			f.Addf("%s %s calls %s", strings.ToUpper(method), path, operation.OperationID)
		}
	}
}
