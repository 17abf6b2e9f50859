package format_test

import (
	"fmt"
	"net/netip"
	"os"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

// gridSection gives a node a loopback address of its own, which it derives from a port that no other test has.
func gridSection(t *testing.T, node string) string {
	port := netip.MustParseAddrPort(harness.FreeAddress(t)).Port()
	return fmt.Sprintf("node = %q\nlisten = \"127.%d.%d.1:9400\"\nhold = \"1m\"", node, port>>8, port&0xff)
}

func TestAPoolOfVersion1BecomesAGridAndLosesItsFirstNode(t *testing.T) {
	s := newSample(t)
	s.unpack(t, "testdata/pool-1.tar.zst")
	s.Options.Grid, s.Options.NoCheck, s.Options.Mount = gridSection(t, "n1"), true, false
	s.WriteConfig()

	key := s.Dir + "/master.key"
	harness.Must(t, os.Rename(key, key+".away"))
	harness.Contains(t, s.Try("grid", "init").Stderr, "Restore the file from its backup")
	harness.Must(t, os.Rename(key+".away", key))
	harness.Contains(t, s.Run("grid", "init", "--dry-run"), "Nothing was changed")
	s.Run("grid", "init")
	// The identity is stored last, so this is what a crash before that step leaves.
	harness.Must(t, os.Remove(s.StateDir+"/grid/identity.json"))
	harness.Contains(t, s.Run("grid", "init"), "Converted the pool")

	s.Start()
	s.readObjects(t)
	s.readHistory(t)
	load := harness.NewLoad(t, harness.NewBucket(t, s.Client(), "load"))
	load.Run(20)
	if status := s.Status(); status.Health != api.HealthDegraded || status.Grid.CanLoseNode || status.Grid.CanLoseDrives != 2 {
		t.Fatalf("a grid of one node is %s: %+v", status.Health, status.Grid)
	}
	s.Run("check")
}
