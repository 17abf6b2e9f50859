// Package looptest gives tests real block devices: loop devices over files of
// their own. It needs root.
package looptest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// Loop is an attached loop device. The kernel detaches it when the test and all
// others have closed it, even if the test is killed.
type Loop struct {
	Path    string // the block device
	Backing string // the file behind it
	node    *os.File
}

// New attaches a loop device to a new sparse file.
func New(t testing.TB, size int64, sectorSize uint32) *Loop {
	t.Helper()
	backing := filepath.Join(t.TempDir(), "backing")
	if err := errors.Join(os.WriteFile(backing, nil, 0o600), os.Truncate(backing, size)); err != nil {
		t.Fatal(err)
	}
	return Attach(t, backing, sectorSize)
}

// Attach attaches a loop device to an existing file.
func Attach(t testing.TB, backing string, sectorSize uint32) *Loop {
	t.Helper()
	node, err := attach(backing, sectorSize)
	for tries := 0; errors.Is(err, unix.EBUSY) && tries < 100; tries++ {
		node, err = attach(backing, sectorSize) // another process took the free device first
	}
	if err != nil {
		t.Fatalf("attach a loop device, which needs root: %v", err)
	}
	t.Cleanup(func() { _ = node.Close() })
	return &Loop{Path: node.Name(), Backing: backing, node: node}
}

func attach(backing string, sectorSize uint32) (*os.File, error) {
	file, err := os.OpenFile(backing, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	node, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(file.Fd()), Size: sectorSize}
	config.Info.Flags = unix.LO_FLAGS_AUTOCLEAR | unix.LO_FLAGS_DIRECT_IO
	if err := unix.IoctlLoopConfigure(int(node.Fd()), &config); err != nil {
		return nil, errors.Join(err, node.Close())
	}
	return node, nil
}

// Resize changes the device's size under whoever has it open. At zero, all its I/O fails.
func (l *Loop) Resize(t testing.TB, size int64) {
	t.Helper()
	if err := errors.Join(os.Truncate(l.Backing, size), unix.IoctlSetInt(int(l.node.Fd()), unix.LOOP_SET_CAPACITY, 0)); err != nil {
		t.Fatal(err)
	}
}
