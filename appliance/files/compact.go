package files

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/basaltstore/basalt/appliance/catalog"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/store"
)

// maxSuspects bounds the files that wait to be rewritten. One that finds no
// room is noticed again when it is next opened or published.
const maxSuspects = 4096

// suspectFragments notes a file for Compact if its content calls for that.
func (s *Session) suspectFragments(n *node, c content.Content) {
	if !c.Fragmented() || s.checkWritable(n) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, noted := s.fragmented[n]; !noted && len(s.fragmented) < maxSuspects {
		s.fragmented[s.hold(n)] = struct{}{}
	}
}

// Compact rewrites the files that overwriting has left in many pieces, once they
// have been left alone since the last call. Run calls it.
func (s *Service) Compact(ctx context.Context) {
	s.mu.Lock()
	nodes := slices.Collect(maps.Keys(s.fragmented))
	s.mu.Unlock()
	for _, n := range nodes {
		if ctx.Err() != nil || !n.quiet() {
			continue
		}
		s.mu.Lock()
		delete(s.fragmented, n)
		s.mu.Unlock()
		if err := s.compact(ctx, n); err != nil && !errors.Is(err, fault.Stale) && ctx.Err() == nil {
			s.config.Log.Warn("a fragmented file could not be rewritten", "bucket", n.bucket.name, "inode", n.id, "error", err)
		}
		s.mu.Lock()
		s.release(n)
		s.mu.Unlock()
	}
}

func (n *node) quiet() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := n.file
	if f == nil {
		return true
	}
	quiet := f.compacted == f.changes && !f.dirty()
	f.compacted = f.changes
	return quiet
}

// compact fails with fault.Stale if the file changes meanwhile.
func (s *Service) compact(ctx context.Context, n *node) error {
	var old *content.Pinned
	var encrypt bool
	err := s.view(func(tx *store.Tx) error {
		old.Release()
		b, err := s.bucketOf(tx, n)
		if err != nil || b.Versioning == record.VersioningEnabled { // older versions keep the old chunks
			return err
		}
		p, err := s.placeOf(tx, n)
		if err != nil {
			return err
		}
		if encrypt, err = s.mustEncrypt(b, p.Version); err == nil {
			old, err = s.content.Pin(tx, p.Version.Content)
		}
		return err
	})
	defer func() { old.Release() }()
	if old == nil || err != nil {
		return err
	}
	staged, err := old.Defragment(ctx, options(encrypt))
	if staged == nil {
		return err
	}
	defer staged.Discard()
	return s.swapContent(n, old.Content(), staged)
}

func (s *Service) swapContent(n *node, old content.Content, staged *content.Staged) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.file != nil && n.file.dirty() {
		return errStale()
	}
	s.names.RLock()
	defer s.names.RUnlock()
	// No kernel need hear of this, so the edit isn't announced.
	err := s.store.Apply(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		p, err := s.placeOf(tx, n)
		if err != nil {
			return err
		}
		if !p.Version.Content.Equal(old) {
			return errStale()
		}
		v := p.Version.Clone()
		v.Placement = ""
		if v.Content, err = staged.Commit(tx); err != nil {
			return err
		}
		if err := s.content.Drop(tx, p.Version.Content); err != nil {
			return err
		}
		return s.catalog.Edit(tx, catalog.System{}, b).Amend(p, p.Version, v, catalog.Amendment{})
	})
	if err == nil && n.file != nil {
		n.file.release()
		n.file.base = staged.Pin()
	}
	return err
}
