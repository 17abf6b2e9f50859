package pool

import (
	"strings"
	"testing"
)

func TestTheLongestLabelEndsBeforeTheProbeAndDecodes(t *testing.T) {
	name := strings.Repeat("n", maxName)
	for _, count := range []int{maxDrivesOfFormat1, maxDrivesOfFormat1 + 50, MaxDrives} {
		l := &label{version: FormatVersion, grid: UUID{1}, crowded: name, manifest: make([]byte, MaxManifest)}
		for range count {
			l.members = append(l.members, member{class: strings.Repeat("c", maxClass), path: strings.Repeat("p", 2*maxPath), node: name, site: name})
		}
		if size := len(l.encode()); size > probeOffset {
			t.Errorf("with %d members it has %d bytes", count, size)
		}
		got, err := decodeRoot(l.encodeRoot())
		if err != nil || len(got.members) != count || count == maxDrivesOfFormat1 && len(got.members[0].path) != maxPath {
			t.Errorf("with %d members: %v", count, err)
		}
	}
}
