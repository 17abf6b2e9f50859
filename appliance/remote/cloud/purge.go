package cloud

import (
	"context"
	"errors"
	"time"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	purgeBatch   = 256
	purgePause   = time.Second
	longestPause = time.Minute // while a pool fails
)

// Run deletes the copies that no version names, until ctx ends.
func (p *Pools) Run(ctx context.Context) {
	for pause := purgePause; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		err := p.Purge(ctx)
		if err == nil {
			pause = purgePause
			continue
		}
		pause = min(2*pause, longestPause)
		if ctx.Err() == nil {
			p.log.Warn("copies in a cloud pool wait to be deleted", "error", err)
		}
	}
}

// Purge makes one pass over the copies that wait to be deleted.
func (p *Pools) Purge(ctx context.Context) (err error) {
	for _, name := range p.names() {
		err = errors.Join(err, p.purge(ctx, name))
	}
	return err
}

func (p *Pools) purge(ctx context.Context, name string) (refused error) {
	target, err := p.pool(name)
	for after := ""; err == nil; {
		var keys []string
		if keys, err = p.pendingDeletes(name, after); len(keys) == 0 {
			break
		}
		after = keys[len(keys)-1]
		for i := 0; i < len(keys) && err == nil; i++ {
			err = p.purgeCopy(ctx, target, record.Remote{Pool: name, Key: keys[i]})
			if bucket.RefusesKey(err) {
				refused, err = err, nil
			}
		}
	}
	return errors.Join(err, refused)
}

func (p *Pools) pendingDeletes(name, after string) (keys []string, _ error) {
	prefix := catalog.PendingRemoteDeletes(name)
	err := p.store.ViewNoWait(func(tx *store.Tx) error {
		cursor := tx.Scan(pendingDeleteKey(record.Remote{Pool: name, Key: after + "\x00"}), table.End(prefix))
		defer cursor.Close()
		for keys = nil; len(keys) < purgeBatch && cursor.Next(); {
			keys = append(keys, string(cursor.Key()[len(prefix):]))
		}
		return cursor.Err()
	})
	return keys, err
}

// claim reports whether nobody holds a copy. If so, views older than seen can no longer open any copy,
// since they may still name this one.
func (p *Pools) claim(key string, seen store.Seq) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.busy[key] > 0 {
		return false
	}
	p.purged = max(p.purged, seen)
	return true
}

func (p *Pools) purgeCopy(ctx context.Context, target pool, r record.Remote) error {
	if !p.claim(r.Key, 0) {
		return nil
	}
	// The note is read again, after the holds: an upload may have been adopted since the list was made. A view
	// also waits until the transaction that queued the copy for deletion is durable.
	var note []byte
	var seen store.Seq
	err := p.store.View(func(tx *store.Tx) (err error) {
		seen = tx.Seq()
		note, err = tx.Get(pendingDeleteKey(r))
		return err
	})
	if note == nil || err != nil || !p.claim(r.Key, seen) {
		return err
	}
	p.forgetLosses(r)
	if err := target.Purge(endpoint.WithGuard(ctx, p.store.CheckLease), r.Key); err != nil {
		return err
	}
	return p.store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Freeing()
		tx.Delete(pendingDeleteKey(r))
		return nil
	})
}
