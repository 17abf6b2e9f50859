package appliance

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

func TestMetricsCountRequestsAndPassPromtool(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Admin: true, Mount: true})
	bucket := harness.NewBucket(t, d.Client(), "bucket")
	harness.Must(t, bucket.Put("key", harness.Noise(1, 100_000)))
	_, err := bucket.Get("key")
	harness.Must(t, err)
	_, _ = bucket.Get("absent")
	for _, want := range []struct {
		name   string
		labels []string
		least  float64
	}{
		{"basalt_s3_requests_total", []string{`operation="GetObject"`, `status="404"`}, 1},
		{"basalt_s3_request_duration_seconds_count", []string{`operation="PutObject"`}, 1},
		{"basalt_s3_received_bytes_total", nil, 100_000},
		{"basalt_s3_sent_bytes_total", nil, 100_000},
		{"basalt_tenant_bytes", []string{`tenant="main"`}, 100_000},
		{"basalt_pool_used_bytes", nil, 150_000},
	} {
		harness.Eventually(t, want.name, func() bool {
			value, _ := d.Metric(want.name, want.labels...)
			return value >= want.least
		})
	}

	_, metrics := d.Admin(api.RouteMetrics, harness.AdminToken, "")
	harness.Must(t, os.WriteFile(d.Dir+"/metrics", []byte(metrics), 0o600))
	harness.Exec(t, d.Dir, nil, "sh", "-c", "promtool check metrics <metrics").Expect(t, 0)
	manual, err := os.ReadFile("../../docs/admin.md")
	harness.Must(t, err)
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (\S+)`).FindAllStringSubmatch(metrics, -1) {
		name, ours := strings.CutPrefix(match[1], "basalt_")
		if !ours || !strings.HasPrefix(name, "go_") && !strings.HasPrefix(name, "process_") && !strings.Contains(string(manual), "`"+name+"`") {
			t.Errorf("%s lacks the prefix, or a place in docs/admin.md", match[1])
		}
	}
}

func TestTheAlertRulesFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	harness.Run(t, "promtool", "check", "rules", "../../etc/alerts.yml")
	harness.Run(t, "promtool", "test", "rules", "testdata/alerts.yml")
}
