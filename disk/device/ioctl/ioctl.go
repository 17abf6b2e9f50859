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

// DeletePartition makes the kernel forget a partition of a block device. The table on the device is not changed.
func DeletePartition(fd, number int) error {
	partition := unix.BlkpgPartition{Pno: int32(number)}
	request := unix.BlkpgIoctlArg{Op: unix.BLKPG_DEL_PARTITION, Datalen: int32(unsafe.Sizeof(partition)), Data: (*byte)(unsafe.Pointer(&partition))}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.BLKPG, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}
