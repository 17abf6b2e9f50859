// Package fusetest gives tests an image on FUSE that can be made slow, made to
// hang, or put on a full host. It needs root.
//
// The mount doesn't offer asynchronous direct I/O, so each request holds up the
// thread that starts it.
package fusetest

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// Image is the one file of a mount.
type Image struct {
	Path string

	file     *os.File
	size     int64
	delay    atomic.Int64
	full     atomic.Bool
	requests atomic.Int64

	mu      sync.Mutex
	resumed chan struct{} // nil unless it hangs
}

// New mounts a blank image. When the test ends it is resumed and unmounted.
func New(t testing.TB, size int64) *Image {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	file, err := os.CreateTemp(t.TempDir(), "")
	must(err)
	t.Cleanup(func() { must(file.Close()) })
	must(file.Truncate(size))
	folder, root := t.TempDir(), new(fs.Inode)
	image := &Image{Path: filepath.Join(folder, "drive.img"), file: file, size: size}
	server, err := fs.Mount(folder, root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true, DisabledCapabilities: fuse.CAP_ASYNC_DIO, MaxWrite: 1 << 20, DisableSplice: true},
		OnAdd: func(ctx context.Context) {
			root.AddChild(filepath.Base(image.Path), root.NewPersistentInode(ctx, &node{image: image}, fs.StableAttr{}), false)
		},
	})
	must(err)
	t.Cleanup(func() {
		image.Resume()
		must(syscall.Unmount(folder, syscall.MNT_DETACH))
		server.Wait()
	})
	return image
}

// SetDelay makes each read, write and flush take this much longer.
func (m *Image) SetDelay(delay time.Duration) { m.delay.Store(int64(delay)) }

// SetFull makes writes fail with ENOSPC, as all do on a full host that copies on write.
func (m *Image) SetFull(full bool) { m.full.Store(full) }

// Requests counts the reads, writes and flushes that have arrived.
func (m *Image) Requests() int64 { return m.requests.Load() }

// Hang holds every read, write and flush until Resume.
func (m *Image) Hang() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.resumed == nil {
		m.resumed = make(chan struct{})
	}
}

// Resume ends a hang. The requests that were held are carried out.
func (m *Image) Resume() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.resumed != nil {
		close(m.resumed)
		m.resumed = nil
	}
}

func (m *Image) arrive() {
	m.mu.Lock()
	resumed := m.resumed
	m.mu.Unlock()
	m.requests.Add(1)
	if resumed != nil {
		<-resumed
	}
	time.Sleep(time.Duration(m.delay.Load()))
}

// node is the image as FUSE sees it.
type node struct {
	fs.Inode
	image *Image
}

// Getattr counts no links, like many file systems on FUSE.
func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, uint64(n.image.size)
	return 0
}

func (n *node) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (n *node) Read(_ context.Context, _ fs.FileHandle, into []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	n.image.arrive()
	read, err := n.image.file.ReadAt(into, offset)
	return fuse.ReadResultData(into[:read]), fs.ToErrno(err)
}

func (n *node) Write(_ context.Context, _ fs.FileHandle, data []byte, offset int64) (uint32, syscall.Errno) {
	n.image.arrive()
	if n.image.full.Load() {
		return 0, syscall.ENOSPC
	}
	written, err := n.image.file.WriteAt(data, offset)
	return uint32(written), fs.ToErrno(err)
}

// Fsync flushes nothing, as the image doesn't outlive its test.
func (n *node) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	n.image.arrive()
	return 0
}
