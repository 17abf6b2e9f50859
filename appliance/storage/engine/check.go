package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Check verifies the index against the journal's digests, that the journal can
// be read whole, and the free map against the chunks. It reads no chunk's
// shards. Clients must not be writing meanwhile.
func (e *Engine) Check(ctx context.Context) error {
	if err := e.Store.Verify(ctx); err != nil {
		return err
	}
	report, err := e.Journal.Scrub(ctx)
	if report.Lost > 0 {
		err = errors.Join(err, fmt.Errorf("%d stripes of the journal are beyond repair", report.Lost))
	}
	var problems fsck.List
	failure := e.Store.View(func(tx *store.Tx) error { return e.Chunks.Survey(tx, problems.Add, e.Journal.Stripes()...) })
	return errors.Join(err, failure, problems.Err())
}
