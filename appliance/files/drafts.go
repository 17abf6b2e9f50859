package files

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	draftFormat = 1
	// parallelSaves lets the drives work on several drafts, and one slow file not hold up the rest.
	parallelSaves = 8
)

// savedDraft is a record of the drafts table: what recovery needs to publish a dirty file.
type savedDraft struct {
	bucket string
	location
	described bool
	version   *record.Version // nil for a new file of which nothing has been saved
}

func draftKey(id Inode) []byte { return table.Drafts.Key(uint64(id)) }

func putDraft(tx *store.Tx, id Inode, d savedDraft) {
	b := wire.AppendBytes(append(make([]byte, 0, 128), draftFormat), d.bucket)
	b = wire.AppendBool(wire.AppendBytes(wire.AppendUint(b, uint64(d.dir)), d.name), d.described)
	if d.version != nil {
		b = d.version.Append(b)
	}
	tx.Put(draftKey(id), b)
}

func decodeDraft(raw []byte) (d *savedDraft, err error) {
	r := wire.NewReader(raw)
	if r.Byte() != draftFormat {
		r.Fail()
	}
	d = &savedDraft{bucket: r.Text(), location: location{record.ID(r.Uint()), r.Text()}, described: r.Bool()}
	err = r.Err()
	if r.More() {
		d.version, err = record.DecodeVersion(r.Rest())
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.New(fault.Damaged, "the record of a draft is damaged"), err)
	}
	return d, nil
}

// getDraft returns nil if the file has no saved draft.
func getDraft(tx *store.Tx, id Inode) (*savedDraft, error) {
	raw, err := tx.Get(draftKey(id))
	if raw == nil {
		return nil, err
	}
	return decodeDraft(raw)
}

// HasDraft reports whether a file has saved changes that S3 doesn't see yet.
func HasDraft(tx *store.Tx, id Inode) (bool, error) {
	raw, err := tx.Get(draftKey(id))
	return raw != nil, err
}

func dropDraft(tx *store.Tx, contents *content.Store, id Inode) error {
	d, err := getDraft(tx, id)
	if d == nil {
		return err
	}
	tx.Delete(draftKey(id))
	if d.version == nil {
		return nil
	}
	return contents.Drop(tx, d.version.Content)
}

func (s *Service) discardDraft(id Inode) error {
	return s.store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Freeing()
		return dropDraft(tx, s.content, id)
	})
}

// moveDraft lets a saved draft follow its file to a place.
func moveDraft(tx *store.Tx, p *catalog.Place) error {
	if p.Version == nil {
		return nil
	}
	d, err := getDraft(tx, p.Inode())
	if d != nil {
		d.location = location{p.In, p.Name}
		putDraft(tx, p.Inode(), *d)
	}
	return err
}

func eachDraft(tx *store.Tx, visit func(id Inode, raw []byte) error) error {
	cursor := tx.Scan(table.Drafts.Key(), table.End(table.Drafts.Key()))
	defer cursor.Close()
	for cursor.Next() {
		if err := visit(Inode(binary.BigEndian.Uint64(cursor.Key()[1:])), cursor.Value()); err != nil {
			return err
		}
	}
	return cursor.Err()
}

// EachContent calls visit with each content that a saved draft holds, which is
// good only during the call, and report with each record that is damaged.
func EachContent(tx *store.Tx, logEvent func(error), visit func(name func() string, held content.Content) error) error {
	return eachDraft(tx, func(_ Inode, raw []byte) error {
		d, damage := decodeDraft(raw)
		logEvent(damage)
		if damage != nil || d.version == nil {
			return nil
		}
		return visit(func() string { return fmt.Sprintf("the draft of %q in bucket %s", d.name, d.bucket) }, d.version.Content)
	})
}

// SaveDrafts stores the dirty files where recovery finds them and S3 doesn't.
// They are on the drives when it returns. A file that can't be saved stays
// dirty, and its writer hears why from Flush or Sync.
func (s *Service) SaveDrafts() error {
	s.mu.Lock()
	nodes := slices.Collect(maps.Keys(s.unsaved))
	s.mu.Unlock()
	var saves errgroup.Group
	saves.SetLimit(parallelSaves)
	for _, n := range nodes {
		saves.Go(func() error { return s.save(n) })
	}
	return errors.Join(saves.Wait(), s.store.Sync())
}

func (s *Service) save(n *node) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	for f := n.file; f != nil && f.saved < f.changes && (!f.gone || s.keepsOrphan(n)); {
		if f.remote != nil { // it has no name, and nothing on the drives to keep
			break
		}
		s.beginDraft(f) // only its attributes may have changed
		c := commit{node: n, draftOnly: true}
		switch err := f.author.session.commit(&c); {
		case err == nil:
			f.author.session.noteFragmented(n, c.version.Content)
			f.saved = f.changes
		case !errors.Is(err, fault.Stale):
			return err
		case f.gone: // it has outlived its bucket
			f.saved = f.changes
		default:
			if err := f.author.session.orphan(n); err != nil {
				return err
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.unsaved, n)
	return nil
}
