package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

func (d *daemon) lockStateDirectory(context.Context) error {
	folder, err := lock(d.Config)
	if err != nil {
		return err
	}
	d.onStop(folder.Close)
	d.onStatus(func(status *api.Status) error {
		var space unix.Statfs_t
		if err := unix.Fstatfs(int(folder.Fd()), &space); err != nil {
			return fmt.Errorf("the state directory: %w", err)
		}
		status.StateDir, status.StateDirFreeBytes = folder.Name(), int64(space.Bavail)*space.Bsize
		return nil
	})
	return nil
}

// lock creates the state directory and keeps other processes out of it until the file is closed.
// The lock is on the folder itself, so it needs no free space and can't be left stale.
func lock(c *config.Config) (*os.File, error) {
	if err := os.MkdirAll(string(c.StateDir), 0o700); err != nil {
		return nil, fmt.Errorf("create the state directory: %w", err)
	}
	folder, err := os.Open(string(c.StateDir))
	if err != nil {
		return nil, fmt.Errorf("open the state directory: %w", err)
	}
	err = unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return folder, nil
	}
	_ = folder.Close() // nothing was written
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, fmt.Errorf("another basalt is using the state directory %s; stop it first", c.StateDir)
	}
	return nil, fmt.Errorf("lock the state directory %s: %w", c.StateDir, err)
}

// keepOwner returns a function that gives the files which root has made in another user's index
// to that user, whose daemon couldn't start otherwise.
func keepOwner(index string) (restore func() error) {
	var owner unix.Stat_t
	if os.Geteuid() != 0 || unix.Lstat(index, &owner) != nil || owner.Uid == 0 {
		return func() error { return nil }
	}
	return func() error {
		// The folder is that user's to change, so no link is followed, and no file with a second name is given away.
		folder, err := os.OpenFile(index, os.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
		if err != nil {
			return err
		}
		defer folder.Close()
		names, err := folder.Readdirnames(0)
		for _, name := range append(names, ".") {
			if failure := giveTo(&owner, folder, name); failure != nil {
				err = errors.Join(err, &fs.PathError{Op: "chown", Path: index + "/" + name, Err: failure})
			}
		}
		return err
	}
}

func giveTo(owner *unix.Stat_t, folder *os.File, name string) error {
	fd, err := unix.Openat(int(folder.Fd()), name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var file unix.Stat_t
	if err := unix.Fstat(fd, &file); err != nil || file.Uid != 0 || file.Nlink > 1 && name != "." {
		return err
	}
	return unix.Fchownat(fd, "", int(owner.Uid), int(owner.Gid), unix.AT_EMPTY_PATH)
}
