// Package mountpoint deals with the operating system's side of a mount: making
// and removing it, with or without privileges, and clearing one whose daemon
// has died.
package mountpoint

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	name       = "basalt"
	systemType = "fuse." + name
	device     = "/dev/fuse"
)

// Point is a mount that this process made.
type Point struct {
	entry entry
	guard *guard
}

// Options qualify a mount. The kernel always checks modes.
type Options struct {
	ReadOnly, AllowOther bool
	MaxRead              int
}

func (o Options) list(more ...string) string {
	all := append(more, "default_permissions", fmt.Sprint("max_read=", o.MaxRead))
	if o.ReadOnly {
		all = append(all, "ro")
	}
	if o.AllowOther {
		all = append(all, "allow_other")
	}
	return strings.Join(all, ",")
}

// Attach mounts at path: by itself if it may, and otherwise through fusermount3.
// It returns the descriptor on which the requests come, which is the caller's.
func Attach(path string, options Options) (*Point, int, error) {
	path, err := resolve(path)
	if err != nil {
		return nil, 0, err
	}
	if _, mounted := find(path); mounted {
		return nil, 0, errors.New("a running Basalt has a mount there already")
	}
	fd, err := mountDirectly(path, options)
	if errors.Is(err, unix.EPERM) {
		fd, err = mountByHelper(path, options)
	}
	if err != nil {
		return nil, 0, err
	}
	found, _ := find(path)
	found.path = path
	return &Point{entry: found}, fd, nil
}

// mountDirectly fails with EPERM if only the helper can mount.
func mountDirectly(path string, options Options) (int, error) {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, explainDevice(err)
	}
	data := options.list(fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d", fd, unix.S_IFDIR, os.Geteuid(), os.Getegid()))
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if options.ReadOnly {
		flags |= unix.MS_RDONLY
	}
	if err := unix.Mount(name, path, systemType, flags, data); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// explainDevice says why the device can't be opened. It doesn't wrap cause, because EPERM would send
// Attach to the helper, which opens the device with the same rights.
func explainDevice(cause error) error {
	var node unix.Stat_t
	switch {
	case errors.Is(cause, unix.EACCES) && unix.Stat(device, &node) == nil && node.Mode&0o006 != 0o006:
		return fmt.Errorf("this user may not open %s, whose mode is %04o: give it the usual mode with `sudo chmod 666 %[1]s`, or run the daemon as root",
			device, node.Mode&0o777)
	case errors.Is(cause, unix.EACCES), errors.Is(cause, unix.EPERM):
		return fmt.Errorf("a container, the service's unit or a security module forbids opening %s; a container needs `--device %[1]s`", device)
	case errors.Is(cause, unix.ENOENT), errors.Is(cause, unix.ENODEV), errors.Is(cause, unix.ENXIO):
		return fmt.Errorf("there is no working %s: run `sudo modprobe fuse`, or give the container `--device %[1]s`", device)
	}
	return fmt.Errorf("open %s: %s", device, cause.Error())
}

// Path returns the absolute path of the mount, with no symbolic link in it.
func (p *Point) Path() string { return p.entry.path }

// SetReadAhead raises the kernel's read-ahead, which only root can.
func (p *Point) SetReadAhead(bytes int) error {
	file := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", p.entry.major, p.entry.minor)
	return os.WriteFile(file, []byte(strconv.Itoa(bytes>>10)), 0)
}

// Detach takes the mount out of the tree at once. Those who have files open in
// it are served for as long as its descriptor is.
func (p *Point) Detach() error {
	if found, mounted := find(p.entry.path); !mounted || found != p.entry {
		return nil
	}
	return detach(p.entry.path)
}

// Close ends the guard, if there is one.
func (p *Point) Close() error {
	if p.guard == nil {
		return nil
	}
	return p.guard.trigger()
}

func detach(path string) error {
	err := unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if !errors.Is(err, unix.EPERM) {
		return os.NewSyscallError("umount", err)
	}
	if output, err := exec.Command(helper, "-u", "-z", "--", path).CombinedOutput(); err != nil {
		return fmt.Errorf("%s -u: %w: %s", helper, err, strings.TrimSpace(string(output)))
	}
	return nil
}

// ClearDead removes Basalt's mounts at path whose daemon is gone. It leaves
// live mounts and other file systems alone.
func ClearDead(path string) error {
	path, err := resolve(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for err == nil {
		if _, mounted := find(path); !mounted {
			return nil
		}
		// Unlike stat, statfs is never answered from the kernel's cache.
		if err := unix.Statfs(path, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return nil
		}
		err = detach(path)
	}
	return err
}
