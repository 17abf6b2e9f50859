package repair

import (
	"context"
	"maps"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

// needsCheck is false for a parity that the pool has, or that takes back some or all of a raise which is under way.
func (s *Service) needsCheck(parity int) bool {
	return parity < s.pool.Covered() || parity > s.pool.Parity()
}

// forecastParity returns what changeParity needs to know of the stripes, for which it reads all their records.
func (s *Service) forecastParity(ctx context.Context, parity int) (growth map[string]int64, _ error) {
	switch {
	case parity < 0 || parity > pool.MaxParity || parity == 0 && s.pool.InGrid():
		return nil, fault.Newf(fault.InvalidRequest, "the parity can't be %d: it must be from 0 to %d, and at least 1 in a grid", parity, pool.MaxParity)
	case !s.needsCheck(parity):
		return nil, nil
	}
	if err := s.checkParity(parity, nil); err != nil { // this spares a hopeless change the walk
		return nil, err
	}
	return s.growthAt(ctx, parity)
}

// changeParity gives new stripes a parity, unless the drives or their room would not do for all stripes. The caller holds s.admin.
func (s *Service) changeParity(parity int, growth map[string]int64) error {
	if parity == s.pool.Parity() {
		return nil
	}
	if s.needsCheck(parity) {
		if err := s.checkParity(parity, growth); err != nil {
			return err
		}
	}
	s.log.Info("changing the parity", "from", s.pool.Parity(), "to", parity)
	return s.pool.SetParity(parity)
}

// growthAt returns, for each class that has stripes of the pool's parity, by how many bytes they would grow at another.
func (s *Service) growthAt(ctx context.Context, parity int) (map[string]int64, error) {
	judge, growth := s.stripes.Judge(), map[string]int64{}
	add := func(st stripe.Stripe, shape stripe.Shape) {
		if shape.Data == 0 && len(st.Shards) > 0 {
			shape.Parity = parity
			growth[shape.Class] += judge.Growth(st, shape)
		}
	}
	_ = s.journal.Survey(add) // a snapshot under way only replaces stripes
	for after := chunks.ID(0); ctx.Err() == nil; {
		entries, err := s.chunks.List(after, listLength)
		if err != nil || len(entries) == 0 {
			return growth, err
		}
		for _, e := range entries {
			add(e.Stripe, e.Shape)
			after = e.ID
		}
	}
	return nil, context.Cause(ctx)
}

// checkParity refuses a parity that the drives can't give, or at which the classes would not hold their growth.
func (s *Service) checkParity(parity int, growth map[string]int64) error {
	for _, d := range s.pool.Drives() {
		if !d.Vacated() && (!d.Up() || d.Stale() || d.Draining() && !d.Retained()) {
			return fault.Newf(fault.InvalidRequest, "%s is %s: the parity can be changed only while every drive is online", d, d.State())
		}
	}
	allocator := s.stripes.Space()
	classes := slices.AppendSeq([]string{pool.StandardClass, s.pool.JournalClass()}, maps.Keys(growth))
	for _, class := range slices.Compact(slices.Sorted(slices.Values(classes))) {
		if width := allocator.Width(class, parity); width <= parity {
			return fault.Newf(fault.InvalidRequest, "parity %d needs %d drives of the class %q for each stripe, and it can give %d: add drives first", parity, parity+1, class, width)
		}
		held, capacity := allocator.Forecast(class, parity, growth[class])
		if growth != nil && held > capacity && (growth[class] > 0 || parity > s.pool.Parity()) {
			return fault.Newf(fault.Full, "at parity %d about %d MiB would have to fit into %d MiB of the class %q: add drives or delete data first", parity, held>>20, capacity>>20, class)
		}
	}
	if s.pool.WritesWithoutDomain(s.pool.Parity()) && !s.pool.WritesWithoutDomain(parity) {
		return fault.Newf(fault.InvalidRequest, "at parity %d the grid would have too few drives to take writes without one of its nodes: add drives first", parity)
	}
	return nil
}
