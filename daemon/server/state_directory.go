package server

import (
	"context"
	"errors"
	"fmt"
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
