package host

import (
	"golang.org/x/sys/unix"
)

// learnMedium notes what lies under an open drive.
func (d *drive) learnMedium() {
	var stat unix.Stat_t
	if d.isImage {
		var host unix.Statfs_t
		d.mayBlock = unix.Fstat(d.fd, &stat) != nil || unix.Fstatfs(d.fd, &host) != nil || !queuesDirectIO(int64(host.Type)) //nolint:unconvert // its type varies with the architecture
	} else {
		// The kernel stores a short, and one of zero or one is non-zero in either byte order.
		rotational, err := unix.IoctlGetUint32(d.fd, unix.BLKROTATIONAL)
		d.spins = err == nil && rotational != 0
	}
	q := d.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	q.hosts[stat.Dev] = true
	if len(q.hosts) > 1 {
		q.severalHosts.Store(true)
	}
}

// queuesDirectIO reports whether a kind of file system starts direct I/O without
// waiting for it. FUSE, for one, does so only if its server says that it may.
func queuesDirectIO(magic int64) bool {
	switch magic {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC:
		return true
	}
	return false
}

// needsWorker reports whether the drive's requests must be kept off the thread
// that submits them, where they could hold up those of all drives. Any file
// system may wait for its own metadata, which does no further harm only if all
// drives are images on that one.
func (d *drive) needsWorker() bool {
	return d.mayBlock || d.isImage && d.queue.severalHosts.Load()
}
