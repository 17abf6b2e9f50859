// Package mountpoint deals with the operating system's side of a mount: making
// and removing it, with or without privileges, and clearing one whose daemon
// has died.
package mountpoint

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	name       = "basalt"
	systemType = "fuse." + name
	device     = "/dev/fuse"
	helper     = "fusermount3"
	helperConf = "/etc/fuse.conf"
)

// Point is a mount that this process made.
type Point struct {
	entry entry
	guard *guard
}

// Attach mounts system at path: by itself if it may, and otherwise through
// fusermount3. The caller must start the returned server.
func Attach(path string, system fuse.RawFileSystem, options *fuse.MountOptions) (*Point, *fuse.Server, error) {
	path, err := resolve(path)
	if err != nil {
		return nil, nil, err
	}
	if _, mounted := find(path); mounted {
		return nil, nil, errors.New("a running Basalt has a mount there already")
	}
	options.Name, options.FsName = name, name
	target := path
	fd, err := mountDirectly(path, options)
	switch {
	case err == nil:
		target = fmt.Sprintf("/dev/fd/%d", fd)
	case errors.Is(err, unix.EPERM):
		err = checkHelper(options.AllowOther)
	}
	if err != nil {
		return nil, nil, err
	}
	server, err := fuse.NewServer(system, target, options)
	if err != nil {
		if _, mounted := find(path); mounted {
			return nil, nil, errors.Join(err, detach(path))
		}
		return nil, nil, fmt.Errorf("%s: %s must be set-user-ID root, this user must own the folder, and a container needs the capability SYS_ADMIN",
			strings.TrimSpace(err.Error()), helper)
	}
	found, _ := find(path)
	found.path = path
	return &Point{entry: found}, server, nil
}

// mountDirectly fails with EPERM if only the helper can mount.
func mountDirectly(path string, options *fuse.MountOptions) (int, error) {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.EACCES):
		return 0, fmt.Errorf("this user may not open %s: install the package fuse3, whose udev rule gives it the mode 0666", device)
	case err != nil:
		return 0, fmt.Errorf("%s: %s: install the package fuse3 and run `modprobe fuse`, or give the container `--device %[1]s`", device, err.Error())
	}
	data := append(slices.Clone(options.Options), fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,max_read=%d",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), options.MaxWrite))
	if options.AllowOther {
		data = append(data, "allow_other")
	}
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if slices.Contains(data, "ro") {
		flags |= unix.MS_RDONLY
	}
	if err := unix.Mount(name, path, systemType, flags, strings.Join(data, ",")); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func checkHelper(allowOther bool) error {
	if _, err := exec.LookPath(helper); err != nil {
		return fmt.Errorf("a user without the capability SYS_ADMIN needs %s: install the package fuse3", helper)
	}
	if !allowOther || os.Geteuid() == 0 {
		return nil
	}
	conf, err := os.ReadFile(helperConf)
	if errors.Is(err, os.ErrPermission) {
		return nil // the helper can read it
	}
	for line := range strings.Lines(string(conf)) {
		if setting, _, _ := strings.Cut(line, "#"); strings.TrimSpace(setting) == "user_allow_other" {
			return nil
		}
	}
	return fmt.Errorf("allow_other needs the line user_allow_other in %s", helperConf)
}

// Path returns the absolute path of the mount, with no symbolic link in it.
func (p *Point) Path() string { return p.entry.path }

// SetReadAhead raises the kernel's read-ahead, which only root can.
func (p *Point) SetReadAhead(bytes int) error {
	file := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", p.entry.major, p.entry.minor)
	return os.WriteFile(file, []byte(strconv.Itoa(bytes>>10)), 0)
}

// Detach takes the mount out of the tree at once. Those who have files open in
// it are served until Close.
func (p *Point) Detach() error {
	if found, mounted := find(p.entry.path); !mounted || found != p.entry {
		return nil
	}
	return detach(p.entry.path)
}

// Close cuts off whoever still uses the detached mount, if Guard succeeded.
// Otherwise that happens when the process ends.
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
