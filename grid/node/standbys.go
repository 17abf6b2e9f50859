package node

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/grid/standby"
)

// wantedStandbys is how many nodes keep a copy of the head's index.
const wantedStandbys = 2

func (t Timeouts) standby() standby.Timing {
	return standby.Timing{Batch: t.beat() * 2 / 5, Timeout: 3 * t.Lease, Retry: 2 * t.beat(), SnapshotWait: t.Silence}
}

// standbys are the nodes that a head feeds.
type standbys struct {
	mu    sync.Mutex
	feeds map[string]*feed
}

type feed struct {
	*standby.Feeder
	stop context.CancelFunc
}

// describe fills in what the head knows of a node that is a standby.
func (s *standbys) describe(node *Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.feeds[node.Name]; f != nil {
		now := f.Status()
		node.Role, node.Following, node.Lag = Standby, now.State == standby.Following, now.Lag
		if now.State == standby.Refusing && node.Problem == nil {
			node.Problem = errors.New("it can't keep a copy of the index: " + now.Problem)
		}
	}
}

// tendStandbys keeps the best nodes fed, and etcd told which of them should campaign first.
func (t *Takeover) tendStandbys(ctx context.Context, e *engine.Engine) {
	var feeding sync.WaitGroup
	defer feeding.Wait()
	state, _ := t.node.observer.State()
	for recorded := state.Standbys; ctx.Err() == nil; pause.For(ctx, t.node.config.Timeouts.beat()) {
		chosen := t.chooseStandbys(recorded)
		current := t.standbys.keep(chosen, func(name string) *feed { return t.startFeed(ctx, e, name, &feeding) })
		if len(current) > 0 && !slices.Equal(current, recorded) {
			attempt, cancel := context.WithTimeout(ctx, t.node.config.Timeouts.Lease)
			if t.term.SetStandbys(attempt, current) == nil {
				recorded = current
			}
			cancel()
		}
	}
}

// chooseStandbys prefers the node that is to take over, then those that can follow and will stay, then those in another site, then those that have an index already.
func (t *Takeover) chooseStandbys(recorded []string) (chosen []string) {
	candidates := slices.DeleteFunc(t.Nodes(), func(s Status) bool { return s.Role == Head || s.Witness })
	drawbacks := func(s Status) (rank int) {
		sameSite := s.Site != "" && s.Site == t.node.config.Site
		for _, drawback := range [...]bool{s.Name != t.heir(), s.Err != nil, s.Problem != nil, s.Removal != "", sameSite, s.Role != Standby, !slices.Contains(recorded, s.Name)} {
			rank *= 2
			if drawback {
				rank++
			}
		}
		return rank
	}
	slices.SortStableFunc(candidates, func(a, b Status) int { return drawbacks(a) - drawbacks(b) })
	for _, s := range candidates[:min(len(candidates), wantedStandbys)] {
		chosen = append(chosen, s.Name)
	}
	return chosen
}

// keep feeds exactly the chosen nodes, and returns those of them that are following, in order of name.
func (s *standbys) keep(chosen []string, start func(name string) *feed) (following []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.feeds
	s.feeds = map[string]*feed{}
	for _, name := range slices.Sorted(slices.Values(chosen)) {
		f := before[name]
		if f == nil {
			f = start(name)
		}
		delete(before, name)
		s.feeds[name] = f
		if f.Status().State == standby.Following {
			following = append(following, name)
		}
	}
	for _, dropped := range before {
		dropped.stop()
	}
	return following
}

func (t *Takeover) startFeed(ctx context.Context, e *engine.Engine, name string, feeding *sync.WaitGroup) *feed {
	n, f := t.node, new(feed)
	f.Feeder = standby.NewFeeder(standby.FeederConfig{
		Store: e.Store, Term: t.Term(), Timing: n.config.Timeouts.standby(), Log: n.log.With("standby", name),
		Dial: func(ctx context.Context) (net.Conn, error) { return n.dialer.For(standbyService)(ctx, name) },
	})
	ctx, f.stop = context.WithCancel(ctx)
	feeding.Go(func() { f.Run(ctx) })
	return f
}
