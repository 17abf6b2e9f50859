// Package compare_test measures Basalt beside MinIO. `make bench` runs it.
package compare_test

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/daemon/bench"
	"github.com/basaltstore/basalt/test/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func TestBenchMeasuresARunningApplianceAndLeavesNothing(t *testing.T) {
	d := harness.Start(t, harness.Options{})
	var results []bench.Result
	harness.Must(t, json.Unmarshal([]byte(d.Run("bench", "--json", "--each", "20ms", "--only", "^1KiB$|^1MiB")), &results))
	var names []string
	for _, r := range results {
		if names = append(names, r.Name); r.Requests == 0 || r.P50 > r.P999 {
			t.Errorf("%+v", r)
		}
	}
	if got := strings.Join(names, ", "); got != "put 1KiB, get 1KiB, head 1KiB, list 1KiB, delete 1KiB, put 1MiB, get 1MiB" {
		t.Errorf("it measured %s", got)
	}
	if buckets, err := d.Client().ListBuckets(t.Context(), nil); err != nil || len(buckets.Buckets) > 0 {
		t.Errorf("a bucket is left: %v", err)
	}
	d.Try("bench", "--only", "GiB").Expect(t, 2, "no workload")
}

func measure(b *testing.B, url string, pid int) (results []bench.Result, peakMiB float64) {
	account := harness.MainAccount()
	target := &bench.Target{Address: strings.TrimPrefix(url, "http://"), Region: "us-east-1", AccessKey: account.AccessKey, SecretKey: account.SecretKey}
	options := bench.Options{Each: 4 * time.Second, Space: 4 << 30, Only: regexp.MustCompile(os.Getenv("ONLY"))}
	harness.Must(b, bench.Run(b.Context(), target, options, func(r bench.Result) { results = append(results, r) }))
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	harness.Must(b, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &peakMiB)
	harness.Must(b, err)
	return results, peakMiB / 1024
}

func BenchmarkBesideMinIO(b *testing.B) {
	d := harness.Start(b, harness.Options{DriveMiB: 6144})
	ours, ourPeak := measure(b, d.URL, d.PID())
	d.Stop()
	theirs, theirPeak := make([]bench.Result, len(ours)), 0.0
	if url, pid := harness.StartMinIO(b); url != "" {
		theirs, theirPeak = measure(b, url, pid)
	}
	line := func(name string, our, their float64) {
		if their == 0 {
			fmt.Printf("| %s | %.0f | | |\n", name, our)
		} else {
			fmt.Printf("| %s | %.0f | %.0f | %.2f |\n", name, our, their, our/their)
		}
	}
	fmt.Println("\n| Workload | Basalt | MinIO | Ratio |\n|---|---|---|---|")
	for i, r := range ours {
		if strings.Contains(r.Name, "MiB") && !strings.HasPrefix(r.Name, "range") {
			line(r.Name+", MiB/s", r.MiBPerSecond, theirs[i].MiBPerSecond)
		} else {
			line(r.Name+", op/s", r.RequestsPerSecond, theirs[i].RequestsPerSecond)
		}
	}
	line("peak memory, MiB", ourPeak, theirPeak)
}
