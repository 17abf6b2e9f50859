package chunks

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sort"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// loadInBackground lets allocation begin beyond each drive's last region that has a record, and claims the others
// meanwhile. All of it is one view of the store, from before the first write, so that no free is counted twice.
func (s *Store) loadInBackground(log *slog.Logger) error {
	ctx, stop := context.WithCancel(context.Background())
	begun := make(chan error, 1)
	s.stopLoading = stop
	s.loading.Go(func() {
		ran := false
		err := s.store.ViewNoWait(func(tx *store.Tx) error {
			ran = true
			ends, err := s.regionEnds(tx)
			if err != nil {
				begun <- err
				return err
			}
			s.space.BeginLoading(ends)
			begun <- nil
			if err = s.claimWithheld(ctx, tx); err == nil {
				s.space.Loaded()
				return nil
			}
			if ctx.Err() == nil {
				log.Error("the free map can't be loaded, so much of the pool's room is out of use; run `basalt check`", "error", err)
			}
			s.space.LoadFailed(err)
			return err
		})
		if !ran {
			begun <- err
		}
	})
	return <-begun
}

// claimWithheld works down all drives side by side, so that a pool which has once been full has room for stripes long before the end.
func (s *Store) claimWithheld(ctx context.Context, tx *store.Tx) error {
	done := map[pool.DriveID]region{}
	for next := s.space.NextToLoad(); len(next) > 0; next = s.space.NextToLoad() {
		for id, index := range next {
			from := region{id, index}
			if err := errors.Join(ctx.Err(), eachRegionIn(tx, from.key(), cmp.Or(done[id], region{id + 1, 0}).key(), s.claimRegion)); err != nil {
				return err
			}
			done[id] = from
		}
		s.space.LoadedNext()
	}
	return nil
}

// regionEnds finds for each drive the region that follows the last one with a record.
func (s *Store) regionEnds(tx *store.Tx) (ends map[pool.DriveID]int64, err error) {
	ends = make(map[pool.DriveID]int64)
	for _, d := range s.pool.Drives() {
		ends[d.ID()] = int64(sort.Search(int(d.Data().End/space.RegionSize)+1, func(index int) bool {
			cursor := tx.Scan(region{d.ID(), int64(index)}.key(), region{d.ID() + 1, 0}.key())
			defer cursor.Close()
			found := cursor.Next()
			err = errors.Join(err, cursor.Err())
			return !found
		}))
	}
	return ends, err
}
