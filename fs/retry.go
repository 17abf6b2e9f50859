package fs

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files"
)

// retryTime is how long a thread is given to come back after ESTALE.
const retryTime = 5 * time.Second

// retryTable makes open(2) and stat(2) succeed on a file that is replaced over and over.
//
// A request about a replaced file is answered with ESTALE, after which the kernel
// looks the name up again, but only once. So a thread's next lookup holds the file
// that it finds, and the thread gets that file whatever has happened since.
type retryTable struct {
	count   atomic.Int32 // of threads, so that the usual lookup takes no lock
	mu      sync.Mutex
	threads map[uint32]*retry
}

type retry struct {
	held   files.File
	expiry *time.Timer
}

func (t *retryTable) expect(thread uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.threads == nil {
		t.threads = map[uint32]*retry{}
	}
	if r := t.threads[thread]; r != nil {
		r.expiry.Reset(retryTime)
		return
	}
	t.threads[thread] = &retry{expiry: time.AfterFunc(retryTime, func() { closeHeld(t.end(thread)) })}
	t.count.Add(1)
}

// note passes on the outcome of a request by which the kernel follows or uses a path.
func (t *retryTable) note(thread uint32, err error) error {
	if errors.Is(err, fault.Stale) {
		t.expect(thread)
	}
	return err
}

func (t *retryTable) expects(thread uint32) bool {
	if t.count.Load() == 0 {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.threads[thread] != nil
}

// hold returns the handle that is no longer needed.
func (t *retryTable) hold(thread uint32, handle files.File) files.File {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.threads[thread]; r != nil {
		r.held, handle = handle, r.held
	}
	return handle
}

// end returns the handle that was held for a thread, or nil.
func (t *retryTable) end(thread uint32) files.File {
	if t.count.Load() == 0 {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.threads[thread]
	if r == nil {
		return nil
	}
	r.expiry.Stop()
	delete(t.threads, thread)
	t.count.Add(-1)
	return r.held
}

func (t *retryTable) endAll() {
	t.mu.Lock()
	threads := slices.Collect(maps.Keys(t.threads))
	t.mu.Unlock()
	for _, thread := range threads {
		closeHeld(t.end(thread))
	}
}

func closeHeld(held files.File) {
	if held != nil {
		_ = held.Close() // only a writer's Close can fail
	}
}

func (f *fileSystem) lookup(thread uint32, dir files.Inode, name string) (files.Attr, error) {
	for {
		attr, err := f.session.Lookup(dir, name)
		if err != nil || attr.Mode&syscall.S_IFMT != syscall.S_IFREG || !f.retries.expects(thread) {
			return attr, err
		}
		handle, err := f.session.Open(attr.Inode, files.OpenOptions{})
		if !errors.Is(err, fault.Stale) {
			closeHeld(f.retries.hold(thread, handle))
			return attr, nil // any other error comes again when the file is opened
		}
		f.session.Forget(attr.Inode, 1)
	}
}

func (f *fileSystem) open(inode files.Inode, options files.OpenOptions) (files.File, error) {
	options.Held = f.retries.end(options.PID)
	defer closeHeld(options.Held)
	handle, err := f.session.Open(inode, options)
	return handle, f.retries.note(options.PID, err)
}
