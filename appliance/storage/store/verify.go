package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/store/index"
)

const (
	// startupVerifyBytes bounds the tables that are verified before the store serves.
	startupVerifyBytes = 32 << 20
	// paceEntries is how many entries a scan reads between pauses.
	paceEntries = 2048
	// verifyInterval is how often a follower reads its whole index, which nothing else does.
	verifyInterval = 24 * time.Hour
)

// Verify reads the whole index and compares it with the digests in the journal.
// If they differ, the store fails.
func (s *Store) Verify(ctx context.Context) error {
	l, _, err := s.enter()
	if err != nil {
		return err
	}
	defer s.leave(l)
	return s.audit(ctx, l, func(_, _ []byte) error { return nil })
}

// audit visits every entry of the index, and then checks their sums. While there
// are writers it takes a third of a processor.
func (s *Store) audit(ctx context.Context, l *layers, visit func(key, value []byte) error) error {
	count, began, seq := 0, time.Now(), s.visible.Load()
	found := new(sums)
	err := found.add(l.reader, nil, []byte(afterAllKeys), func(key, value []byte) error {
		if count++; count%paceEntries == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			if s.visible.Load() != seq {
				time.Sleep(min(2*time.Since(began), 10*time.Millisecond))
			}
			began, seq = time.Now(), s.visible.Load()
		}
		return visit(key, value)
	})
	if err == nil {
		err = compareSums(found, &l.indexed.sums)
	}
	if errors.Is(err, index.ErrDamaged) {
		return s.condemn(err)
	}
	return err
}

// add visits the entries in a range of the index, and adds them to the sums.
func (s *sums) add(reader *index.Reader, from, to []byte, visit func(key, value []byte) error) error {
	it := reader.Iterator()
	defer it.Close()
	for more := it.Seek(from, to); more; more = it.Next() {
		key, value := it.Key(), it.Value()
		s[key[0]] = s[key[0]].plus(sumOf(key, value))
		if err := visit(key, value); err != nil {
			return err
		}
	}
	return it.Err()
}

func compareSums(found, want *sums) error {
	for t := range found {
		if found[t] != want[t] {
			return fmt.Errorf("%w: table %#02x has %d bytes with digest %016x, and the journal says %d with %016x",
				index.ErrDamaged, t, found[t].bytes, found[t].digest, want[t].bytes, want[t].digest)
		}
	}
	return nil
}

// verifyAtStart checks the smallest tables, and always the record of used space,
// where a missing key would let live data be overwritten. It reports whether that was all.
func verifyAtStart(ctx context.Context, reader *index.Reader, want *sums) (complete bool, err error) {
	var tables []table.Table
	for t := table.Table(1); t < 0xff; t++ {
		tables = append(tables, t)
	}
	slices.SortFunc(tables, func(a, b table.Table) int { return cmp.Compare(want[a].bytes, want[b].bytes) })
	found, budget := *want, int64(startupVerifyBytes)
	for _, t := range tables {
		if budget -= want[t].bytes; budget < 0 && t != table.Regions {
			continue
		}
		found[t] = sum{}
		if err := found.add(reader, t.Key(), table.End(t.Key()), func(_, _ []byte) error { return ctx.Err() }); err != nil {
			return false, err
		}
	}
	return budget >= 0, compareSums(&found, want)
}

// verification compares a follower's index with its sums in the background, on a third of a processor.
type verification struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error // set before done is closed
}

func startVerification(ix *index.Index, want sums) (*verification, error) {
	reader, err := ix.Reader()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	v := &verification{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(v.done)
		defer reader.Release()
		count, began, found := 0, time.Now(), new(sums)
		v.err = found.add(reader, nil, []byte(afterAllKeys), func(_, _ []byte) error {
			if count++; count%paceEntries == 0 {
				time.Sleep(min(2*time.Since(began), 10*time.Millisecond))
				began = time.Now()
			}
			return ctx.Err()
		})
		if v.err == nil {
			v.err = compareSums(found, &want)
		}
	}()
	return v, nil
}

func (v *verification) ended() bool {
	select {
	case <-v.done:
		return true
	default:
		return false
	}
}

// stop reports whether the whole index was found right, or else any damage.
func (v *verification) stop() (complete bool, damage error) {
	v.cancel()
	<-v.done
	if errors.Is(v.err, context.Canceled) {
		return false, nil
	}
	return v.err == nil, v.err
}
