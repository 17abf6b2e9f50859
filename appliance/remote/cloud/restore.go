package cloud

import (
	"context"
	"net/http"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
)

const (
	// restoreStateTimeout is how long RestoreState waits for a pool, and unresponsivePause how long it then leaves that pool alone.
	restoreStateTimeout = 3 * time.Second
	unresponsivePause   = 15 * time.Second

	// readable is the restore state of a copy that isn't archived. Clients refuse to read an object
	// of the class GLACIER unless it has been restored, so it passes for restored until a far date.
	readable = `ongoing-request="false", expiry-date="Fri, 01 Jan 2100 00:00:00 GMT"`
)

// archive asks whether a copy has been archived or restored. owner is as in Open.
func (p *Pools) archive(ctx context.Context, r record.Remote, owner string) (bucket.Archive, error) {
	target, err := p.pool(r.Pool)
	if err != nil {
		return bucket.Archive{}, err
	}
	state, err := target.Archive(ctx, r.Key)
	if bucket.Status(err) == http.StatusNotFound {
		// The answer to a HEAD doesn't tell an absent key from an absent bucket. That to a GET does.
		body, err := target.Read(ctx, r.Key, 0, 1)
		if err != nil {
			return state, p.explainRead(r, owner, err)
		}
		_ = body.Close() // nothing was written
	}
	return state, p.explain(r, err)
}

// RestoreState returns the header x-amz-restore of a copy. It waits only briefly,
// and returns "" if the pool doesn't tell. owner is as in Open.
func (p *Pools) RestoreState(ctx context.Context, r record.Remote, owner string) string {
	p.mu.Lock()
	since := p.unresponsive[r.Pool]
	p.mu.Unlock()
	if time.Since(since) < unresponsivePause {
		return ""
	}
	brief, cancel := context.WithTimeout(ctx, restoreStateTimeout)
	defer cancel()
	state, err := p.archive(brief, r, owner)
	switch {
	case err == nil && !state.Archived:
		return readable
	case err != nil && brief.Err() != nil && ctx.Err() == nil:
		p.mu.Lock()
		defer p.mu.Unlock()
		p.unresponsive[r.Pool] = time.Now()
	}
	return state.Restore
}

// Restore makes a copy readable for some days. It reports whether that has only begun. owner is as in Open.
func (p *Pools) Restore(ctx context.Context, r record.Remote, owner string, days int32, tier string) (begun bool, _ error) {
	state, err := p.archive(ctx, r, owner)
	switch {
	case err != nil || !state.Archived:
		return false, err
	case state.Restoring():
		return false, fault.RestoreUnderWay
	}
	target, err := p.pool(r.Pool)
	if err == nil {
		err = p.explain(r, target.Restore(ctx, r.Key, state, days, tier))
	}
	return state.Restore == "", err
}
