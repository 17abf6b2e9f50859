package durability

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/test/harness"
)

func TestAFillingStateDirectoryEndsNoDaemonWhateverItsMemory(t *testing.T) {
	t.Parallel()
	d := harness.New(t, harness.Options{Pool: `memory = "12GiB"`, DriveMiB: 1024})
	harness.Must(t, os.MkdirAll(d.StateDir, 0o700))
	harness.Must(t, unix.Mount("tmpfs", d.StateDir, "tmpfs", 0, "size=270m,mode=700"))
	d.Run("init")
	d.Start()
	bucket, body := harness.NewBucket(t, d.Client(), "bucket"), harness.Noise(1, 4000)
	count := 0
	var err error
	for ; err == nil; count++ {
		err = bucket.Put(strconv.Itoa(count), body)
	}
	harness.Contains(t, err.Error(), "the state directory is full")
	harness.Contains(t, d.Try("status").Stdout, "the state directory is full")
	harness.Must(t, bucket.Delete("0"))
	d.Restart()
	harness.Must(t, unix.Mount("", d.StateDir, "", unix.MS_REMOUNT, "size=400m"))
	harness.Eventually(t, "writes to be taken", func() bool { return bucket.Put("again", body) == nil })
	if keys, err := bucket.Keys(); err != nil || len(keys) != count-1 {
		t.Errorf("%d keys of %d: %v", len(keys), count-1, err)
	}
}

func TestAReadOnlyStateDirectoryRefusesWritesAndLetsTheDaemonStop(t *testing.T) {
	t.Parallel()
	d, load := loaded(t, harness.Options{})
	bucket, index := harness.NewBucket(t, d.Client(), "bucket"), filepath.Join(d.StateDir, "index")
	freeze := func() {
		harness.Run(t, "chattr", "+i", index)
		harness.Eventually(t, "writes to be refused", func() bool { return bucket.Put(rand.Text(), nil) != nil })
	}
	thaw := func() { harness.Run(t, "chattr", "-i", index) }
	t.Cleanup(thaw)

	freeze()
	harness.Contains(t, d.Try("status").Stdout, "the state directory can't be written")
	load.Verify()
	thaw()
	harness.Eventually(t, "writes to be taken", func() bool { return bucket.Put("key", nil) == nil })
	load.Run(20)

	freeze()
	d.Signal(syscall.SIGTERM)
	d.Wait()
	d.Try("serve").Expect(t, 1, "the state directory can't be written")
	thaw()
	d.Start()
	load.Verify()
}
