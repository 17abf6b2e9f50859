package durability

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

// damageIndex overwrites the start of each of the index's tables.
func damageIndex(t *testing.T, d *harness.Daemon) {
	t.Helper()
	tables := strings.Fields(harness.Run(t, "find", filepath.Join(d.StateDir, "index"), "-name", "*.sst"))
	if len(tables) == 0 {
		t.Fatal("the index has no table")
	}
	for _, path := range tables {
		table, err := os.OpenFile(path, os.O_WRONLY, 0)
		harness.Must(t, err)
		_, err = table.WriteAt(harness.Noise(1, 64), 16)
		harness.Must(t, err)
		harness.Must(t, table.Close())
	}
}

func TestADamagedIndexIsRebuiltWhetherTheDaemonRunsOrNot(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{Mount: true})
	d.Stop()
	damageIndex(t, d)
	d.Start()
	load.Verify()

	d.Restart()
	starts := strings.Count(d.Log(), "msg=serving")
	damageIndex(t, d)
	d.Try("scrub")
	harness.Eventually(t, "the daemon to start again by itself", func() bool { return strings.Count(d.Log(), "msg=serving") > starts })
	load.Verify()
	load.Run(20)
	harness.Run(t, "ls", d.Mount+"/load")
}
