package web

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/lwm2msms/lwm2m-sms/internal/testkit/rig"
	"github.com/lwm2msms/lwm2m-sms/internal/testkit/testenv"
	pb "github.com/lwm2msms/lwm2m-sms/proto/lwm2msms/v1"
)

const (
	alertRules = "../../../docs/examples/alerts.yaml"
	alertTests = "testdata/alerts_test.yaml"
)

func readText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestPromtoolPassesTheAlertRules(t *testing.T) {
	for _, match := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readText(t, alertRules), -1) {
		if !regexp.MustCompile(`alertname: ` + match[1] + `\s+exp_alerts:`).MatchString(readText(t, alertTests)) {
			t.Errorf("no test in %s raises %s", alertTests, match[1])
		}
	}
	for _, args := range [][]string{{"check", "rules", "--lint-fatal", alertRules}, {"test", "rules", alertTests}} {
		if out, err := exec.CommandContext(t.Context(), testenv.Program(t, "promtool"), args...).CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}

// withEverySeries has the things that a gateway has metrics for only once they are set up.
type withEverySeries struct{ Gateway }

func (g withEverySeries) GetStatus(ctx context.Context, r *pb.GetStatusRequest) (*pb.GetStatusResponse, error) {
	status, err := g.Gateway.GetStatus(ctx, r)
	if err == nil {
		status.Webhooks = append(status.Webhooks, &pb.WebhookStatus{Name: "ops"})
		status.Consumers = append(status.Consumers, &pb.ConsumerStatus{Name: "leshan"})
		status.Month.Limit = 1000
	}
	return status, err
}

func TestAlertRulesNameOnlySeriesThatExist(t *testing.T) {
	selectors := regexp.MustCompile(`(`+namespace+`\w+)(?:\{(\w+)=~?"([^"]+)"\})?(\{)?`).FindAllStringSubmatch(readText(t, alertRules), -1)
	if len(selectors) == 0 {
		t.Fatal("the rules name no metric")
	}
	testSite(t, rig.Config{}, func(t *testing.T, s *site) {
		s.handler = Handler(withEverySeries{s.Rig}, NewMetrics([]string{"sim"}), open)
		scraped := s.scrape()
		for _, selector := range selectors {
			name, label, values, unread := selector[1], selector[2], selector[3], selector[4]
			if unread != "" {
				t.Errorf("this test cannot read the labels of %s", name)
			}
			for value := range strings.SplitSeq(values, "|") {
				series := `(?m)^` + name + `[ {]`
				if label != "" {
					series += `.*\b` + label + `="` + value + `"`
				}
				if !regexp.MustCompile(series).MatchString(scraped) {
					t.Errorf("no series matches %s", series)
				}
			}
		}
	})
}
