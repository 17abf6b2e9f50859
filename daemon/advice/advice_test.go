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
		{"Deliveries to urn:x fail", func() { s.Endpoints = []api.Endpoint{{URN: "urn:x", Backlog: 1, LastError: "refused"}} }},
		{"/mnt is not mounted", func() { s.Mounts = []api.Mount{{Path: "/mnt"}} }},
		{"audit log", func() { s.Audit = &api.Audit{Failing: true} }},
		{"file system of /state", func() { s.StateDirFreeBytes = 1 << 20 }},
		{"90% full", func() { s.UsedBytes, s.FreeBytes = 90, 10 }},
		{"cooling", func() { s.Machine.Temperature.Level = "warning" }},
		{"Restore the power", func() { s.Machine.Power.Level = "warning" }},
		{"Look into this: broken", func() { s.Problems = []string{"broken"} }},
		{"`basalt drive replace 01234567 NEW-DRIVE` while", add(api.Drive{Up: true, Hardware: &api.Hardware{Health: "failing"}})},
		{"`basalt drive replace 01234567 /dev/spare` while", func() { s.Spares = []string{"/dev/spare"} }},
		{"/dev/a is being rebuilt", add(api.Drive{Path: "/dev/a", State: "faulted", Leaving: true})},
		{"`basalt drive online 01234567`", add(api.Drive{State: api.StateOffline})},
		{"`basalt drive remove 01234567`", add(api.Drive{State: api.StateVacated})},
		{"/dev/b is missing. Reconnect", add(api.Drive{Path: "/dev/b", State: "missing"})},
		{"rebuild is held up", func() { s.Jobs = []api.Job{{Kind: "rebuild", Error: "no room"}} }},
		{"beyond repair", func() { s.LastScrub = &api.Scrub{Lost: 1} }},
		{"starting with /dev/b", func() { s.Health = api.HealthReadOnly }},
	} {
		step.trouble()
		if next, attention := Next(s); !strings.Contains(next, step.want) || !attention {
			t.Errorf("got %q, and wanted %q in it", next, step.want)
		}
	}
}
