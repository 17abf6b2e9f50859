package index

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/fault"
)

// Badger writes through memory maps of sparse files, where a full file system ends the process.
// So all that it may write is counted beforehand.
const (
	// flushBytes is what the memtables can become: one in use, two that wait, and one being flushed.
	flushBytes = (queuedMemtables + 2) * maxMemtableBytes
	// reserveBytes adds the log of one more memtable.
	reserveBytes = flushBytes + maxMemtableBytes
)

// CheckRoom returns an error for which Unwritable holds, unless the index can be written and would
// leave spareBytes free.
func (ix *Index) CheckRoom(spareBytes int64) error {
	return checkDirectory(ix.dir, reserveBytes+ix.compactingBytes.Load()+spareBytes)
}

// Unwritable reports whether err only says that the directory is full or read-only, which may pass.
func Unwritable(err error) bool { return errors.Is(err, fault.Full) || errors.Is(err, fault.ReadOnly) }

func checkDirectory(dir string, neededBytes int64) error {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return &os.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if err := cmp.Or(unix.Access(dir, unix.W_OK), probe(dir)); err != nil {
		return fault.Newf(fault.ReadOnly, "the state directory can't be written: %v", err)
	}
	if free := fs.Bavail * uint64(fs.Bsize); fs.Blocks > 0 && free < uint64(neededBytes) {
		return fault.Newf(fault.Full, "the state directory is full: its file system has %d MiB free, and the index needs %d MiB",
			free>>20, neededBytes>>20)
	}
	return nil
}

// probe finds an ext4 that has turned read-only after an error, which access(2) doesn't show. It writes nothing.
func probe(dir string) error {
	fd, err := unix.Open(filepath.Join(dir, badger.ManifestFilename), unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EROFS) {
		return err
	} else if err == nil {
		_ = unix.Close(fd) // nothing was written
	}
	return nil
}
