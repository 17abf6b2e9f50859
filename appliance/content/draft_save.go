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
//
// The transaction that stores it takes three steps: it calls Begin, it writes the
// record and drops the contents that the record replaces, and it calls Finish.
type Change struct {
	draft *Draft
	// spliced is the base after the latest transaction has changed its map in place.
	// It counts only once applied is set.
	spliced Content
	applied bool
}

// Save writes out what the draft holds in memory and calls transact, which must
// run one transaction that stores the change, and return its error. transact may be
// called twice, and must not use the draft. The draft can be changed further afterwards.
func (d *Draft) Save(ctx context.Context, transact func(*Change) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.prepare(ctx, 0, 0); err != nil {
		return err
	}
	if err := d.fold(ctx, transact); err != nil {
		return err
	}
	d.dirty = false
	return nil
}

// Size returns the length in bytes.
func (c *Change) Size() int64 { return c.draft.size }

// MD5 returns the content's digest, if it was written in order from start to end.
func (c *Change) MD5() (sum [md5.Size]byte, known bool) {
	return c.draft.digest.sum(c.draft.size)
}

// Begin returns the content, counted as held by one record that tx must write.
// The transaction must not succeed without a call of Finish.
func (c *Change) Begin(tx *store.Tx) (Content, error) {
	content, err := c.splice(tx)
	if err != nil {
		return Content{}, err
	}
	return content, c.draft.store.Share(tx, content)
}

// Finish is the transaction's last step. A long map is changed in place, at the cost
// of the change alone, which is right only if the new record is its only holder. If
// there is another, Finish fails the transaction, and Save tries again with a copy.
func (c *Change) Finish(tx *store.Tx) error { return c.confirm(tx, 1) }

// splice returns the draft's content. Unless the base is that already, it writes
// the overlay into the base's long map.
func (c *Change) splice(tx *store.Tx) (Content, error) {
	d, s := c.draft, c.draft.store
	if d.settled() {
		return d.base.content, nil
	}
	m, err := d.base.content.longMap()
	if err != nil {
		return Content{}, err
	}
	if !s.pins.claim(m.id, 1, tx.Seq()) {
		return Content{}, errCopyMap
	}
	if m, err = s.splice(tx, m, d.base.Size(), d.overlay); err != nil {
		return Content{}, err
	}
	c.spliced = m.content(d.size)
	return c.spliced, nil
}

// confirm checks that a map which splice has changed is held by just so many records.
func (c *Change) confirm(tx *store.Tx, holders int64) error {
	if c.draft.settled() {
		return nil
	}
	m, err := c.spliced.longMap()
	if err != nil {
		return err
	}
	n, err := tx.Counter(holdersKey(m.id))
	if err != nil {
		return err
	}
	if n != holders {
		return errCopyMap
	}
	tx.OnApplied(func() { c.applied = true })
	return nil
}

// settled reports whether the base alone is the draft's content.
func (d *Draft) settled() bool { return len(d.overlay) == 0 && d.size == d.base.Size() }

// settle folds the overlay into the base, without touching any record.
func (d *Draft) settle(ctx context.Context) error {
	return d.fold(ctx, func(c *Change) error {
		if d.settled() {
			return nil
		}
		return d.store.db.UpdateNoWait(func(tx *store.Tx) error {
			if _, err := c.splice(tx); err != nil {
				return err
			}
			return c.confirm(tx, 0)
		})
	})
}

// fold makes the overlay part of the base, and has transact store the result. It first
// tries to change a long map in place. Otherwise it makes a new map outside the transaction.
func (d *Draft) fold(ctx context.Context, transact func(*Change) error) error {
	if err := d.flush(ctx); err != nil {
		return err
	}
	change := &Change{draft: d}
	if d.base.content.form == formLong {
		err := transact(change)
		if change.applied {
			// The map has changed, even if the transaction then failed to become durable.
			d.overlay.clear(d.store)
			d.base = &Pinned{store: d.store, content: change.spliced}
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
