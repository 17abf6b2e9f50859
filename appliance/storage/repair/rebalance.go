package repair

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// balance has, for each drive that takes new shards and isn't slow, the bytes by which it is
// fuller than the average of its class. They are negative if it is emptier.
type balance map[pool.DriveID]excess

type excess struct {
	class string
	bytes int64
}

func (s *Service) balance() balance {
	usage := s.stripes.Space().Usage()
	used, size := make(map[string]float64), make(map[string]float64)
	for _, u := range usage {
		if u.Writable {
			used[u.Class] += float64(u.Used)
			size[u.Class] += float64(u.Used + u.Free)
		}
	}
	b := make(balance)
	for _, u := range usage {
		if u.Writable && s.pool.Drive(u.ID).Slow() == nil {
			b[u.ID] = excess{u.Class, u.Used - int64(float64(u.Used+u.Free)*used[u.Class]/size[u.Class])}
		}
	}
	return b
}

// surplus returns the bytes that would have to move for all drives to be equally full.
func (b balance) surplus() (bytes int64) {
	for _, e := range b {
		bytes += max(0, e.bytes)
	}
	return bytes
}

// move chooses a shard of the chunk and a drive for it, if that brings the two
// drives nearer to each other, and counts it as moved.
func (b balance) move(e chunks.Entry, allowed func(e chunks.Entry, from, to pool.DriveID) bool) (from, to pool.DriveID, ok bool) {
	var length int64
	for _, shard := range e.Stripe.Shards {
		if b[shard.Drive].bytes > b[from].bytes {
			from, length = shard.Drive, shard.Length()
		}
	}
	for id, other := range b {
		holds := e.Stripe.On(func(d pool.DriveID) bool { return d == id }) != 0
		if !holds && other.class == b[from].class && other.bytes < b[to].bytes && allowed(e, from, id) {
			to = id
		}
	}
	if from == 0 || to == 0 || b[from].bytes-b[to].bytes <= length {
		return 0, 0, false
	}
	source, target := b[from], b[to]
	source.bytes, target.bytes = source.bytes-length, target.bytes+length
	b[from], b[to] = source, target
	return from, to, true
}

// mayMove reports whether a failure domain can take the shard that a stripe has on a drive.
func mayMove(st stripe.Stripe, from pool.DriveID, to pool.Domain, domainOf func(pool.DriveID) pool.Domain) bool {
	return to == "" || st.On(func(id pool.DriveID) bool { return id != from && domainOf(id) == to }).Count() < st.Parity()
}

// allowedMoves returns the judge of whether a chunk's shard may go from one drive to another of its class.
// If its placement names sites, the shard stays in the one that it is in.
func (s *Service) allowedMoves() func(e chunks.Entry, from, to pool.DriveID) bool {
	domainOf := s.domains()
	nodeOf := func(id pool.DriveID) pool.Domain {
		if d := s.pool.Drive(id); d != nil {
			return pool.Domain(d.Node())
		}
		return ""
	}
	return func(e chunks.Entry, from, to pool.DriveID) bool {
		if source := s.pool.Drive(from); source != nil && source.Class() != e.Shape.Class {
			return source.Domain() == s.pool.Drive(to).Domain() && mayMove(e.Stripe, from, nodeOf(to), nodeOf)
		}
		return mayMove(e.Stripe, from, domainOf(to), domainOf)
	}
}

// domains gives each drive's failure domain, as new stripes go by it. It is empty where there is no limit.
func (s *Service) domains() func(pool.DriveID) pool.Domain {
	domainOf, known := s.pool.DomainsOf((*pool.Drive).Accepts), map[pool.DriveID]pool.Domain{}
	for _, d := range s.pool.Drives() {
		if !s.pool.Confined(d) {
			known[d.ID()] = domainOf(d)
		}
	}
	return func(id pool.DriveID) pool.Domain { return known[id] }
}

// rebalance moves single shards from the fuller drives of a class to the emptier, in one pass.
func (s *Service) rebalance(ctx context.Context, p plan) error {
	s.save(keyRebalance, []byte{}) // the request may have come while nothing could be saved
	s.noteShared()
	b := s.balance()
	s.reportLeft(Rebalance, b.surplus())
	var failed failures
	allowed := s.allowedMoves()
	err := s.walk(ctx, pass{
		rest: idleRest,
		choose: func(e chunks.Entry) task {
			from, to, ok := b.move(e, allowed)
			if !ok {
				return nil
			}
			return func(ctx context.Context) (int, error) {
				err := s.chunks.Move(ctx, e.ID, from, to)
				if lost(err) || errors.Is(err, fault.Full) || errors.Is(err, fault.Unavailable) {
					return 0, nil // the shard is as safe where it is
				}
				return 0, err
			}
		},
		finish: func(outcomes []outcome, _ chunks.ID) bool {
			failed.add(outcomes)
			b = s.balance()
			s.reportLeft(Rebalance, b.surplus())
			return true
		},
	})
	if err := errors.Join(err, failed.err()); err != nil {
		return err
	}
	// A node that came or went during the pass has changed the plan, which ends the pass.
	incomplete := len(p.away) > 0 && s.missesDrives()
	if !incomplete {
		s.save(keyRebalance, nil)
	}
	s.update(func() { s.tending.rebalances, s.tending.incomplete = s.tending.rebalances-p.rebalance, incomplete })
	return nil
}

func (s *Service) wantRebalance() {
	s.save(keyRebalance, []byte{})
	s.update(func() { s.tending.rebalances++ })
}
