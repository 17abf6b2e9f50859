package durability

import (
	"testing"
	"time"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device/fusetest"
	"github.com/basaltstore/basalt/test/harness"
)

// onFUSE starts a daemon whose drives are images on FUSE, and puts some objects there.
func onFUSE(t *testing.T, mode string) (*harness.Daemon, *harness.Load, []*fusetest.Image) {
	t.Helper()
	images := make([]*fusetest.Image, 6)
	for i := range images {
		images[i] = fusetest.New(t, 256<<20)
	}
	d := harness.New(t, harness.Options{Pool: "io = \"" + mode + "\""})
	for i, image := range images {
		d.Drives[i] = image.Path
		t.Cleanup(image.Resume) // before the daemon is stopped
	}
	d.WriteConfig()
	d.Run("init")
	d.Start()
	load := harness.NewLoad(t, harness.NewBucket(t, d.Client(), "bucket"))
	load.Run(20)
	return d, load, images
}

func TestClientsGoOnWhileADriveHangsAndAnotherIsSlow(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"uring", "sync"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			d, load, images := onFUSE(t, mode)
			hung, slow := images[0], images[1]
			hung.Hang()
			load.Run(40)
			load.Verify()
			if drive := d.Drive(hung.Path); drive.State != "faulted" {
				t.Fatalf("the hung drive is %+v", drive)
			}
			harness.Contains(t, d.Log(), "while its peers took")

			slow.SetDelay(200 * time.Millisecond)
			harness.Eventually(t, "the drive is called slow", func() bool {
				load.Run(1)
				return d.Drive(slow.Path).Slow != nil
			})
			slow.SetDelay(0)
			hung.Resume()
			d.AwaitHealth(api.HealthOK)
			d.Restart()
			load.Verify()
		})
	}
}

func TestStatusAnswersWhileACommitWaitsForTheDrives(t *testing.T) {
	t.Parallel()
	d, _, images := onFUSE(t, "auto")
	bucket := harness.NewBucket(t, d.Client(), "stalled")
	before := d.Status().Objects
	for _, image := range images {
		image.Hang()
	}
	put := make(chan error, 1)
	go func() { put <- bucket.Put("key", []byte("small enough to need only the journal")) }()
	harness.Eventually(t, "status counts the object", func() bool { return d.Status().Objects > before })
	if len(put) > 0 {
		t.Error("the write was answered while the drives hung")
	}
	for _, image := range images {
		image.Resume()
	}
	harness.Must(t, <-put)
}

func TestWritesResumeByThemselvesOnceTheImagesHostHasRoom(t *testing.T) {
	t.Parallel()
	d, load, images := onFUSE(t, "auto")
	bucket := harness.NewBucket(t, d.Client(), "full")
	for _, image := range images {
		image.SetFull(true)
	}
	if err := bucket.Put("key", []byte("small enough to need only the journal")); err == nil {
		t.Fatal("a write was acknowledged")
	}
	d.AwaitHealth(api.HealthReadOnly)
	load.Verify()
	for _, image := range images {
		image.SetFull(false)
	}
	harness.Eventually(t, "a write succeeds", func() bool { return bucket.Put("key", []byte("again")) == nil })
	d.AwaitHealth(api.HealthOK)
	load.Verify()
}
