package chassis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"
)

// recheckInterval is how long a spare that was found unfit is left alone. It may have been erased meanwhile.
const recheckInterval = 30 * time.Second

// spareCheck is the outcome of the last look at a spare.
type spareCheck struct {
	medium Medium
	at     time.Time
	unfit  error
}

// Spares returns the spares that are plugged in and not yet members.
func (c *Chassis) Spares() (spares []Spare) {
	for _, path := range c.unused(c.config.Policy().Spares) {
		spare := Spare{Path: c.name(path)}
		if check, _ := c.lastCheck(path); check.unfit != nil {
			spare.Unfit = check.unfit.Error()
		}
		spares = append(spares, spare)
	}
	return spares
}

// unused returns the paths that lead to a drive that is not a working member, under that name or another.
func (c *Chassis) unused(paths []string) []string {
	bays := c.all()
	return slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		node, err := os.Stat(path)
		medium, _ := c.mediumAt(path)
		return err != nil || medium.Size == 0 || slices.ContainsFunc(bays, func(b bay) bool {
			return (b.up() || b.Away) && (b.path == path || b.seat != nil && os.SameFile(node, b.seat.node))
		})
	})
}

// lastCheck returns what is known about the drive that is at a path at this moment.
func (c *Chassis) lastCheck(path string) (spareCheck, bool) {
	present, _ := c.mediumAt(path)
	c.mu.Lock()
	defer c.mu.Unlock()
	if check, ok := c.spares[path]; ok && check.medium == present {
		return check, true
	}
	return spareCheck{}, false
}

// checkSpares looks at the spares that are new, and at the others now and then,
// so that status names an unfit one before it is needed.
func (c *Chassis) checkSpares(ctx context.Context) {
	paths := c.unused(c.config.Policy().Spares)
	c.mu.Lock()
	maps.DeleteFunc(c.spares, func(path string, _ spareCheck) bool { return !slices.Contains(paths, path) })
	c.mu.Unlock()
	for _, path := range paths {
		switch check, known := c.lastCheck(path); {
		case ctx.Err() != nil:
		case !known || check.unfit != nil:
			_ = c.vet(ctx, path) // the outcome is kept
		case time.Since(check.at) >= c.config.HealthInterval: // reading it again would wake it
			_ = c.judgeSpare(path, func() error { return c.checkHealth(ctx, path) })
		}
	}
}

// doubtSpares has every spare checked anew. Until then, one that was unfit still counts as unfit.
func (c *Chassis) doubtSpares() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for path, check := range c.spares {
		if check.unfit == nil {
			delete(c.spares, path)
		} else {
			c.spares[path] = spareCheck{medium: check.medium, unfit: check.unfit}
		}
	}
}

// vet returns why a spare is unfit, by what it holds and says at this moment.
func (c *Chassis) vet(ctx context.Context, path string) error {
	if !slices.Contains(c.unused(c.config.Policy().Spares), path) {
		return errors.New("it is not an unused spare")
	}
	if check, _ := c.lastCheck(path); check.unfit != nil && time.Since(check.at) < recheckInterval {
		return check.unfit
	}
	return c.judgeSpare(path, func() error { return c.checkFit(ctx, path) })
}

// judgeSpare keeps and returns the outcome of a check, and logs a new reason why a spare is unfit.
func (c *Chassis) judgeSpare(path string, check func() error) (unfit error) {
	present, _ := c.mediumAt(path)
	unfit = check()
	c.mu.Lock()
	before := c.spares[path].unfit
	c.spares[path] = spareCheck{present, time.Now(), unfit}
	c.mu.Unlock()
	if unfit != nil && (before == nil || before.Error() != unfit.Error()) {
		c.config.Log.Warn("a spare won't be used", "spare", path, "reason", unfit)
		nudge(c.news)
	}
	return unfit
}

// checkFit asks more than `drive replace` does. A drive that has left a pool may have left for
// being sick, and nobody is there to vouch for it.
func (c *Chassis) checkFit(ctx context.Context, path string) error {
	switch contents, err := c.config.Inspect(path); {
	case err != nil:
		return err
	case contents.Released:
		return errors.New("it has been removed from a pool")
	case contents.Holds != "":
		return fmt.Errorf("it holds %s", contents.Holds)
	case !contents.Blank:
		return errors.New("it holds a pool that was never finished")
	}
	return c.checkHealth(ctx, path)
}

func (c *Chassis) checkHealth(ctx context.Context, path string) error {
	if reason, failing := c.predictsFailure(ctx, path); failing {
		return fmt.Errorf("it predicts its failure (%s)", reason)
	}
	return nil
}
