package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/ioctl"
)

// depth bounds the requests that one drive has in the kernel, so that a hung
// drive can't take the threads that the others need.
const depth = 64

// closeTimeout is how long Close waits for the kernel, which may ask a sick drive first.
const closeTimeout = 500 * time.Millisecond

// drive is an open block device or image file.
type drive struct {
	queue      *Queue
	path       string
	fd         int
	size       int64
	sectorSize int
	isImage    bool
	mayBlock   bool // a request may wait on the thread that starts it
	spins      bool
	counters   device.Counters
	meter      device.Meter[*transfer] // used under mu
	released   atomic.Bool
	blocking   chan *transfer // the steps that bypass the ring; nil if there is no ring

	mu      sync.Mutex
	active  int // transfers that use fd
	backlog []*transfer
	hung    bool
	closed  bool
}

// Create makes a sparse image that only its owner can read, and makes its name durable.
func (q *Queue) Create(path string, size int64) error {
	if size < device.BlockSize {
		return fmt.Errorf("create %s: %w: less than one block", path, device.ErrInvalid)
	}
	if inDev(path) {
		if _, err := os.Stat(path); err != nil {
			return fmt.Errorf("%s: no such drive, and an image under /dev would live in memory", path)
		}
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(file.Truncate(size&^(device.BlockSize-1)), file.Sync(), file.Close(), syncFolder(filepath.Dir(path)))
	if err != nil {
		return errors.Join(classify(err), os.Remove(path))
	}
	return nil
}

func inDev(path string) bool {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return false
	}
	relative, err := filepath.Rel("/dev", absolute)
	return err == nil && filepath.IsLocal(relative)
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// Open claims a block device or an image file for direct I/O.
func (q *Queue) Open(path string) (device.Device, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	d := &drive{queue: q, path: path, isImage: info.Mode().IsRegular(), size: info.Size(), sectorSize: 512}
	if !d.isImage && info.Mode().Type() != fs.ModeDevice {
		return nil, fmt.Errorf("%s is neither a block device nor an image file", path)
	}
	if err := d.open(); err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	d.learnMedium()
	if q.ring != nil {
		d.blocking = make(chan *transfer, depth)
		go d.runBlockingSteps()
	}
	return d, nil
}

// runBlockingSteps keeps a thread for the system calls that this drive can hold
// up. The kernel completes a ring's request on the thread that submitted it, so
// a shared thread stuck here would make sound drives seem to hang as well.
func (d *drive) runBlockingSteps() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for t := range d.blocking {
		n, err := t.syscall()
		go t.Complete(n, err) // which may submit, and so not on this thread
	}
}

func (d *drive) open() (err error) {
	flags := unix.O_DIRECT | unix.O_CLOEXEC
	switch {
	case d.queue.observe:
		flags |= unix.O_RDONLY
	case d.isImage:
		flags |= unix.O_RDWR
	default:
		flags |= unix.O_RDWR | unix.O_EXCL
	}
	d.fd, err = unix.Open(d.path, flags, 0)
	switch {
	case errors.Is(err, unix.EBUSY):
		return device.ErrBusy
	case errors.Is(err, unix.EINVAL):
		return errors.New("its file system has no direct I/O (O_DIRECT)")
	case err != nil:
		return classify(err)
	}
	if d.isImage {
		err = d.claimImage()
	} else {
		err = d.measureBlockDevice()
	}
	d.size &^= device.BlockSize - 1
	switch {
	case err != nil:
	case d.size == 0:
		err = fmt.Errorf("%w, or has less than %d bytes", device.ErrGone, device.BlockSize)
	case d.sectorSize > device.BlockSize:
		err = fmt.Errorf("its sectors have %d bytes, and the limit is %d", d.sectorSize, device.BlockSize)
	default:
		return nil
	}
	return errors.Join(err, d.release())
}

// claimImage does for a file what O_EXCL does for a block device. Block devices
// get no lock, because udev would then never make their links.
func (d *drive) claimImage() error {
	if d.queue.observe {
		return nil
	}
	err := unix.Flock(d.fd, unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return device.ErrBusy
	}
	var stat unix.Statx_t
	if unix.Statx(d.fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat) == nil && stat.Mask&unix.STATX_DIOALIGN != 0 {
		d.sectorSize = max(d.sectorSize, int(stat.Dio_offset_align))
	}
	return err
}

func (d *drive) measureBlockDevice() error {
	readOnly, err := unix.IoctlGetUint32(d.fd, unix.BLKROGET)
	if err != nil {
		return err
	}
	if readOnly != 0 && !d.queue.observe {
		return errors.New("it is write-protected")
	}
	sectorSize, err := unix.IoctlGetUint32(d.fd, unix.BLKSSZGET)
	if err != nil {
		return err
	}
	d.sectorSize = int(sectorSize)
	d.size, err = unix.Seek(d.fd, 0, unix.SEEK_END)
	return err
}

func (d *drive) Path() string        { return d.path }
func (d *drive) Size() int64         { return d.size }
func (d *drive) SectorSize() int     { return d.sectorSize }
func (d *drive) Claimed() bool       { return !d.released.Load() }
func (d *drive) Stats() device.Stats { return d.counters.Stats() }

func (d *drive) Close() error {
	d.mu.Lock()
	idle := !d.closed && d.active == 0
	d.closed = true
	d.mu.Unlock()
	d.failBacklog()
	if !idle {
		return nil
	}
	released := make(chan error, 1)
	go func() { released <- d.release() }()
	select {
	case err := <-released:
		return err
	case <-time.After(closeTimeout):
		return nil
	}
}

// release unlocks before it closes: a child process that is between fork and
// exec shares the descriptor, and would keep the lock.
func (d *drive) release() error {
	defer d.released.Store(true)
	if d.blocking != nil {
		close(d.blocking)
	}
	if d.isImage {
		_ = unix.Flock(d.fd, unix.LOCK_UN) // closing is the fallback
	}
	return unix.Close(d.fd)
}

// admit reports whether t may go to the kernel now. If not, and there is no
// error, the drive keeps it until another transfer ends.
func (d *drive) admit(t *transfer) (now bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.closed || d.hung:
		return false, d.refusal()
	case d.active == depth:
		d.backlog = append(d.backlog, t)
		return false, nil
	}
	d.active++
	d.meter.Begin(&t.stopwatch)
	return true, nil
}

// leave ends an admitted transfer, and returns the one that takes its place, if any.
func (d *drive) leave(t *transfer) (next *transfer) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.meter.End(&t.stopwatch, t.op)
	if len(d.backlog) > 0 && !d.closed && !d.hung {
		next, d.backlog[0] = d.backlog[0], nil
		d.backlog = d.backlog[1:]
		d.meter.Begin(&next.stopwatch)
		return next
	}
	d.active--
	if d.closed && d.active == 0 {
		go d.release() //nolint:errcheck // Close has returned, so there is no one to tell; closing a sick drive can block
	}
	return nil
}

// refusal is the failure of a request that a closed or hung drive doesn't take. The caller holds mu.
func (d *drive) refusal() error {
	if d.hung {
		return device.ErrHung
	}
	return device.ErrGone
}

func (d *drive) markHung() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hung = true
}

func (d *drive) isHung() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.hung
}

func (d *drive) failBacklog() {
	d.mu.Lock()
	backlog, refusal := d.backlog, d.refusal()
	d.backlog = nil
	d.mu.Unlock()
	for _, t := range backlog {
		t.report(refusal)
	}
}

func (d *drive) discard(offset, length int64) (err error) {
	if d.isImage {
		err = unix.Fallocate(d.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	} else {
		err = ioctl.Discard(d.fd, offset, length)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// classify adds the meaning that callers test for to an error of the kernel's.
func classify(err error) error {
	switch {
	case errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT):
		return fmt.Errorf("%w: %w", device.ErrNoSpace, err)
	case errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO) || errors.Is(err, unix.ENOMEDIUM):
		return fmt.Errorf("%w: %w", device.ErrGone, err)
	}
	return err
}

// explain classifies a failed transfer. A block device that has shrunk or lost
// its medium answers a write with ENOSPC, which must not pass for a full host.
func (d *drive) explain(err error) error {
	if size, seekErr := unix.Seek(d.fd, 0, unix.SEEK_END); seekErr == nil && size < d.size {
		return fmt.Errorf("%w: it has shrunk to %d bytes", device.ErrGone, size)
	}
	return classify(err)
}
