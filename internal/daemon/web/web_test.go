package web

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lwm2msms/lwm2m-sms/internal/route"
	"github.com/lwm2msms/lwm2m-sms/internal/settings"
	"github.com/lwm2msms/lwm2m-sms/internal/tap"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/modem"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const meter = "+15105550101"

var open = Access{Authorize: func(string) error { return nil }, LoopbackOnly: true}

// site is a rig with its HTTP side.
type site struct {
	*rig.Rig
	t       *testing.T
	handler http.Handler
}

func testSite(t *testing.T, c rig.Config, test func(t *testing.T, s *site)) {
	metrics := NewMetrics([]string{"sim"})
	c.Taps = tap.Taps{metrics.Count}
	rig.Test(t, c, func(t *testing.T, r *rig.Rig) { test(t, &site{r, t, Handler(r, metrics, open)}) })
}

func (s *site) do(req *http.Request) *httptest.ResponseRecorder {
	rig.Pass(0)
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, req)
	return w
}

// get checks a page's status and that it has some texts, and returns it.
func (s *site) get(path string, code int, wanted ...string) string {
	s.t.Helper()
	w := s.do(httptest.NewRequest(http.MethodGet, "http://localhost:7584"+path, nil))
	if w.Code != code {
		s.t.Fatalf("%s gave %d, want %d:\n%s", path, w.Code, code, w.Body)
	}
	for _, want := range wanted {
		if !strings.Contains(html.UnescapeString(w.Body.String()), want) {
			s.t.Errorf("%s lacks %q:\n%s", path, want, w.Body)
		}
	}
	return w.Body.String()
}

func TestReadinessNeedsABearerAndNoDrain(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.get("/readyz", 200, "ready")
		s.Bearers["sim"].SetDown("no SIM")
		rig.Pass(readyFor)
		s.get("/readyz", 503, "no bearer is ready")
		s.get("/healthz", 200)
		s.get("/", 200, "not ready: no bearer is ready", "no SIM")
		s.Bearers["sim"].SetDown("")
		rig.Pass(readyFor)
		s.get("/readyz", 200)

		_, err := s.Drain(t.Context(), &pb.DrainRequest{})
		s.Must(err)
		rig.Pass(readyFor)
		s.get("/readyz", 503, "not ready: draining")
	})
}

// stalled is a gateway whose database has stopped answering in the middle of a query, which no context ends.
type stalled struct {
	Gateway
	until chan struct{}
}

func (s stalled) GetStatus(ctx context.Context, req *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	select {
	case <-s.until:
	case <-time.After(time.Minute):
	}
	return s.Gateway.GetStatus(ctx, req)
}

func TestStalledStoreIsReportedBeforePrometheusGivesUp(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		gateway := stalled{s.Rig, make(chan struct{})}
		s.handler = Handler(gateway, NewMetrics(nil), open)
		for path, want := range map[string]struct {
			code int
			text string
		}{"/metrics": {200, "\nlwm2m_sms_store_up 0\n"}, "/readyz": {503, storeFault}, "/": {503, "the store has not answered"}} {
			began := time.Now()
			s.get(path, want.code, want.text)
			if took := time.Since(began); took >= 10*time.Second { // its default scrape_timeout
				t.Errorf("%s took %v", path, took)
			}
		}
		close(gateway.until)
		s.scrape("store_up 1")
	})
}

func TestSearchFindsANumberHoweverItIsWritten(t *testing.T) {
	testSite(t, rig.Config{Settings: func(s *settings.Settings) { s.Region = "US" }}, func(t *testing.T, s *site) {
		s.Provision(&pb.Device{Endpoint: "meter-1", Number: meter})
		for _, written := range []string{"15105550101", "0015105550101", "(510) 555-0101"} {
			s.get("/devices?q="+url.QueryEscape(written), 200, ">meter-1</a>")
		}
		if page := s.get("/devices?q=nobody", 200, "No device matches"); strings.Contains(page, "The timeline") {
			t.Errorf("a name was taken for a number:\n%s", page)
		}
	})
}

func TestPagesAnswerOnlyAsLoopback(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		for host, want := range map[string]int{
			"localhost": 200, "LOCALHOST:80": 200, "127.0.0.1:7584": 200, "[::1]:7584": 200,
			"gateway.example": 421, "localhost.example:7584": 421, "127.0.0.1.example": 421, "192.0.2.1:7584": 421, "": 421,
		} {
			for _, path := range []string{"/", "/metrics", "/devices"} {
				req := httptest.NewRequest(http.MethodGet, path, nil)
				req.Host = host
				if got := s.do(req).Code; got != want {
					t.Errorf("%s as %q gave %d, want %d", path, host, got, want)
				}
			}
		}
		if got := s.do(httptest.NewRequest(http.MethodPost, "http://localhost/", nil)).Code; got != 405 {
			t.Errorf("a POST gave %d", got)
		}
	})
}

// link returns the target of the first link with a text.
func link(t *testing.T, page, text string) string {
	t.Helper()
	m := regexp.MustCompile(`<a [^>]*?href="([^"]*)"[^>]*>` + regexp.QuoteMeta(text)).FindStringSubmatch(page)
	if m == nil {
		t.Fatalf("no link %q in:\n%s", text, page)
	}
	return "/" + html.UnescapeString(m[1])
}

func TestSearchLeadsToWhyADeviceHasNotReplied(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.get("/", 200, "There are no devices yet")
		s.Provision(&pb.Device{Endpoint: "a/../b?c#d&e+f", Number: meter})
		for i := range rowsOnPage + 1 {
			s.Provision(&pb.Device{Endpoint: fmt.Sprintf("fleet-%03d", i)})
		}
		s.Peer(meter)
		s.Do(rig.Request(meter, pb.Code_CODE_GET, "/3/0/0", ""))

		found := s.get("/devices?q=%2B1+(510)+555", 200)
		s.get(link(t, found, "a/../b"), 200, "operation 1, the first of 1: delivered; waiting for the response", "SMS out (delivered): CON GET /3/0/0")
		first := s.get("/devices?q=fleet", 200, "fleet-099")
		if last := s.get(link(t, first, "Next page"), 200, "fleet-100"); strings.Contains(last, "fleet-099") || strings.Contains(last, "Next page") {
			t.Errorf("the last page is:\n%s", last)
		}
		s.get(link(t, s.get("/devices?q=%2B15105550199", 200, "No device matches"), "The timeline"), 200, "is not a known device")
		s.get("/timeline?device=nobody", 404, "nobody")
		s.get("/timeline", 404)
		s.get("/devices?q=%FF", 400, "UTF-8")
	})
}

func TestChartsPutTrafficInItsHourAndDay(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		peer := s.Peer(meter)
		rig.Pass(23*time.Hour + 59*time.Minute) // virtual time starts on Saturday, 1 January 2000
		s.Do(rig.Text(meter, strings.Repeat("a", 400)))
		rig.Pass(2 * time.Minute)
		s.Do(rig.Text(meter, "b"))
		peer.SendSMS(rig.TextPart("who is this?"))
		s.Bearers["sim"].FailSends(&modem.SendError{Outcome: modem.Rejected, Err: errors.New("barred")})
		s.Do(rig.Text(meter, "c"))
		page := s.get("/", 200, "Sat 23:00 UTC: 3 sent, 0 received", "Sun 00:00 UTC: 1 sent, 1 received, 1 failed", `<rect class="failed"`,
			"2000-01-01: 3 sent", "2000-01-02: 1 sent", "of 100,000", `text "who is this?"`)
		// The axis runs to 4, so 3 is three quarters of the plot's 130.
		if !regexp.MustCompile(`3 sent</title><rect class="sent" x="[\d.]+" y="42.5" width="[\d.]+" height="97.5"/>`).MatchString(page) {
			t.Errorf("the bar of 3 is wrong:\n%s", page)
		}
	})
}

func TestSilentDeviceIsNotShownAsAwake(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.Provision(&pb.Device{Endpoint: "meter-1", Number: meter})
		s.Peer(meter)
		s.Do(rig.Request("meter-1", pb.Code_CODE_GET, "/3/0/0", ""))
		rig.Pass(25 * time.Hour)
		page := s.get("/timeline?device=meter-1", 200, "never heard from", "Operation 1 failed", "Check the device's encoding")
		for _, unwanted := range []string{"awake", "<form method"} {
			if strings.Contains(page, unwanted) {
				t.Errorf("the page has %q:\n%s", unwanted, page)
			}
		}
		s.get("/", 200, "get /3/0/0", "no response")
		s.scrape(`devices{health="never_heard"} 1`, `devices{health="well"} 0`, `degraded 0`)
	})
}

func TestDegradedGatewayIsStillReady(t *testing.T) {
	c := rig.Config{Bearers: []route.Bearer{{Name: "sim", Sender: rig.Number}, {Name: "spare", Sender: "+15105550200"}}}
	testSite(t, c, func(_ *testing.T, s *site) {
		rig.Pass(time.Hour)
		s.Bearers["spare"].SetDown("unplugged")
		rig.Pass(time.Hour)
		s.get("/", 200, ">degraded<", "The bearer spare is down since Jan 1 01:00:00", "bearer down")
		s.get("/readyz", 200, "ready")
		s.scrape("degraded 1")
	})
}

func TestListsKeepTheirFiltersFromPageToPage(t *testing.T) {
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		for i := range 2*rowsOnPage + 2 {
			s.Provision(&pb.Device{Endpoint: fmt.Sprintf("fleet-%03d", i), Labels: map[string]string{"a&b": fmt.Sprint(i % 2)}})
		}
		first := s.get("/devices?health=never_heard&label=a%26b%3D0", 200, "fleet-198")
		if last := s.get(link(t, first, "Next page"), 200, "fleet-200"); strings.Contains(last, "fleet-201") {
			t.Errorf("the last page is:\n%s", last)
		}
		for path, cause := range map[string]string{
			"/devices?health=dead": `health "dead" is none of well`, "/devices?label=north": "KEY=VALUE", "/devices?q=a%0Ab": "control character",
			"/operations?state=x": "none of open", "/operations?after=x": "page_token", "/jobs?state=x": "none of running", "/devices?q=%": "percent-encoded",
		} {
			s.get(path, 400, cause)
		}
		s.get("/job?name=none", 404, "none")
	})
}
