package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/kv"
)

const retryPause = 25 * time.Millisecond

// client is a kv.Store over etcd's gRPC interface. etcd's own client spreads its calls over all the members
// that it is connected to, a frozen one included. This one stays with a member that answers, and leaves one
// that has been silent for one attempt.
type client struct {
	attempt        time.Duration
	user, password string
	began          time.Time

	mu        sync.Mutex
	endpoints []*endpoint // replaced, and never changed
}

// setTargets makes these the members to ask, the first by preference.
func (c *client) setTargets(targets []target) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var next []*endpoint
	var failures error
	for _, t := range targets {
		same := func(e *endpoint) bool { return e.address == t.address }
		if slices.ContainsFunc(next, same) {
			continue
		}
		if i := slices.IndexFunc(c.endpoints, same); i >= 0 {
			next = append(next, c.endpoints[i])
		} else if e, err := newEndpoint(t, c.attempt); err != nil {
			failures = errors.Join(failures, err)
		} else {
			next = append(next, e)
		}
	}
	for _, old := range c.endpoints {
		if !slices.Contains(next, old) {
			old.conn.Close()
		}
	}
	c.endpoints = next
	return failures
}

func (c *client) current() []*endpoint {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.endpoints
}

// pick returns the connected endpoint whose last failure is the oldest. Without one it says why, if it can.
func (c *client) pick(ctx context.Context) (best *endpoint, why error) {
	endpoints := c.current()
	for _, e := range endpoints {
		if e.ready() && (best == nil || e.rank.Load() < best.rank.Load()) {
			best = e
		}
	}
	for _, e := range endpoints {
		if best == nil && why == nil {
			why = e.whyDown(ctx)
		}
	}
	return best, why
}

// repetition says whether a request may be sent again when its outcome is unknown.
type repetition bool

const (
	repeatable repetition = true
	atMostOnce repetition = false
)

// call has a member answer a request. It goes from one to the next until the context ends.
func call[T any](ctx context.Context, c *client, repeat repetition, request func(context.Context, *grpc.ClientConn) (T, error)) (reply T, _ error) {
	var last error
	for ctx.Err() == nil {
		e, why := c.pick(ctx)
		last = cmp.Or(why, last)
		if e != nil {
			sent := false
			err := c.try(ctx, e, func(ctx context.Context) (err error) {
				sent = true
				reply, err = request(ctx, e.conn)
				return err
			})
			if err == nil {
				return reply, nil
			}
			if refused := refusal(err, c.user != ""); refused != nil {
				return reply, refused
			}
			last = fmt.Errorf("%s: %s", e.address, status.Convert(err).Message())
			if sent && repeat == atMostOnce && !turnedAway(err) {
				break
			}
		}
		pause.For(ctx, retryPause)
	}
	return reply, fmt.Errorf("%w: %w", kv.ErrUnavailable, cmp.Or(last, ctx.Err()))
}

// try makes one attempt, and ranks the endpoint by its outcome.
func (c *client) try(ctx context.Context, e *endpoint, request func(context.Context) error) error {
	start := time.Now()
	ctx, cancel := context.WithTimeout(ctx, c.attempt)
	defer cancel()
	// A member without a leader then declines at once.
	ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
	ctx, err := e.authorize(ctx, c.user, c.password)
	if err == nil {
		err = request(ctx)
	}
	switch {
	case err == nil:
		e.rank.Store(0)
	case staleToken(err):
		e.token.Store(nil)
	case status.Code(err) == codes.DeadlineExceeded && time.Since(start) < c.attempt/4:
		// The caller's time was nearly up, which says nothing against the member.
	case !errors.Is(ctx.Err(), context.Canceled) && refusal(err, true) == nil:
		c.demote(e, start)
	}
	return err
}

// demote ranks an endpoint that has failed a request. A slow failure counts for longer than a quick one, since it costs more to meet again.
func (c *client) demote(e *endpoint, start time.Time) {
	e.rank.Store(int64(time.Since(c.began) + time.Since(start)))
}
