package monitor

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/disk/pool"
)

// imageFiles holds a descriptor of each member that is an image file and is up. Only a descriptor
// tells a file that was deleted from one that was renamed, which is still a good drive.
type imageFiles map[*pool.Drive]*os.File

func (images imageFiles) close() {
	for _, file := range images {
		_ = file.Close() // nothing is written through it
	}
}

// faultDeleted faults the members whose image files have been deleted. No request would ever fail on
// such a file, but all that it holds is gone when the daemon stops. It takes over the descriptors of the
// last call, and returns those for the next.
func (m *Monitor) faultDeleted(last imageFiles) imageFiles {
	defer last.close()
	next := imageFiles{}
	for _, drive := range m.Pool.Drives() {
		known := m.member(drive)
		if !drive.Up() || !known.up || known.node == nil || !known.node.Mode().IsRegular() {
			continue
		}
		file, deleted := followImage(last[drive], drive.Path(), known.node)
		if deleted {
			m.Pool.Fault(drive.ID(), errors.New("its image file was deleted"))
		}
		if file != nil {
			if file == last[drive] {
				delete(last, drive)
			}
			next[drive] = file
		}
	}
	return next
}

// followImage returns a descriptor of the file that node describes, or nil. That is held, if it will do.
func followImage(held *os.File, path string, node os.FileInfo) (file *os.File, deleted bool) {
	if held != nil {
		if info, err := held.Stat(); err == nil && os.SameFile(info, node) {
			return held, !linked(info) && linked(node) // some file systems on FUSE never count links
		}
	}
	file, err := os.OpenFile(path, unix.O_PATH, 0)
	return file, errors.Is(err, fs.ErrNotExist)
}

func linked(info os.FileInfo) bool {
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Nlink > 0
}
