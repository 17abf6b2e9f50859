// Package ioctl has the requests to block devices for which x/sys has no wrapper.
package ioctl

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Discard tells a block device that a run of its bytes is no longer needed.
func Discard(fd int, offset, length int64) error {
	extent := [2]int64{offset, length}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.BLKDISCARD, uintptr(unsafe.Pointer(&extent))); errno != 0 {
		return errno
	}
	return nil
}
