package engine

import (
	"errors"
	"fmt"
	"io"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/space"
)

// storeJournal is the pool's journal as the store wants it, with the core's error codes.
type storeJournal struct{ *journal.Journal }

func (j storeJournal) Admit(snapshotBytes int64, freeing bool) error {
	return explain(j.Journal.Admit(snapshotBytes, freeing))
}

func (j storeJournal) Append(payload []byte, flush []uint32) func() error {
	var drives pool.Set
	for _, id := range flush {
		drives.Add(pool.DriveID(id))
	}
	wait := j.Journal.Append(payload, drives)
	return func() error { return explain(wait()) }
}

func (j storeJournal) WriteSnapshot(number uint64, write func(io.Writer) error) error {
	return explain(j.Journal.WriteSnapshot(number, write))
}

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case device.Away(err) && !errors.Is(err, pool.ErrReadOnly):
		return fault.Wrap(fault.Unavailable, "a node can't be reached", err)
	case errors.Is(err, space.ErrFull), errors.Is(err, device.ErrNoSpace):
		return fmt.Errorf("%w: %w", fault.New(fault.Full, "there is no room for more metadata"), err)
	case errors.Is(err, pool.ErrReadOnly), errors.Is(err, pool.ErrTooFewDrives), errors.Is(err, space.ErrTooFewDrives):
		return fmt.Errorf("%w: %w", fault.New(fault.ReadOnly, "the pool takes no writes"), err)
	}
	return err
}
