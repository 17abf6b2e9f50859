package repair

import (
	"context"
	"errors"
	"time"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
)

const (
	// returnInterval is the time between two looks for drives that may come back.
	returnInterval = time.Second
	// A drive stays out for firstAbsence. That doubles with each further try within
	// probation, up to lastAbsence, since a drive that hangs again costs clients seconds.
	firstAbsence = 5 * time.Second
	lastAbsence  = time.Hour
	probation    = 2 * time.Hour
)

// absence is the history of the tries to take one drive back.
type absence struct {
	length  time.Duration
	lastTry time.Time
}

// runReturns takes back the drives that went down for a cause that passes.
func (s *Service) runReturns(ctx context.Context) {
	absences := make(map[*pool.Drive]absence)
	clock := time.NewTicker(returnInterval)
	defer clock.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-clock.C:
		}
		for _, d := range s.pool.Drives() {
			if !d.MayReturn() {
				continue
			}
			a := absences[d]
			if time.Since(a.lastTry) > probation {
				a.length = firstAbsence
			}
			if s.dueBack(d, a) && s.takeBack(ctx, d) {
				absences[d] = absence{min(2*a.length, lastAbsence), time.Now()}
			}
		}
	}
}

// dueBack reports whether it is time to try a drive. One that the pool needs for writing is tried soon, even if it is to leave.
func (s *Service) dueBack(d *pool.Drive, a absence) bool {
	out := min(time.Since(d.DownSince()), time.Since(a.lastTry))
	if s.pool.Writable() != nil {
		return out >= firstAbsence
	}
	return out >= a.length && !d.Draining()
}

// takeBack reports false if the drive still has its old requests, and so can't be tried.
func (s *Service) takeBack(ctx context.Context, d *pool.Drive) (tried bool) {
	s.admin.Lock()
	defer s.admin.Unlock()
	if !d.MayReturn() {
		return false
	}
	err := s.pool.Recall(ctx, d)
	if errors.Is(err, device.ErrBusy) {
		return false
	}
	if err != nil && ctx.Err() == nil {
		s.log.Warn("a drive could not be taken back yet", "drive", d.UUID().String(), "path", d.Path(), "error", err)
	}
	return true
}
