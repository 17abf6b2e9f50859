package scanner

import (
	"bytes"
	"context"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/lifecycle"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	pageVersions = 512
	pageBytes    = 4 << 20

	// After each workInterval the scan checks for clients' requests, and leaves them two thirds of the time if
	// there are any.
	workInterval = 20 * time.Millisecond
	listen       = time.Millisecond
)

// walk visits a bucket's versions a page at a time, and knows each one's place in its key's history.
type walk struct {
	bucket *catalog.Bucket
	scan   catalog.Scan
	done   bool

	key      string
	replaced record.Time // when the version before was written
	newer    int
	newest   record.Time
}

func newWalk(b *catalog.Bucket, from string) *walk {
	return &walk{bucket: b, scan: catalog.Scan{From: from, History: true}}
}

// page returns the next versions. Damaged ones are noted and left out.
func (w *walk) page(c *catalog.Catalog) (page []lifecycle.Subject, _ error) {
	var next walk
	err := c.Store.ViewNoWait(func(tx *store.Tx) error {
		next, page = *w, page[:0]
		scanner := catalog.NewScanner(tx, w.bucket, w.scan)
		defer scanner.Close()
		for size := 0; len(page) < pageVersions && size < pageBytes; size += len(scanner.Record()) {
			if next.done = !scanner.Next(); next.done {
				break
			}
			if v, err := record.DecodeVersion(bytes.Clone(scanner.Record())); err == nil {
				page = append(page, next.follow(scanner.Key(), v))
			} else {
				c.NoteDamaged(w.bucket.Name, string(scanner.Key()), err)
			}
		}
		return scanner.Err()
	})
	if err == nil {
		*w = next
	}
	return page, err
}

func (w *walk) follow(key []byte, v *record.Version) lifecycle.Subject {
	if string(key) != w.key {
		w.key, w.replaced, w.newer, w.newest = string(key), 0, 0, v.Written
	}
	s := lifecycle.Subject{Key: w.key, Version: v, Replaced: w.replaced, Newer: w.newer, Newest: w.newest}
	if w.replaced != 0 && !v.DeleteMarker {
		w.newer++
	}
	w.replaced, w.scan.From, w.scan.Before = v.Written, w.key, v.Written
	return s
}

// pacer makes a scan yield.
type pacer struct {
	scanner *Scanner
	began   time.Time
}

func (p *pacer) pace(ctx context.Context) error {
	worked := time.Since(p.began)
	if worked < workInterval {
		return ctx.Err()
	}
	before := p.scanner.Activity()
	pause.For(ctx, listen)
	if p.scanner.Activity() != before {
		pause.For(ctx, 2*min(worked, 10*workInterval))
	}
	for p.scanner.paused.Load() && ctx.Err() == nil {
		pause.For(ctx, 5*workInterval)
	}
	p.began = time.Now()
	return ctx.Err()
}
