package grid

import (
	"encoding/json"
	"os"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
	"github.com/basaltstore/basalt/test/harness/gridtest"
)

func TestABlankMachineTakesTheNameAndThePathsOfADeadNode(t *testing.T) {
	t.Parallel()
	g := gridtest.Start(t, gridtest.Options{})
	dead := g.Others(g.Head())[0]
	object := harness.Noise(1, 3<<20)
	harness.Must(t, harness.NewBucket(t, dead.Client(gridtest.Patient), "bucket").Put("key", object))
	dead.Kill()
	for _, path := range append([]string{dead.StateDir}, dead.Drives...) {
		harness.Must(t, os.RemoveAll(path))
	}
	g.Join(dead)

	var status api.Status
	harness.Eventually(t, "the old drives to be missing, and not away", func() bool {
		harness.Must(t, json.Unmarshal([]byte(g.Insist("status", "--json")), &status))
		return len(status.Drives) == 8 && !slices.ContainsFunc(status.Drives, func(d api.Drive) bool { return d.State == api.StateAway })
	})
	harness.Contains(t, status.Next, "basalt drive remove")
	for _, drive := range status.Drives {
		if !drive.Up {
			g.Insist("drive", "remove", drive.ID)
		}
	}
	g.AwaitWhole()

	g.Others(dead)[0].Kill()
	bucket := harness.Bucket{Client: dead.Client(gridtest.Patient), Name: "bucket"}
	if got, err := bucket.Get("key"); err != nil || !slices.Equal(got, object) {
		t.Fatalf("without another node, the object has %d bytes: %v", len(got), err)
	}
}
