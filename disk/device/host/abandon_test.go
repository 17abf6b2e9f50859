package host_test

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
)

// heldImage is an image on FUSE whose reads and writes wait until it is released. The
// mount doesn't offer asynchronous direct I/O, so they hold up the thread that starts them.
type heldImage struct {
	fs.Inode
	arrived  chan struct{} // has an element for each request
	released chan struct{}
}

func (h *heldImage) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, mib
	return 0
}

func (h *heldImage) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (h *heldImage) hold() {
	h.arrived <- struct{}{}
	<-h.released
}

func (h *heldImage) Read(_ context.Context, _ fs.FileHandle, into []byte, _ int64) (fuse.ReadResult, syscall.Errno) {
	h.hold()
	return fuse.ReadResultData(into), 0
}

func (h *heldImage) Write(_ context.Context, _ fs.FileHandle, data []byte, _ int64) (uint32, syscall.Errno) {
	h.hold()
	return uint32(len(data)), 0
}

func mountHeldImage(t *testing.T) (image *heldImage, path string, release func()) {
	t.Helper()
	image = &heldImage{arrived: make(chan struct{}, 16), released: make(chan struct{})}
	folder, root := t.TempDir(), new(fs.Inode)
	server, err := fs.Mount(folder, root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true, DisabledCapabilities: fuse.CAP_ASYNC_DIO},
		OnAdd: func(ctx context.Context) {
			root.AddChild("drive.img", root.NewPersistentInode(ctx, image, fs.StableAttr{}), false)
		},
	})
	must(t, err)
	release = sync.OnceFunc(func() { close(image.released) })
	t.Cleanup(func() {
		release()
		must(t, syscall.Unmount(folder, syscall.MNT_DETACH))
		server.Wait()
	})
	return image, filepath.Join(folder, "drive.img"), release
}

func TestADriveThatBlocksItsCallerHoldsUpNoOtherAndCanBeAbandoned(t *testing.T) {
	inBothModes(t, func(t *testing.T, queue *host.Queue) {
		image, path, release := mountHeldImage(t)
		held, sound := open(t, queue, path), newImage(t, queue, t.TempDir(), mib)
		hedged := queue.Start([]device.Request{{Device: held, Op: device.Read, Hedged: true, Data: buffer.Aligned(4096)}})
		<-image.arrived
		write := queue.Start([]device.Request{{Device: held, Op: device.Write, Offset: 4096, Data: buffer.Aligned(4096)}})
		must(t, queue.Do([]device.Request{{Device: sound, Op: device.WriteFlush, Data: buffer.Aligned(4096)}}))
		if a, b := held.TakeTiming(), sound.TakeTiming(); a.Waiting == 0 || a.Count() != 0 || b.Waiting != 0 || b.Ended[device.Flush].Count != 1 {
			t.Errorf("the timings are %+v and %+v", a, b)
		}

		held.AbandonHedged()
		read, ok := errors.AsType[*device.AbandonedError](hedged.Wait())
		if !ok || !read.Hedged || held.Stats().Errors != 0 {
			t.Fatalf("the read's outcome is %v, and the drive has %d errors", read, held.Stats().Errors)
		}
		held.Abandon()
		if err := write.Wait(); !errors.Is(err, device.ErrTimeout) || device.Hedged(err) {
			t.Fatalf("the write's outcome is %v", err)
		}
		must(t, held.Close())
		select {
		case <-read.Ended:
			t.Error("the read's buffer is called free while the drive has it")
		default:
		}
		if _, err := queue.Open(path); !errors.Is(err, device.ErrBusy) {
			t.Errorf("opening it with a write under way: %v", err)
		}
		release()
		<-read.Ended
		awaitRelease(t, queue, path)
	})
}
