package appliance

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestTheDaemonStartsAgainWithWhatWasLastApplied(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	harness.Must(t, harness.NewBucket(t, d.Client(), "bucket").Put("key", []byte("key")))
	d.Restart()
	d.Options.Extra = "[[tenant.key]]\naccess_key = 'LATERKEY'\nsecret_key = 'a-later-secret'"
	d.Reload()
	harness.Must(t, os.WriteFile(d.Config, []byte("# an edit is under way\n"), 0o600))

	tables, err := filepath.Glob(d.StateDir + "/index/*.sst")
	harness.Must(t, err)
	for _, table := range tables {
		file, err := os.OpenFile(table, os.O_WRONLY, 0)
		harness.Must(t, err)
		_, err = file.Write(harness.Noise(1, 32))
		harness.Must(t, err)
		harness.Must(t, file.Close())
	}
	d.Try("scrub")
	harness.Eventually(t, "a second start", func() bool {
		_, since, _ := strings.Cut(d.Log(), "opening the pool again")
		return strings.Contains(since, "msg=serving")
	})
	mustHold(t, harness.Bucket{Client: d.ClientFor("LATERKEY", "a-later-secret"), Name: "bucket"}, "key")
	d.WriteConfig()
}

func TestACheckByRootLeavesAnotherUsersPoolToThatUser(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	d.Run("init")
	harness.Run(t, "chown", "-R", "nobody:", d.Dir)
	d.Run("check")
	if taken := harness.Run(t, "find", d.Dir, "!", "-user", "nobody"); taken != "" {
		t.Errorf("root kept\n%s", taken)
	}
}
