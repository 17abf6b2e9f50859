package fs

import (
	"log/slog"
	"maps"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/time/rate"

	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/files/substitute"
)

// fileSystem answers the kernel's requests for one mount.
//
// Only the waits for a lock and for a cloud pool honour an interrupt. Any handled
// signal sends one, and programs don't expect EINTR from a file system.
type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS, after which the kernel stops asking

	session  files.Mount
	cache    kernelCache
	handles  handleTable[files.File]
	listings handleTable[files.Directory]
	retries  retryTable
	stopping chan struct{} // closed when the daemon begins to unmount
	ended    chan struct{} // closed when no more requests come
	log      *slog.Logger
	refusals *rate.Limiter // of the lines that explain a refusal
}

func newFileSystem(log *slog.Logger) *fileSystem {
	return &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), cache: kernelCache{invalidations: make(chan invalidation)},
		stopping: make(chan struct{}), ended: make(chan struct{}), log: log,
		refusals: rate.NewLimiter(rate.Every(refusalInterval), refusalBurst),
	}
}

func (f *fileSystem) String() string { return "basalt" }

// StatFs reports the space that files can use, which is after parity.
func (f *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	size, room, err := f.session.Space()
	total, free := uint64(size), uint64(room)
	*out = fuse.StatfsOut{
		Bsize: blockBytes, Frsize: blockBytes, NameLen: substitute.MaxName,
		Blocks: total / blockBytes, Bfree: free / blockBytes, Bavail: free / blockBytes,
		// There is no table of inodes to run out of: a file needs only space.
		Files: total / sectorBytes, Ffree: free / sectorBytes,
	}
	return f.status(err)
}

func logPanic(log *slog.Logger, cause any) {
	log.Error("a request to the mount panicked", "cause", cause, "stack", string(debug.Stack()))
}

// handleTable numbers the things that the kernel has open.
type handleTable[T any] struct {
	mu   sync.RWMutex
	last uint64
	open map[uint64]T
}

func (t *handleTable[T]) add(item T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]T{}
	}
	t.last++
	t.open[t.last] = item
	return t.last
}

func (t *handleTable[T]) get(number uint64) T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.open[number]
}

func (t *handleTable[T]) remove(number uint64) T {
	t.mu.Lock()
	defer t.mu.Unlock()
	item := t.open[number]
	delete(t.open, number)
	return item
}

func (t *handleTable[T]) all() []T {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return slices.Collect(maps.Values(t.open))
}
