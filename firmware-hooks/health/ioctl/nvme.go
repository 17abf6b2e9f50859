// Package ioctl sends the one NVMe command that the daemon needs.
package ioctl

import (
	"fmt"
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// LogSize is the length of the SMART / Health Information log page.
const LogSize = 512

// adminCommand is struct nvme_passthru_cmd of linux/nvme_ioctl.h.
type adminCommand struct {
	opcode    uint8
	_         [3]byte
	namespace uint32
	_         [16]byte
	address   uint64
	_         uint32
	length    uint32
	dword10   uint32
	_         [5]uint32
	_         uint32
	_         uint32
}

const (
	// adminRequest is NVME_IOCTL_ADMIN_CMD: _IOWR('N', 0x41, struct nvme_passthru_cmd).
	adminRequest = 3<<30 | unsafe.Sizeof(adminCommand{})<<16 | 'N'<<8 | 0x41

	getLogPage    = 0x02
	healthLog     = 0x02
	allNamespaces = 0xffffffff
)

// NVMeHealthLog reads the health log of the controller behind a block device.
func NVMeHealthLog(device string) ([LogSize]byte, error) {
	page := new([LogSize]byte)
	file, err := os.Open(device)
	if err != nil {
		return *page, err
	}
	defer file.Close()
	var pinner runtime.Pinner
	pinner.Pin(page)
	defer pinner.Unpin()
	// The kernel's own timeout is kept: when one expires, it resets the controller.
	command := adminCommand{
		opcode: getLogPage, namespace: allNamespaces, dword10: (LogSize/4-1)<<16 | healthLog,
		address: uint64(uintptr(unsafe.Pointer(page))), length: LogSize,
	}
	status, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), adminRequest, uintptr(unsafe.Pointer(&command)))
	if errno != 0 {
		return *page, errno
	} else if status != 0 {
		return *page, fmt.Errorf("the drive answered with status %#x", status)
	}
	return *page, nil
}
