package admin

import (
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/drives"
	"github.com/basaltstore/basalt/daemon/api"
)

const (
	maxDamagedNames = 10000
	namingInterval  = 5 * time.Second
)

// Run names what each scrub has found lost, until ctx ends. That walks every object,
// so it is done once for each scrub, and never for a status.
func (s *Service) Run(ctx context.Context) {
	pause.Every(ctx, namingInterval, func(ctx context.Context) {
		if report := s.Core.Drives.LastScrub(); report != nil && !s.isNamed(report) {
			_, _ = s.nameLost(ctx, *report) // it is tried again
		}
	})
}

func (s *Service) isNamed(report *drives.ScrubReport) bool {
	named := s.namedScrub.Load()
	return named != nil && named.Finished.Equal(report.Finished)
}

func (s *Service) nameLost(ctx context.Context, report drives.ScrubReport) (api.Scrub, error) {
	scrub := describeScrub(report)
	names, err := s.Core.NameLost(ctx, report, maxDamagedNames)
	scrub.Damaged = append(scrub.Damaged, names...)
	if err == nil {
		s.namedScrub.Store(&scrub)
	}
	return scrub, err
}

func (s *Service) lastScrub() *api.Scrub {
	switch report := s.Core.Drives.LastScrub(); {
	case report == nil:
		return nil
	case s.isNamed(report):
		return s.namedScrub.Load()
	default:
		return new(describeScrub(*report))
	}
}

func (s *Service) startScrub(context.Context) (api.Done, error) {
	if err := s.writable(); err != nil || !s.Core.Drives.StartScrub() {
		return api.Done{Message: "A scrub is under way already."}, err
	}
	return api.Done{Message: "The scrub has started."}, nil
}

func (s *Service) awaitScrub(ctx context.Context) (api.Scrub, error) {
	if err := s.writable(); err != nil {
		return api.Scrub{}, err
	}
	report, err := s.Core.Drives.Scrub(ctx)
	if err != nil {
		return api.Scrub{}, err
	}
	return s.nameLost(ctx, report)
}

func describeScrub(report drives.ScrubReport) api.Scrub {
	return api.Scrub{
		Finished: report.Finished, Bytes: report.Bytes, Repaired: report.Repaired, Unrepaired: report.Unrepaired,
		Lost: report.Lost, Damaged: []string{}, Problem: report.Problem,
	}
}
