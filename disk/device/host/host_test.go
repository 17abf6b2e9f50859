package host_test

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/looptest"
)

const mib = 1 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newQueue(t testing.TB, options host.Options) *host.Queue {
	t.Helper()
	queue, err := host.NewQueue(options)
	must(t, err)
	t.Cleanup(func() { must(t, queue.Close()) })
	return queue
}

func open(t testing.TB, queue device.Queue, path string) device.Device {
	t.Helper()
	drive, err := queue.Open(path)
	must(t, err)
	t.Cleanup(func() { must(t, drive.Close()) })
	return drive
}

func newImage(t testing.TB, queue device.Queue, folder string, size int64) device.Device {
	t.Helper()
	path := filepath.Join(folder, "drive.img")
	must(t, queue.Create(path, size))
	return open(t, queue, path)
}

func inBothModes(t *testing.T, test func(*testing.T, *host.Queue)) {
	for _, mode := range []host.Mode{host.Uring, host.Sync} {
		t.Run(string(mode), func(t *testing.T) { test(t, newQueue(t, host.Options{Mode: mode})) })
	}
}

func allocated(t *testing.T, path string) int64 {
	t.Helper()
	var stat unix.Stat_t
	must(t, unix.Stat(path, &stat))
	return stat.Blocks * 512
}

func TestImagesAreSparsePrivateAndShrinkOnDiscard(t *testing.T) {
	inBothModes(t, func(t *testing.T, queue *host.Queue) {
		drive := newImage(t, queue, t.TempDir(), 1<<30)
		info, err := os.Stat(drive.Path())
		must(t, err)
		if info.Mode().Perm() != 0o600 || allocated(t, drive.Path()) >= mib {
			t.Fatalf("a new image has mode %v and takes %d bytes", info.Mode(), allocated(t, drive.Path()))
		}
		must(t, queue.Do([]device.Request{{Device: drive, Op: device.WriteFlush, Data: buffer.Aligned(4 * mib)}}))
		written := allocated(t, drive.Path())
		must(t, queue.Do([]device.Request{{Device: drive, Op: device.Discard, Length: 4 * mib}}))
		if left := allocated(t, drive.Path()); left >= mib || written < 4*mib {
			t.Errorf("the image took %d bytes when written and %d when discarded", written, left)
		}
	})
}

func TestWhatIsNoDriveIsRefusedWithTheReason(t *testing.T) {
	queue, folder := newQueue(t, host.Options{}), t.TempDir()
	must(t, unix.Mkfifo(filepath.Join(folder, "pipe"), 0o600))
	must(t, os.WriteFile(filepath.Join(folder, "empty"), nil, 0o600))
	for name, reason := range map[string]string{".": "neither a block device", "pipe": "neither a block device", "empty": "less than 4096 bytes"} {
		if _, err := queue.Open(filepath.Join(folder, name)); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: %v, want %q", name, err, reason)
		}
	}
	if err := queue.Create("/dev/no-such-folder/sdz", mib); err == nil || !strings.Contains(err.Error(), "no such drive") {
		t.Errorf("an image under /dev: %v", err)
	}
	if _, err := host.NewQueue(host.Options{Mode: "aio"}); err == nil {
		t.Error("an unknown mode was accepted")
	}
}

func TestBlockDevicesReportTheirSectors(t *testing.T) {
	queue := newQueue(t, host.Options{})
	for _, size := range []uint32{512, 4096} {
		if got := open(t, queue, looptest.New(t, mib, size).Path).SectorSize(); got != int(size) {
			t.Errorf("sectors of %d bytes were reported as %d", size, got)
		}
	}
}

func TestADriveThatLostItsMediumIsGoneNotFull(t *testing.T) {
	inBothModes(t, func(t *testing.T, queue *host.Queue) {
		loop := looptest.New(t, 4*mib, 512)
		drive := open(t, queue, loop.Path)
		loop.Resize(t, 0)
		for _, op := range []device.Op{device.Read, device.Write, device.WriteDurable, device.WriteFlush} {
			err := queue.Do([]device.Request{{Device: drive, Op: op, Data: buffer.Aligned(4096)}})
			if !errors.Is(err, device.ErrGone) || errors.Is(err, device.ErrNoSpace) {
				t.Errorf("%v: %v", op, err)
			}
		}
	})
}

func TestRequestsOutliveTheThreadThatStartedThem(t *testing.T) {
	queue := newQueue(t, host.Options{Mode: host.Uring})
	drive := newImage(t, queue, t.TempDir(), 64*mib)
	data := buffer.Aligned(16 << 10)
	for round := range 20 {
		requests := make([]device.Request, 32)
		for i := range requests {
			requests[i] = device.Request{Device: drive, Op: device.WriteFlush, Data: data, Offset: int64((round*32 + i) * len(data))}
		}
		started := make(chan device.Pending)
		go func() {
			runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
			started <- queue.Start(requests)
		}()
		must(t, (<-started).Wait())
	}
}

func TestEveryCallerIsWokenWhoeverCollectsItsCompletion(t *testing.T) {
	queue := newQueue(t, host.Options{Mode: host.Uring, Timeout: 30 * time.Second})
	drive := open(t, queue, looptest.New(t, mib, 512).Path)
	for round := range 1500 {
		var callers sync.WaitGroup
		for range 1 + round%3 {
			callers.Go(func() {
				if err := queue.Do([]device.Request{{Device: drive, Data: buffer.Aligned(4096)}}); err != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
	}
}

func TestAnObserverReadsADriveInUseAndCannotWrite(t *testing.T) {
	owner, observer := newQueue(t, host.Options{}), newQueue(t, host.Options{Observe: true})
	for _, drive := range []device.Device{newImage(t, owner, t.TempDir(), mib), open(t, owner, looptest.New(t, mib, 512).Path)} {
		request := []device.Request{{Device: open(t, observer, drive.Path()), Op: device.Read, Data: buffer.Aligned(4096)}}
		must(t, observer.Do(request))
		request[0].Op = device.Write
		if observer.Do(request) == nil {
			t.Errorf("it wrote to %s", drive.Path())
		}
	}
}
