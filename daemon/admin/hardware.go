package admin

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/pool"
)

func (s *Service) locate(ctx context.Context, request api.Locate) (api.Done, error) {
	drive, err := s.member(request.Drive)
	if err != nil {
		return api.Done{}, err
	}
	slot, err := s.Monitor.Locate(ctx, drive, !request.Off)
	state := "on"
	if request.Off {
		state = "off"
	}
	return api.Done{Message: fmt.Sprintf("The light of %s, in slot %s, is %s.", drive.Path(), slot, state)}, err
}

// service changes a member, and describes it as it is afterwards.
func (s *Service) service(name string, change func(*pool.Drive) error) (api.Drive, error) {
	drive, err := s.member(name)
	if err == nil {
		err = change(drive)
	}
	if err != nil {
		return api.Drive{}, explainRefusal(err)
	}
	for _, now := range s.Core.Drives.Status().Drives {
		if now.Drive == drive {
			return s.describeDrive(now), nil
		}
	}
	return api.Drive{}, explainRefusal(pool.ErrNoSuchDrive)
}

func (s *Service) takeOffline(ctx context.Context, change api.DriveChange) (api.Drive, error) {
	return s.service(change.Drive, func(drive *pool.Drive) error { return s.Monitor.Offline(ctx, drive) })
}

func (s *Service) bringOnline(ctx context.Context, change api.DriveChange) (api.Drive, error) {
	return s.service(change.Drive, func(drive *pool.Drive) error { return s.Monitor.Online(ctx, drive) })
}
