package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// nextDay is the hour that stands for the end of the bucket's default retention. No life reaches it.
const nextDay = 24

// lock is what protects a version.
type lock struct {
	mode  record.LockMode
	until int64 // the hour at whose start the retention ends
	hold  bool
}

// clock is the core's time. Each life has an hour of its own, so that no retention ends during a request.
func (w *world) clock() time.Time { return time.Now().Add(time.Duration(w.hour.Load()) * time.Hour) }

func (w *world) retention(l lock) record.Retention {
	if l.mode == record.Unlocked {
		return record.Retention{}
	}
	return record.Retention{Mode: l.mode, Until: w.began.Add(time.Duration(l.until) * time.Hour)}
}

func (w *world) lockOf(v *record.Version) lock {
	l := lock{mode: v.Retention.Mode, hold: v.LegalHold == record.HoldOn}
	if l.mode != record.Unlocked {
		l.until = min(int64(v.Retention.Until.Sub(w.began)/time.Hour), nextDay)
	}
	return l
}

// newVersion returns the model of a version that was written with a lock, or with the zero one.
func (w *world) newVersion(key string, data []byte, l lock) *blob {
	if bucketOf(key) == lockedBucket && l.mode == record.Unlocked && w.defaultMode != record.Unlocked {
		l.mode, l.until = w.defaultMode, nextDay
	}
	return &blob{data, l}
}

func (w *world) retains(l lock, bypass bool) bool {
	return l.until > w.hour.Load() && (l.mode == record.Compliance || !bypass)
}

func (w *world) protects(l lock, bypass bool) bool { return l.hold || w.retains(l, bypass) }

func (c *client) anyLock() lock {
	l := lock{mode: pick(c.random, record.Unlocked, record.Governance, record.Compliance), hold: c.random.IntN(4) == 0}
	if l.mode != record.Unlocked {
		l.until = c.hour.Load() + 1 + c.random.Int64N(4)
	}
	return l
}

// clerk may do anything but bypass governance.
type clerk struct{ coretest.Root }

func (clerk) Authorize(action policy.Action, _ *catalog.Bucket, _ string, _ *record.Version) error {
	if action == policy.BypassGovernanceRetention {
		return fault.Denied
	}
	return nil
}

// approach returns a call for a version, whether it asks to bypass governance, and whether it also may.
func (c *client) approach(it item) (at objects.Call, asks, bypasses bool, err error) {
	calls, err := c.versions(bucketOf(it.key))
	at, listed := calls[it]
	if err != nil || !listed {
		return at, false, false, fmt.Errorf("find %v: %w", it, err)
	}
	asks, may := c.random.IntN(3) > 0, c.random.IntN(3) > 0
	if !may {
		at.Actor = clerk{}
	}
	if l := c.now()[it].lock; asks && may && c.retains(l, false) && !c.retains(l, true) {
		c.trace.request("bypass governance", "%v", it)
	}
	return at, asks, asks && may, nil
}

// lockedOut judges the answer to a request that a lock forbids.
func (c *client) lockedOut(it item, err error) error {
	switch {
	case errors.Is(err, fault.Locked), errors.Is(err, fault.Denied):
		c.trace.request("locked out", "%v", err)
		return nil
	case err == nil:
		return fmt.Errorf("the lock %+v didn't protect %v in hour %d", c.now()[it].lock, it, c.hour.Load())
	}
	return err
}

// relock sets or lifts a version's legal hold, or else its retention.
func (c *client) relock() error {
	it, ok := c.any(version)
	if !ok || bucketOf(it.key) != lockedBucket {
		return nil
	}
	at, asks, bypasses, err := c.approach(it)
	if err != nil {
		return err
	}
	old, wanted := c.now()[it].lock, c.anyLock()
	change := func(_ *catalog.Bucket, v *record.Version) error { v.Retention = c.retention(wanted); return nil }
	if wanted.hold = old.hold; c.random.IntN(2) == 0 {
		wanted = lock{old.mode, old.until, !old.hold}
		change = func(_ *catalog.Bucket, v *record.Version) error { v.LegalHold = legalHold(wanted.hold); return nil }
	}
	c.trace.request("relock", "%v from %+v to %+v", it, old, wanted)
	if (wanted.mode != old.mode || wanted.until < old.until) && c.retains(old, bypasses) {
		_, err = c.Objects.Amend(at, asks, change)
		return c.lockedOut(it, err)
	}
	c.expect(func(s state) { s[it] = &blob{s[it].data, wanted} })
	_, err = c.Objects.Amend(at, asks, change)
	return c.acknowledged(err)
}

func legalHold(on bool) record.LegalHold {
	if on {
		return record.HoldOn
	}
	return record.HoldOff
}

// expire has ILM delete every version, and finds that the locked ones stay, and no others.
func (w *world) expire(ctx context.Context, n *node) error {
	w.hour.Add(1)
	rules := &ilm.Policy{Day: lifecycle.Day(time.Minute), Rules: []ilm.Rule{{Name: "end", Steps: []ilm.Step{{Day: 1, Delete: true}}}}}
	if err := w.scanAll(ctx, n, rules); err != nil {
		return err
	}
	for _, c := range w.clients {
		found := state{}
		if err := errors.Join(c.findVersions(versionedBucket, found), c.findVersions(lockedBucket, found)); err != nil {
			return err
		}
		locked := slices.DeleteFunc(c.now().items(version), func(it item) bool { return !w.protects(c.now()[it].lock, false) })
		left := found.items(version)
		if !slices.EqualFunc(locked, left, func(a, b item) bool { return a.key == b.key && c.now()[a].equal(found[b]) }) {
			return fmt.Errorf("ILM has left %v, while the locked versions were %v", left, locked)
		}
	}
	return nil
}

// unlockAll lets every retention end, and lifts the legal holds.
func (w *world) unlockAll(n *node) error {
	w.hour.Add(2 * nextDay)
	return n.eachVersion(lockedBucket, func(at objects.Call, v *record.Version) (err error) {
		if v.LegalHold == record.HoldOn {
			_, err = n.Objects.Amend(at, false, func(_ *catalog.Bucket, v *record.Version) error { v.LegalHold = record.HoldOff; return nil })
		}
		return err
	})
}
