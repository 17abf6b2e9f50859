package monitor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// recheckInterval is how long a spare that was found unfit is left alone. It may have been erased meanwhile.
const recheckInterval = 30 * time.Second

// UnfitSpare is a drive at a spare's path that won't be used, and why.
type UnfitSpare struct{ Path, Reason string }

// spareCheck is the outcome of the last look at a spare.
type spareCheck struct {
	medium medium
	at     time.Time
	unfit  error
}

// Spares returns the spares that are plugged in and not yet members: those that can be counted on, and the others.
func (m *Monitor) Spares() (fit []string, unfit []UnfitSpare) {
	fit = []string{}
	for _, path := range m.unused(m.Policy().Spares) {
		if check, _ := m.lastCheck(path); check.unfit != nil {
			unfit = append(unfit, UnfitSpare{path, check.unfit.Error()})
		} else {
			fit = append(fit, path)
		}
	}
	return fit, unfit
}

// unused returns the paths that lead to a drive that is not a working member, under that name or another.
func (m *Monitor) unused(paths []string) []string {
	return slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		node, err := os.Stat(path)
		return err != nil || !m.plugged(path) || slices.ContainsFunc(m.Pool.Drives(), func(drive *pool.Drive) bool {
			return drive.Up() && (drive.Path() == path || os.SameFile(node, m.member(drive).node))
		})
	})
}

// lastCheck returns what is known about the drive that is at a path at this moment.
func (m *Monitor) lastCheck(path string) (spareCheck, bool) {
	present, _ := m.mediumAt(path)
	m.mu.Lock()
	defer m.mu.Unlock()
	if check, ok := m.spares[path]; ok && check.medium == present {
		return check, true
	}
	return spareCheck{}, false
}

// checkSpares looks at the spares that are new, and at the others now and then,
// so that status names an unfit one before it is needed.
func (m *Monitor) checkSpares(ctx context.Context) {
	paths := m.unused(m.Policy().Spares)
	m.mu.Lock()
	maps.DeleteFunc(m.spares, func(path string, _ spareCheck) bool { return !slices.Contains(paths, path) })
	m.mu.Unlock()
	for _, path := range paths {
		switch check, known := m.lastCheck(path); {
		case ctx.Err() != nil:
		case !known || check.unfit != nil:
			m.vetSpare(ctx, path)
		case time.Since(check.at) >= m.HealthInterval: // reading it again would wake it
			m.judgeSpare(path, func() error { return m.checkHealth(ctx, path) })
		}
	}
}

// vetSpare reports whether a spare is fit, by what it holds and says at this moment.
func (m *Monitor) vetSpare(ctx context.Context, path string) bool {
	if check, _ := m.lastCheck(path); check.unfit != nil && time.Since(check.at) < recheckInterval {
		return false
	}
	return m.judgeSpare(path, func() error { return m.checkFit(ctx, path) })
}

// judgeSpare keeps the outcome of a check, and logs a new reason why a spare is unfit.
func (m *Monitor) judgeSpare(path string, check func() error) (fit bool) {
	present, _ := m.mediumAt(path)
	unfit := check()
	m.mu.Lock()
	before := m.spares[path].unfit
	m.spares[path] = spareCheck{present, time.Now(), unfit}
	m.mu.Unlock()
	if unfit != nil && (before == nil || before.Error() != unfit.Error()) {
		m.Log.Warn("a spare won't be used", "spare", path, "reason", unfit)
	}
	return unfit == nil
}

// checkFit asks more than `drive replace` does. A drive that has left a pool may have left for
// being sick, and nobody is there to vouch for it.
func (m *Monitor) checkFit(ctx context.Context, path string) error {
	switch contents, err := m.Inspect(path); {
	case err != nil:
		return err
	case contents.Released:
		return errors.New("it has been removed from a pool")
	case contents.Holds != "":
		return fmt.Errorf("it holds %s", contents.Holds)
	case !contents.Blank:
		return errors.New("it holds a pool that was never finished")
	}
	return m.checkHealth(ctx, path)
}

func (m *Monitor) checkHealth(ctx context.Context, path string) error {
	if reason, failing := m.predictsFailure(ctx, path); failing {
		return fmt.Errorf("it predicts its failure (%s)", reason)
	}
	return nil
}

// predictsFailure asks a drive that is not a working member.
func (m *Monitor) predictsFailure(ctx context.Context, path string) (reason string, failing bool) {
	if number, ok := sysfs.NumberOf(path); ok {
		if disk, ok := m.Sysfs.Disk(number); ok {
			report, _ := m.Health.Read(ctx, path, disk)
			return report.Reason, report.Verdict == health.Failing
		}
	}
	return "", false
}
