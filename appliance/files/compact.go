package files

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// maxFragmentedFiles bounds the files that wait to be rewritten. One that finds no
// room is noticed again when it is next opened or published.
const maxFragmentedFiles = 4096

// maxDeferral is how long a rewrite gives way to clients.
const maxDeferral = time.Minute

// noteFragmented notes a file for Compact if its content calls for that.
func (s *Session) noteFragmented(n *node, c content.Content) {
	if !c.Fragmented() || s.checkWritable(n) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, noted := s.fragmented[n]; !noted && len(s.fragmented) < maxFragmentedFiles {
		s.fragmented[s.hold(n)] = s.now()
	}
}

// Compact rewrites the files that overwriting has left in many pieces. Run calls
// it, and nobody else may at the same time.
//
// A file that has not changed since the last call is rewritten whole, once the service is idle or
// maxDeferral has passed. In a file that keeps changing, only the dead space is reclaimed.
func (s *Service) Compact(ctx context.Context) {
	s.mu.Lock()
	candidates := maps.Clone(s.fragmented)
	s.mu.Unlock()
	if len(candidates) == 0 {
		return
	}
	idle := s.wasIdle()
	for n, since := range candidates {
		var err error
		switch quiet, overwrittenDraft := n.activity(); {
		case ctx.Err() != nil:
			return
		case overwrittenDraft != nil:
			err = s.reclaim(ctx, n, overwrittenDraft)
		case quiet && (idle || s.now()-since > record.Time(maxDeferral)):
			s.mu.Lock()
			delete(s.fragmented, n)
			s.mu.Unlock()
			err = s.compact(ctx, n)
			s.mu.Lock()
			s.release(n)
			s.mu.Unlock()
		}
		if err != nil && !errors.Is(err, fault.Stale) && ctx.Err() == nil {
			s.config.Log.Warn("a fragmented file could not be rewritten", "bucket", n.bucket.name, "inode", n.id, "error", err)
		}
	}
}

// wasIdle reports whether no file was opened and no name changed since the last call.
func (s *Service) wasIdle() bool {
	last := s.lastActivity
	s.lastActivity = s.serial.Load() + s.treeChanges.Load()
	return s.lastActivity == last
}

// activity reports whether a file is as it was at the last call. If it isn't, and
// enough has been overwritten to be worth a look, it returns the draft.
func (n *node) activity() (quiet bool, overwrittenDraft *content.Draft) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f := n.file
	if f == nil {
		return true, nil
	}
	quiet, f.compacted = f.compacted == f.changes && !f.dirty(), f.changes
	if !quiet && f.draft != nil && f.overwritten > f.draft.Allocated()/16 {
		f.overwritten, overwrittenDraft = 0, f.draft
	}
	return quiet, overwrittenDraft
}

// reclaim frees a draft's dead space. It pauses for as long as it has worked, so that the file's writers
// have half of the time.
func (s *Service) reclaim(ctx context.Context, n *node, draft *content.Draft) error {
	var versioned bool
	err := s.viewOf(n.tenant, func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, n)
		versioned = err == nil && keepsChunks(b)
		return err
	})
	if err != nil || versioned {
		return err
	}
	resumed := time.Now()
	return draft.Reclaim(ctx, func() {
		time.Sleep(min(time.Since(resumed), time.Second))
		resumed = time.Now()
	})
}

// keepsChunks reports whether older versions would hold on to what a rewrite replaces.
func keepsChunks(b *catalog.Bucket) bool { return b.Versioning == record.VersioningEnabled }

// compact fails with fault.Stale if the file changes meanwhile.
func (s *Service) compact(ctx context.Context, n *node) error {
	var old *content.Pinned
	var how protection.Decision
	err := s.viewOf(n.tenant, func(tx *store.Tx) error {
		old.Release()
		b, err := s.bucketOf(tx, n)
		if err != nil || keepsChunks(b) {
			return err
		}
		p, err := s.placeOf(tx, n)
		if err != nil {
			return err
		}
		v := p.Version
		if how, err = s.config.Protection.Decide(&protection.Write{Bucket: b, Key: p.Key, Version: v, Rewrite: true, Cipher: v.Encryption.Cipher}); err == nil {
			old, err = s.content.Pin(tx, v.Content)
		}
		return err
	})
	defer func() { old.Release() }()
	if old == nil || err != nil {
		return err
	}
	staged, err := old.Defragment(ctx, how.Options)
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
	err := s.editUnannounced(n, func(e *catalog.Edit, p *catalog.Place) (err error) {
		if !p.Version.Content.Equal(old) {
			return errStale()
		}
		v := p.Version.Clone()
		v.Placement = ""
		if v.Content, err = staged.Commit(e.Tx); err != nil {
			return err
		}
		if err := s.content.Drop(e.Tx, p.Version.Content); err != nil {
			return err
		}
		return e.Amend(p, p.Version, v, catalog.Amendment{})
	})
	if err == nil && n.file != nil {
		n.file.release()
		n.file.base = staged.Pin()
	}
	return err
}
