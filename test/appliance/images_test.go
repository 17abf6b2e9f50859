package appliance

import (
	"os"
	"strings"
	"testing"

	"github.com/basaltstore/basalt/test/harness"
)

func TestADeletedImageIsFaultedAndARenamedOneIsNot(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{})
	deleted := func(count int) func() bool {
		return func() bool { return strings.Count(d.Run("drive", "list"), "faulted") >= count }
	}
	harness.Must(t, os.Remove(d.Drives[5]))
	harness.Eventually(t, "the deleted image to be faulted", deleted(1))
	harness.Contains(t, d.Log(), "its image file was deleted")

	// The drives are checked in order, so the renamed one has been seen when the next is faulted.
	harness.Must(t, os.Rename(d.Drives[0], d.Dir+"/renamed"))
	harness.Must(t, os.Remove(d.Drives[4]))
	harness.Eventually(t, "the second deleted image to be faulted", deleted(2))
	if deleted(3)() {
		t.Errorf("a renamed image was faulted:\n%s", d.Run("drive", "list"))
	}
	harness.Must(t, os.Rename(d.Dir+"/renamed", d.Drives[0]))
}
