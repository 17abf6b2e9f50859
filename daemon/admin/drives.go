package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

func (s *Service) awaitDrives(ctx context.Context) (api.Done, error) {
	if err := s.writable(); err != nil {
		return api.Done{}, err
	}
	return api.Done{Message: "The data has moved."}, s.Core.Drives.WaitIdle(ctx)
}

// writable refuses what would wait for background jobs, which a salvaged pool doesn't run.
func (s *Service) writable() error {
	if s.Salvage {
		return fault.New(fault.ReadOnly, "the pool is being salvaged, and nothing is written to it")
	}
	return nil
}

// member finds a drive by its id, or by any path that leads to it.
func (s *Service) member(name string) (*pool.Drive, error) {
	if name == "" {
		return nil, fault.New(fault.InvalidArgument, "no drive is named")
	}
	drive, err := s.Core.Drives.Find(name)
	if !errors.Is(err, pool.ErrNoSuchDrive) {
		return drive, explainRefusal(err)
	}
	if filepath.IsAbs(name) && !s.Started.UnderMount(name) {
		// The last path of a drive that is down may lead to another member by now.
		for _, up := range []bool{true, false} {
			for _, drive := range s.Core.Drives.Drives() {
				if drive.Up() == up && config.SameFile(drive.Path(), name) {
					return drive, nil
				}
			}
		}
	}
	return nil, explainRefusal(fmt.Errorf("%w; `basalt drive list` shows the members", err))
}

// explainRefusal tells the admin's mistakes from the daemon's failures.
func explainRefusal(err error) error {
	switch {
	case errors.Is(err, pool.ErrNoSuchDrive), errors.Is(err, fs.ErrNotExist):
		return &api.Error{Status: http.StatusNotFound, Message: err.Error()}
	case errors.Is(err, pool.ErrNotEmpty):
		return &api.Error{Status: http.StatusConflict, Message: err.Error() + "; --force erases it"}
	case errors.Is(err, pool.ErrTooFewDrives), errors.Is(err, pool.ErrReadOnly):
		return &api.Error{Status: http.StatusConflict, Message: err.Error()}
	}
	return err
}

// explainUnfit puts a failure to join down to the drive that was offered: one in use, too small or no drive at all.
func explainUnfit(err error) error {
	if err = explainRefusal(err); StatusOf(err) == http.StatusInternalServerError {
		return &api.Error{Status: http.StatusConflict, Message: err.Error()}
	}
	return err
}

// newDrive is a drive that is to join, and what the configuration says of it.
type newDrive struct {
	pool.NewDrive
	intake pool.Intake
	listed bool
}

func (s *Service) newDrive(change api.DriveChange) (newDrive, error) {
	if s.Started.Grid == nil {
		return describeNewDrive(s.Started, s.Config(), change)
	}
	if _, path := device.SplitNode(change.Path); !filepath.IsAbs(path) {
		return newDrive{}, fault.Newf(fault.InvalidArgument, "%q is not an absolute path", path)
	}
	return newDrive{pool.NewDrive{Path: change.Path, Class: change.Class}, pool.Intake{ImageSize: change.ImageBytes, Force: change.Force}, change.Listed}, nil
}

// describeNewDrive looks a drive of this machine up in the configuration c. The mounts are those of started.
func describeNewDrive(started, c *config.Config, change api.DriveChange) (newDrive, error) {
	drive := newDrive{
		NewDrive: pool.NewDrive{Path: filepath.Clean(change.Path), Class: change.Class},
		intake:   pool.Intake{ImageSize: int64(c.Pool.ImageSize), Force: change.Force},
	}
	if !filepath.IsAbs(drive.Path) {
		return drive, fault.Newf(fault.InvalidArgument, "%q is not an absolute path", change.Path)
	}
	if started.UnderMount(drive.Path) {
		return drive, fault.Newf(fault.InvalidArgument, "%s is under the daemon's own mount", drive.Path)
	}
	if drive.Class != "" && drive.Class != config.StandardClass &&
		!slices.ContainsFunc(c.Pool.Classes, func(class config.Class) bool { return class.Name == drive.Class }) {
		return drive, fault.Newf(fault.InvalidArgument, "no [[pool.class]] is named %q; add it and run `basalt reload` first", drive.Class)
	}
	configured, err := c.Drives()
	for _, other := range configured {
		if config.SameFile(other.Path, drive.Path) {
			drive.Path, drive.Class, drive.listed = other.Path, cmp.Or(drive.Class, other.Class), true
		}
	}
	drive.listed = drive.listed || slices.Contains(c.Spares(), drive.Path)
	return drive, err
}

func (n newDrive) reminder() string {
	if n.listed {
		return ""
	}
	return " Add it to the configuration too, so that it is found if its path changes."
}

func (s *Service) addDrive(_ context.Context, change api.DriveChange) (api.Done, error) {
	drive, err := s.newDrive(change)
	if err == nil {
		_, err = s.Core.Drives.Add(drive.NewDrive, drive.intake)
	}
	return api.Done{Message: fmt.Sprintf("%s is in the pool.%s", drive.Path, drive.reminder())}, explainUnfit(err)
}

func (s *Service) replaceDrive(_ context.Context, change api.DriveChange) (api.Done, error) {
	old, err := s.member(change.Drive)
	if err != nil {
		return api.Done{}, err
	}
	drive, err := s.newDrive(change)
	if err == nil {
		_, err = s.Core.Drives.Replace(old.UUID().String(), drive.Path, drive.intake)
	}
	return api.Done{Message: fmt.Sprintf("%s is taking over from %s.%s", drive.Path, old.Path(), drive.reminder())}, explainUnfit(err)
}

func (s *Service) removeDrive(ctx context.Context, change api.DriveChange) (api.Done, error) {
	old, err := s.member(change.Drive)
	if (err != nil || old.Draining()) && s.Monitor.ForgetDrained(ctx, change.Drive) {
		return api.Done{Message: "The pool goes on without " + change.Drive + ". Take it out of the configuration too."}, nil
	}
	if err != nil {
		return api.Done{}, err
	}
	_, err = s.Core.Drives.Remove(old.UUID().String())
	return api.Done{Message: old.Path() + " leaves the pool once its data has moved. Take it out of the configuration then."}, explainRefusal(err)
}
