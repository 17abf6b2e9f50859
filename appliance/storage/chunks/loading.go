package chunks

import (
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
			err = eachRegion(tx, func(r region, record []byte) error { return errors.Join(ctx.Err(), s.claimRegion(r, record)) })
			if err == nil {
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
