package durability

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/test/harness"
)

func scrub(t *testing.T, d *harness.Daemon) (report api.Scrub) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(d.Run("scrub", "--wait", "--json")), &report))
	return report
}

// lose kills the daemon, deletes drives and the state directory, and starts it again.
func lose(t *testing.T, d *harness.Daemon, drives ...string) {
	t.Helper()
	d.Kill()
	remove(t, append(slices.Clone(drives), d.StateDir)...)
	d.Start()
}

func TestTwoDrivesAndTheStateDirectoryCanGoAtOnce(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{})
	slices.Reverse(d.Drives)
	d.WriteConfig()
	lose(t, d, d.Drives[0], d.Drives[4])
	load.Verify()
	if status := d.Status(); status.Health != api.HealthDegraded || len(status.Drives) != 6 || d.Drive(d.Drives[0]).State != "missing" {
		t.Fatalf("the status is %+v", status)
	}
	load.Run(40)
	d.Restart()
	load.Verify()
}

func TestAfterAReplaceTwoOtherDrivesCanGo(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{})
	lose(t, d, d.Drives[0])
	harness.Contains(t, d.Run("status"), "Next: "+d.Drives[0]+" is missing", "basalt drive replace "+d.Drive(d.Drives[0]).ShortID())
	load.Start()
	d.Run("drive", "replace", d.Drive(d.Drives[0]).ShortID(), "new.img", "--wait")
	d.Run("drive", "replace", "d2.img", "newer.img", "--wait")
	harness.Must(t, load.Stop())
	if status := d.Status(); status.Health != api.HealthOK || len(status.Drives) != 6 || d.Drive(d.Drives[1]).ID != "" {
		t.Fatalf("the status is %+v", status)
	}
	lose(t, d, d.Drives[1], d.Drives[2], d.Drives[3])
	load.Verify()
}

func TestThePoolGrowsAndShrinksUnderLoad(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{})
	before := d.Status()
	load.Start()
	d.Options.DriveMiB = 400
	added := d.NewDrive("large.img")
	d.Run("drive", "add", added, "--wait")
	if status := d.Status(); status.UsedBytes+status.FreeBytes < before.UsedBytes+before.FreeBytes+300<<20 {
		t.Fatalf("the pool grew to %+v", status)
	}
	d.Run("drive", "remove", d.Drives[0], "--wait")
	harness.Must(t, load.Stop())
	d.Try("drive", "add", added).Expect(t, 1, added)
	d.Try("drive", "remove", "nothing.img").Expect(t, 1, "no such drive")
	lose(t, d, d.Drives[:3]...)
	load.Verify()
}

func TestWithoutASpareRedundancyReturnsInTheFreeSpace(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{Drives: 7, Pool: `rebuild_after = "1s"`})
	lose(t, d, d.Drives[0])
	harness.Eventually(t, "the rebuild", func() bool { return d.Drive(d.Drives[0]).State == api.StateVacated })
	if health := d.Status().Health; health != api.HealthDegraded {
		t.Fatalf("with a drive still missing, the pool is %s", health)
	}
	lose(t, d, d.Drives[1], d.Drives[2])
	load.Verify()
}

func TestNoiseOverTwoDrivesIsScrubbedAway(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{DriveMiB: 128})
	scribble(t, d.Drives[1], 0)
	scribble(t, d.Drives[2], 0)
	if report := scrub(t, d); report.Repaired == 0 || report.Lost != 0 {
		t.Fatalf("the scrub found %+v", report)
	}
	if report := scrub(t, d); report.Repaired != 0 || report.Bytes == 0 {
		t.Fatalf("the second scrub found %+v", report)
	}
	load.Verify()
	lose(t, d, d.Drives[0], d.Drives[3])
	load.Verify()
}

func TestNoiseOverTwoStoppedDrivesIsSurvived(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{DriveMiB: 128})
	d.Kill()
	scribble(t, d.Drives[0], 4<<20)
	scribble(t, d.Drives[5], 4<<20)
	remove(t, d.StateDir)
	d.Start()
	load.Verify()
	scrub(t, d)
	lose(t, d, d.Drives[1], d.Drives[2])
	load.Verify()
}

func TestWhatIsBeyondRepairIsNamedAndNeverServed(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{DriveMiB: 128})
	bucket := harness.NewBucket(t, d.Client(), "photos")
	doomed := harness.Noise(1, 3<<20)
	harness.Must(t, bucket.Put("doomed.raw", doomed))
	harness.Must(t, bucket.Put("tiny", []byte("in its record")))
	for _, drive := range d.Drives {
		spoil(t, drive, doomed)
	}
	d.Try("scrub", "--wait").Expect(t, 1, "photos/doomed.raw")
	if _, err := bucket.Get("doomed.raw"); err == nil {
		t.Fatal("an object beyond repair was served")
	}
	if got, err := bucket.Get("tiny"); string(got) != "in its record" {
		t.Fatalf("another object gave %q, %v", got, err)
	}
	harness.Contains(t, d.Run("status"), "beyond repair")
	harness.Must(t, bucket.Delete("doomed.raw"))
	harness.Eventually(t, "a clean scrub", func() bool { return d.Try("scrub", "--wait").Exit == 0 })
}

func TestAStaleDriveIsBroughtUpToDate(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{})
	d.Stop()
	harness.Must(t, os.Rename(d.Drives[0], d.Dir+"/away"))
	d.Start()
	load.Run(100)
	harness.Must(t, os.Rename(d.Dir+"/away", d.Drives[0]))
	d.AwaitHealth(api.HealthOK)
	lose(t, d, d.Drives[1], d.Drives[2])
	load.Verify()
}

func TestWithTooManyDrivesGoneOnlySalvageServes(t *testing.T) {
	t.Parallel()
	d := harness.Start(t, harness.Options{NoCheck: true})
	bucket := harness.NewBucket(t, d.Client(), "left")
	harness.Must(t, bucket.Put("tiny", []byte("in its record")))
	harness.Must(t, bucket.Put("wide", harness.Noise(1, 3<<20)))
	d.Stop()
	remove(t, d.Drives[:3]...)
	d.Try("serve").Expect(t, 1, d.Drives[0], d.Drives[1], d.Drives[2], "--salvage")

	d.Start("--salvage")
	if got, err := bucket.Get("tiny"); string(got) != "in its record" {
		t.Errorf("salvage gave %q, %v", got, err)
	}
	if _, err := bucket.Get("wide"); err == nil {
		t.Error("an object with half of its shards was served")
	}
	if bucket.Put("new", nil) == nil || d.Status().Health != api.HealthReadOnly {
		t.Error("a salvaged pool takes writes")
	}
}

func TestInitRefusesDrivesThatHoldSomething(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{})
	harness.Run(t, "mkfs.ext4", "-q", d.NewDrive("d4.img"))
	before := harness.Run(t, "cksum", d.Drives[3])
	d.Try("init").Expect(t, 1, d.Drives[3], "ext", "--force")
	if _, err := os.Stat(d.Drives[0]); err == nil || harness.Run(t, "cksum", d.Drives[3]) != before {
		t.Fatal("a refused init left its mark")
	}
	d.Try("init", "--force").Expect(t, 0, "ext", "MiB")
	d.Try("init").Expect(t, 1, "the pool")

	d.Start()
	bucket := harness.NewBucket(t, d.Client(), "kept")
	harness.Must(t, bucket.Put("key", harness.Noise(1, 1<<20)))
	d.Try("init", "--force").Expect(t, 1, "another basalt")
	d.Try("check").Expect(t, 1, "another basalt")
	if got, err := bucket.Get("key"); !bytes.Equal(got, harness.Noise(1, 1<<20)) {
		t.Fatal(err)
	}

	// A new pool on the same drives must not take over the old index.
	d.Stop()
	d.Run("init", "--force")
	d.Start()
	if _, err := bucket.Keys(); !strings.Contains(harness.ErrorCode(err), "NoSuchBucket") {
		t.Fatalf("the old bucket gave %v", err)
	}
}

func TestWritesResumeWhenDrivesThatWentTogetherReturn(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{Loop: true})
	resize := func(limit int) {
		for _, drive := range d.Drives[:3] {
			loop, err := os.Open(drive)
			harness.Must(t, err)
			status, err := unix.IoctlLoopGetStatus64(int(loop.Fd()))
			harness.Must(t, err)
			status.Sizelimit = uint64(limit)
			harness.Must(t, errors.Join(unix.IoctlLoopSetStatus64(int(loop.Fd()), status), loop.Close()))
		}
	}
	bucket := harness.NewBucket(t, d.Client(), "after")
	resize(4096)
	if bucket.Put("key", nil) == nil {
		t.Fatal("a write was acknowledged without three drives")
	}
	resize(0)
	harness.Eventually(t, "a write", func() bool {
		for _, drive := range d.Drives[:3] {
			d.Try("drive", "online", drive)
		}
		return bucket.Put("key", nil) == nil
	})
	d.AwaitHealth(api.HealthOK)
	load.Verify()
}
