package appliance_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

// copiesRule places the objects of one of the load's writers.
const copiesRule = "[[ilm.rule]]\nname = 'copies'\nkey_prefix = 'writer0/'\n[[ilm.rule.placement]]\ncopies = %d"

func TestTheParityIsChangedUnderLoad(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{Extra: fmt.Sprintf(copiesRule, 3)})
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "bucket"))
	load.Start()
	load.Await(40)

	d.Options.Pool, d.Options.Extra = "parity = 3", fmt.Sprintf(copiesRule, 4)
	d.Reload()
	if s := d.Status(); s.Parity != 2 || s.Health != api.HealthOK {
		t.Fatalf("a reload has made the pool %s, at parity %d", s.Health, s.Parity)
	}
	harness.Contains(t, d.Status().Next, "basalt respread --wait")
	harness.Contains(t, d.Run("respread", "--wait"), "The pool has parity 3")
	load.Await(10)
	harness.Must(t, load.Stop())
	harness.Contains(t, d.Run("respread", "--wait"), "Moved 0 chunks")
	if s := d.Status(); s.Health != api.HealthOK || s.UnsafeBytes != 0 || s.Attention {
		t.Fatalf("afterwards it is %s, with %d bytes unsafe: %s", s.Health, s.UnsafeBytes, s.Next)
	}

	d.Kill()
	for _, drive := range d.Drives[:3] {
		harness.Must(t, os.Rename(drive, drive+".out"))
	}
	harness.Must(t, os.RemoveAll(d.StateDir))
	d.Start()
	load.Verify()
	d.Stop()
	for _, drive := range d.Drives[:3] {
		harness.Must(t, os.Rename(drive+".out", drive))
	}
	d.Start()
	d.AwaitHealth(api.HealthOK)

	// The command reloads the file by itself.
	d.Options.Pool = "parity = 1"
	d.WriteConfig()
	before := d.Status().UsedBytes
	harness.Contains(t, d.Run("respread", "--wait"), "The pool has parity 1")
	if used := d.Status().UsedBytes; used >= before {
		t.Fatalf("%d bytes are used at parity 1, and %d were at parity 3", used, before)
	}
	load.Verify()
}
