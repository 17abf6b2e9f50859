package access_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/test/harness"
)

// cpuTime returns what a daemon has used, in user and kernel mode.
func cpuTime(b *testing.B, d *harness.Daemon) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", d.PID()))
	harness.Must(b, err)
	var user, kernel int64 // in hundredths of a second
	fields := strings.Fields(string(stat))
	_, err = fmt.Sscan(fields[13]+" "+fields[14], &user, &kernel)
	harness.Must(b, err)
	return time.Duration(user+kernel) * 10 * time.Millisecond
}

// Two appliances take turns, so that whatever else the machine does falls on both alike.
func BenchmarkAuditLogOnSmallPuts(b *testing.B) {
	const clients, each = 32, 32
	var sides [2]struct {
		*harness.Daemon
		owner     caller
		took, cpu time.Duration
	}
	for i, extra := range []string{"", audited} {
		s := &sides[i]
		s.Daemon = harness.Start(b, harness.Options{DriveMiB: 2048, Extra: extra, NoCheck: true})
		s.owner = root(b, s.Daemon)
		s.owner.expect("ok", "PUT /data", "")
		s.cpu = -cpuTime(b, s.Daemon)
	}
	body, rounds := string(harness.Noise(1, 1024)), 0
	for ; b.Loop(); rounds++ {
		for turn := range sides {
			s, started := &sides[(turn+rounds)%2], time.Now()
			outcomes := race(clients, func(client int) (a answer) {
				for i := 0; i < each && a.outcome() == "ok"; i++ {
					a = s.owner.send(fmt.Sprintf("PUT /data/%d-%d-%d", rounds, client, i), body)
				}
				return a
			})
			if s.took += time.Since(started); outcomes["ok"] != clients {
				b.Fatal(outcomes)
			}
		}
	}
	puts := float64(rounds * clients * each)
	for i, name := range []string{"plain", "audited"} {
		s := &sides[i]
		b.ReportMetric(puts/s.took.Seconds(), name+"-puts/s")
		b.ReportMetric(float64((s.cpu+cpuTime(b, s.Daemon)).Microseconds())/puts, name+"-cpu-µs/put")
	}
}
