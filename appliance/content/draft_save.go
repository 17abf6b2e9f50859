package content

import (
	"context"
	"crypto/md5"
	"errors"

	"github.com/basaltstore/basalt/appliance/storage/store"
)

// errCopyMap fails a transaction that would change a map which others still
// need, or too much of one. The draft then makes a copy instead.
var errCopyMap = errors.New("the extent map can't be changed in place")

// Change is a draft's content on its way into a record. It is good until Save returns.
type Change struct {
	draft *Draft
	// spliced is the content, once a transaction has changed the base's map in place.
	spliced *Content
}

// Save writes out what the draft holds in memory and calls transact, which must
// run one transaction that calls Change.Commit, and return its error. It may be
// called twice, and must not use the draft. The draft goes on afterwards.
func (d *Draft) Save(ctx context.Context, transact func(*Change) error) error {
	return d.change(ctx, 0, 0, func() error {
		err := d.fold(ctx, transact)
		if err == nil {
			d.dirty = false
		}
		return err
	})
}

// Size returns the length in bytes.
func (c *Change) Size() int64 { return c.draft.size }

// MD5 returns the content's digest, if it was written in order from start to end.
func (c *Change) MD5() (sum [md5.Size]byte, known bool) {
	return c.draft.digest.sum(c.draft.size)
}

// Commit calls keep with the content, counted as held by one record. keep must
// write that record and Drop the contents that it replaces: a long map is
// changed in place, at the cost of the change alone, only if that leaves it
// with no other holder.
func (c *Change) Commit(tx *store.Tx, keep func(Content) error) error {
	return c.commit(tx, 1, func(content Content) error {
		if err := c.draft.store.Share(tx, content); err != nil {
			return err
		}
		return keep(content)
	})
}

func (c *Change) commit(tx *store.Tx, holders int64, keep func(Content) error) error {
	d, s := c.draft, c.draft.store
	if d.settled() {
		return keep(d.base.content)
	}
	m, err := d.base.content.longMap()
	if err != nil {
		return err
	}
	if !s.pins.claim(m.id, 1, tx.Seq()) {
		return errCopyMap
	}
	if m, err = s.splice(tx, m, d.base.Size(), d.overlay); err != nil {
		return err
	}
	content := m.content(d.size)
	if err := keep(content); err != nil {
		return err
	}
	if n, err := tx.Counter(holdersKey(m.id)); err != nil {
		return err
	} else if n != holders {
		return errCopyMap
	}
	tx.OnApplied(func() { c.spliced = &content })
	return nil
}

func (d *Draft) settled() bool { return len(d.overlay) == 0 && d.size == d.base.Size() }

// settle folds the overlay into the base, without touching any record.
func (d *Draft) settle(ctx context.Context) error {
	return d.fold(ctx, func(c *Change) error {
		if d.settled() {
			return nil
		}
		return d.store.db.UpdateNoWait(func(tx *store.Tx) error {
			return c.commit(tx, 0, func(Content) error { return nil })
		})
	})
}

func (d *Draft) fold(ctx context.Context, transact func(*Change) error) error {
	if err := d.flush(ctx); err != nil {
		return err
	}
	change := &Change{draft: d}
	if d.base.content.form == formLong {
		err := transact(change)
		if change.spliced != nil {
			// The map has changed, even if the transaction then failed to become durable.
			d.overlay.clear(d.store)
			d.base = &Pinned{store: d.store, content: *change.spliced}
			return err
		}
		if !errors.Is(err, errCopyMap) {
			return err
		}
	}
	if !d.settled() {
		if err := d.copyBase(); err != nil {
			return err
		}
	}
	return transact(change)
}

// copyBase gives the draft a base of its own, which includes the overlay.
func (d *Draft) copyBase() error {
	b := builder{store: d.store, freeing: d.overlay.onlyHoles()}
	defer b.discard()
	if err := d.walk(0, d.size, b.share); err != nil {
		return err
	}
	base, err := b.finish(d.size)
	if err == nil {
		d.rebase(base)
	}
	return err
}
