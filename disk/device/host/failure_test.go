package host_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/looptest"
)

// smallHost mounts a file system of the test's own, to be filled or frozen.
func smallHost(t *testing.T) (folder, blockDevice string) {
	t.Helper()
	loop, folder := looptest.New(t, 16*mib, 512), t.TempDir()
	run(t, "mkfs.ext4", "-q", "-m0", "-b4096", loop.Path)
	must(t, unix.Mount(loop.Path, folder, "ext4", 0, ""))
	t.Cleanup(func() { must(t, unix.Unmount(folder, unix.MNT_DETACH)) })
	return folder, loop.Path
}

func run(t *testing.T, command ...string) {
	t.Helper()
	if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
}

func TestAMountedDriveIsBusy(t *testing.T) {
	_, path := smallHost(t)
	if _, err := newQueue(t, host.Options{}).Open(path); !errors.Is(err, device.ErrBusy) {
		t.Fatal(err)
	}
}

func TestAFullHostIsNotAFailingDrive(t *testing.T) {
	inBothModes(t, func(t *testing.T, queue *host.Queue) {
		folder, _ := smallHost(t)
		drive := newImage(t, queue, folder, 64*mib)
		write := []device.Request{{Device: drive, Op: device.WriteDurable, Data: buffer.Aligned(mib)}}
		for queue.Do(write) == nil {
			write[0].Offset += mib
		}
		if !errors.Is(write[0].Err, device.ErrNoSpace) {
			t.Fatal(write[0].Err)
		}
		must(t, queue.Do([]device.Request{{Device: drive, Op: device.Discard, Length: 4 * mib}}))
		must(t, queue.Do([]device.Request{{Device: drive, Op: device.Flush}}))
		must(t, queue.Do(write))
	})
}

func TestAHungDriveTimesOutAloneAndStaysClaimedUntilItAnswers(t *testing.T) {
	for _, mode := range []host.Mode{host.Uring, host.Sync} {
		t.Run(string(mode), func(t *testing.T) {
			queue := newQueue(t, host.Options{Mode: mode, Timeout: 4 * time.Second})
			folder, _ := smallHost(t)
			hung, sound := newImage(t, queue, folder, 4*mib), newImage(t, queue, t.TempDir(), 4*mib)
			run(t, "fsfreeze", "--freeze", folder)
			thaw := sync.OnceFunc(func() { run(t, "fsfreeze", "--unfreeze", folder) })
			t.Cleanup(thaw)

			data := buffer.Aligned(4096)
			requests := make([]device.Request, 200)
			for i := range requests {
				requests[i] = device.Request{Device: hung, Op: device.Write, Data: data, Offset: int64(i) * 4096}
			}
			requests[0] = device.Request{Device: hung, Op: device.Discard, Length: 4096}
			requests = append(requests, device.Request{Device: sound, Op: device.WriteFlush, Data: data})
			_ = queue.Do(requests)
			for _, r := range requests {
				if (r.Device == hung) != errors.Is(r.Err, device.ErrTimeout) || r.Device == sound && r.Err != nil {
					t.Fatalf("%s: %v", r.Device.Path(), r.Err)
				}
			}
			if err := queue.Do(requests[:1]); !errors.Is(err, device.ErrGone) {
				t.Errorf("a later request: %v", err)
			}
			must(t, hung.Close())
			if _, err := queue.Open(hung.Path()); !errors.Is(err, device.ErrBusy) || !hung.Claimed() {
				t.Errorf("opening it with writes under way: %v", err)
			}
			thaw()
			awaitRelease(t, queue, filepath.Join(folder, "drive.img"))
		})
	}
}

func awaitRelease(t *testing.T, queue device.Queue, path string) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if drive, err := queue.Open(path); err == nil {
			must(t, drive.Close())
			return
		}
	}
	t.Fatal(os.ErrDeadlineExceeded)
}

// The kernel posts a completion on the thread that submitted the request.
func TestAThreadStuckOnAnotherDiskMakesNoDriveSeemHung(t *testing.T) {
	const timeout = time.Second
	queue := newQueue(t, host.Options{Mode: host.Uring, Timeout: timeout})
	folder, _ := smallHost(t)
	drive, err := queue.Open(looptest.New(t, 64*mib, 512).Path)
	must(t, err)
	defer drive.Close()
	run(t, "fsfreeze", "--freeze", folder)
	thaw := sync.OnceFunc(func() { run(t, "fsfreeze", "--unfreeze", folder) })
	t.Cleanup(thaw)

	requests := make([]device.Request, 100) // more than a drive is given at once
	for i := range requests {
		requests[i] = device.Request{Device: drive, Op: device.Read, Data: buffer.Aligned(mib / 2), Offset: int64(i) * mib / 2}
	}
	ended := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		pending := queue.Start(requests)
		ended <- errors.Join(os.Mkdir(filepath.Join(folder, "stuck"), 0o700), pending.Wait())
	}()
	time.Sleep(2 * timeout)
	thaw()
	must(t, <-ended)
}
