package advice

import (
	"strings"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
)

// Each trouble is added to all those before it, and must outrank them.
func TestTheMostUrgentAdviceWins(t *testing.T) {
	s := api.Status{Health: api.HealthOK, UsedBytes: 10, FreeBytes: 90, UsableBytes: 60, StateDir: "/state", StateDirFreeBytes: 1 << 40}
	if next, attention := Next(s); next != "Nothing to do." || attention {
		t.Fatalf("a healthy pool got %q", next)
	}
	s.Jobs = []api.Job{{Kind: "scrub"}}
	if next, attention := Next(s); !strings.Contains(next, "scrub runs") || attention {
		t.Fatalf("a scrub got %q", next)
	}
	add := func(drive api.Drive) func() {
		drive.ID = "0123456789"
		return func() { s.Drives = append([]api.Drive{drive}, s.Drives...) }
	}
	for _, step := range []struct {
		want    string
		trouble func()
	}{
		{"Restart the daemon, to apply pool.memory", func() { s.NeedRestart = []string{"pool.memory"} }},
		{"/mnt hides files", func() { s.Mounts = []api.Mount{{Path: "/mnt", Mounted: true, HidesFiles: true}} }},
		{"spare /dev/s won't be used: it holds data", func() { s.UnfitSpares = []api.UnfitSpare{{Path: "/dev/s", Reason: "it holds data"}} }},
		{"99% of its rated life", add(api.Drive{Up: true, Hardware: &api.Hardware{WearPercent: new(99)}})},
		{"/dev/e has failed requests", add(api.Drive{Path: "/dev/e", Up: true, NewErrors: 1})},
		{"until the verify is done", func() { s.Health, s.Jobs = api.HealthDegraded, []api.Job{{Kind: "verify"}} }},
		{"could not repair", func() { s.LastScrub = &api.Scrub{Unrepaired: 1} }},
		{"5000 messages behind", func() { s.Endpoints = []api.Endpoint{{URN: "urn:x", Backlog: 5000}} }},
		{"Deliveries to urn:x fail", func() { s.Endpoints = []api.Endpoint{{URN: "urn:x", Backlog: 1, LastError: "refused"}} }},
		{"/mnt is not mounted", func() { s.Mounts = []api.Mount{{Path: "/mnt"}} }},
		{"audit log", func() { s.Audit = &api.Audit{Failing: true} }},
		{`tenant "t" has used 90%`, func() { s.Quotas = []api.Quota{{Tenant: "t", UsedBytes: 90, LimitBytes: 100}} }},
		{`bucket "b" has used 100%`, func() { s.Quotas = append(s.Quotas, api.Quota{Bucket: "b", UsedBytes: 5, LimitBytes: 5}) }},
		{"take /dev/c out of the configuration", func() { s.Shortages = []api.Shortage{{Class: "fast", Drives: 5, Expected: 6, Path: "/dev/c"}} }},
		{"`basalt drive add NEW-DRIVE --class fast`, or `basalt drive remove 01234567`", func() { s.Shortages[0].DrainedID = "0123456789" }},
		{"file system of /state", func() { s.StateDirFreeBytes = 1 << 20 }},
		{"file system of /d.img", add(api.Drive{Path: "/d.img", Up: true, HostFreeBytes: new(int64(1 << 20))})},
		{`"fast" is 95% full`, func() { s.Classes = []api.Class{{Name: "fast", FullRatio: 0.955}} }},
		{"90% full", func() { s.FullRatio = 0.905 }},
		{"warning: it is hot", add(api.Drive{Up: true, Hardware: &api.Hardware{Warning: "it is hot"}})},
		{"Check the cooling", func() { s.Machine.Temperature.Level = "warning" }},
		{"Restore the power", func() { s.Machine.Power.Level = "warning" }},
		{"Look into this: broken", func() { s.Problems = []string{"broken"} }},
		{"/dev/z is slow: 200.0 ms a request, against 1.5 ms", add(api.Drive{Path: "/dev/z", Up: true, Slow: &api.Slowness{LatencySeconds: 0.2, PeersSeconds: 0.0015}})},
		{"`basalt drive replace 01234567 NEW-DRIVE` while", add(api.Drive{Up: true, Hardware: &api.Hardware{Health: "failing"}})},
		{"`basalt drive replace 01234567 /dev/spare` while", func() { s.Spares = []string{"/dev/spare"} }},
		{"Writes are refused until then", func() { s.Full = true }},
		{"/dev/a is being rebuilt", add(api.Drive{Path: "/dev/a", State: "faulted", Leaving: true})},
		{"`basalt drive online 01234567`", add(api.Drive{State: api.StateOffline})},
		{"`basalt drive remove 01234567`", add(api.Drive{State: api.StateVacated})},
		{"it hung. It rejoins by itself", add(api.Drive{State: "faulted", Reason: "it hung", MayReturn: true})},
		{"/dev/b is missing. Reconnect", add(api.Drive{Path: "/dev/b", State: "missing"})},
		{"rebuild is held up", func() { s.Jobs = []api.Job{{Kind: "rebuild", Error: "no room"}} }},
		{"starting with the record of x", func() { s.Damaged = []string{"the record of x"} }},
		{"beyond repair", func() { s.LastScrub = &api.Scrub{Lost: 1} }},
		{"starting with /dev/b", func() { s.Health = api.HealthReadOnly }},
	} {
		step.trouble()
		if next, attention := Next(s); !strings.Contains(next, step.want) || !attention {
			t.Errorf("got %q, and wanted %q in it", next, step.want)
		}
	}
}

func TestAPoolThatServesBadlyIsNotHealthy(t *testing.T) {
	for _, c := range []struct {
		status api.Status
		health api.Health
		reason string
	}{
		{api.Status{Health: api.HealthOK, FullRatio: 0.9, Drives: []api.Drive{{Up: true}}}, api.HealthOK, ""},
		{api.Status{Health: api.HealthOK, Drives: []api.Drive{{}, {Path: "/dev/b", Slow: &api.Slowness{}}}}, api.HealthDegraded, "/dev/b is slow"},
		{api.Status{Health: api.HealthOK, Full: true}, api.HealthDegraded, "the pool is full"},
		{api.Status{Health: api.HealthOK, Damaged: []string{"x"}}, api.HealthDegraded, "stored data is damaged or lost"},
		{api.Status{Health: api.HealthReadOnly, Reason: "too few drives", Full: true}, api.HealthReadOnly, "too few drives"},
	} {
		if health, reason := Health(c.status); health != c.health || reason != c.reason {
			t.Errorf("got %s, %q; want %s, %q", health, reason, c.health, c.reason)
		}
	}
}
