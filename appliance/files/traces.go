package files

import (
	"errors"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const traceFormat = 1

// trace is a record of the traces table: what has become of a file that a mount on another machine
// may have open. The bytes of one that has lost its last name are in its saved draft.
type trace struct {
	tenant record.TenantID
	bucket string
	// location is where it was moved to. It is zero if it hasn't moved, or has lost that name.
	location
	key     string // of a file without a name, for the policies
	unnamed bool   // it has never had one
	// changedIn is the generation in which it was last changed while a session was absent, and changedBy says by which.
	changedIn uint64
	changedBy SessionID
}

func traceKey(id Inode) []byte { return table.Traces.Key(uint64(id)) }

func (t *trace) encode() []byte {
	b := wire.AppendBytes(wire.AppendBytes([]byte{traceFormat}, t.tenant), t.bucket)
	b = wire.AppendBytes(wire.AppendBytes(wire.AppendUint(b, uint64(t.dir)), t.name), t.key)
	return wire.AppendUint(wire.AppendUint(wire.AppendBool(b, t.unnamed), t.changedIn), uint64(t.changedBy))
}

// decodeTrace returns the zero value for none. It does so for a damaged one too, since that must not keep a file from being deleted.
func decodeTrace(raw []byte) trace {
	r := wire.NewReader(raw)
	if r.Byte() != traceFormat {
		return trace{}
	}
	t := trace{record.TenantID(r.Text()), r.Text(), location{record.ID(r.Uint()), r.Text()}, r.Text(), r.Bool(), r.Uint(), SessionID(r.Uint())}
	if r.End() != nil {
		return trace{}
	}
	return t
}

func getTrace(tx *store.Tx, id Inode) (trace, error) {
	raw, err := tx.Get(traceKey(id))
	return decodeTrace(raw), err
}

// trace changes an inode's trace, or begins one.
func (s *Service) trace(e *catalog.Edit, id Inode, change func(*trace)) error {
	t, err := getTrace(e.Tx, id)
	t.tenant, t.bucket = e.Bucket.Tenant, e.Bucket.Name
	change(&t)
	e.Tx.Adopt(traceKey(id), t.encode())
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := s.nodes[id]; n != nil {
		n.traced = true
	}
	return err
}

// traceChange is part of each transaction that changes an inode's bytes or attributes.
// A session without a kernel only publishes a held draft, which overtakes nobody.
func (s *Session) traceChange(e *catalog.Edit, id Inode) error {
	if s.listener == nil || !s.recovery.awaits(e.Bucket.Tenant) {
		return nil
	}
	return s.trace(e, id, func(t *trace) {
		if t.changedIn, t.changedBy = s.recovery.generation, 0; s.remote != nil {
			t.changedBy = s.remote.ID
		}
	})
}

func errOvertaken() error {
	return fault.New(fault.Conflict, "somebody else has changed the file while this mount was away")
}

// CheckNotOvertaken must precede the replay of a change to an inode's bytes or attributes.
// It fails if somebody else has changed them since.
func (r *Remote) CheckNotOvertaken(id Inode) error {
	return r.view(func(tx *store.Tx) error { return r.checkNotOvertaken(tx, id) })
}

func (r *Remote) checkNotOvertaken(tx *store.Tx, id Inode) error {
	if n := r.find(id); n != nil {
		if by := n.changedBy.Load(); by != 0 && by != r.id {
			return errOvertaken()
		}
	}
	t, err := getTrace(tx, id)
	if t.changedIn > r.stored().generation && t.changedBy != r.ID {
		return errOvertaken()
	}
	return err
}

// tracker is the service as a catalog.Tracker.
type tracker struct{ *Service }

// follows reports whether a mount on another machine may have a file open. If so, its last close looks for a trace.
func (s tracker) follows(e *catalog.Edit, id Inode) bool {
	if s.remotes.Load() == 0 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.nodes[id]
	if n != nil && n.remoteHandles > 0 {
		n.traced = true
		return true
	}
	if n != nil {
		n.untraced = true
	}
	return s.recovery.awaits(e.Bucket.Tenant)
}

// expectHandle counts a handle from before a mount on another machine looks at a file until done is called. So a
// transaction that moves or removes the file either is seen by that look, or leaves a trace. The caller holds n.mu.
func (s *Session) expectHandle(n *node) (done func()) {
	s.mu.Lock()
	n.remoteHandles++
	untraced := n.untraced
	n.untraced = false
	s.mu.Unlock()
	if untraced { // writers take turns, so this one follows it
		_ = s.store.UpdateNoWait(func(*store.Tx) error { return nil }) // if the store can't be written, that one has failed
	}
	return func() {
		s.mu.Lock()
		n.remoteHandles--
		needless := n.traced && n.file == nil
		s.mu.Unlock()
		if needless {
			s.recovery.sweepAgain()
		}
	}
}

func (s tracker) Moved(e *catalog.Edit, to *catalog.Place) error {
	if !s.follows(e, to.Inode()) {
		return nil
	}
	return s.trace(e, to.Inode(), func(t *trace) { t.location = location{to.In, to.Name} })
}

func (s tracker) Leaving(e *catalog.Edit, key string, v *record.Version) error {
	if !s.follows(e, v.Inode) {
		return nil
	}
	if err := s.trace(e, v.Inode, func(t *trace) { t.location, t.key, t.unnamed = location{}, key, false }); err != nil {
		return err
	}
	if v.Links > 1 || v.Remote.Only {
		return nil
	}
	saved, err := getDraft(e.Tx, v.Inode)
	if saved != nil && saved.version != nil || errors.Is(err, fault.Damaged) {
		return nil
	} else if err != nil {
		return err
	}
	kept := &record.Version{Summary: v.Summary, Content: v.Content, Encryption: v.Encryption, Attributes: v.Attributes, Metadata: v.Metadata, Tags: v.Tags}
	putDraft(e.Tx, v.Inode, savedDraft{bucket: e.Bucket.Name, version: kept})
	return s.content.Share(e.Tx, v.Content)
}

// keepsOrphan reports whether an open file without a name is saved all the same, since a mount on
// another machine may need it after a restart. Its last close then drops the draft.
func (s *Service) keepsOrphan(n *node) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	n.traced = n.traced || n.remoteHandles > 0
	return n.traced
}

// untrace follows a file's last close. The caller holds n.mu.
func (s *Session) untrace(n *node) {
	s.mu.Lock()
	traced := n.traced
	n.traced = false
	s.mu.Unlock()
	if !traced {
		return
	}
	f := n.file
	if s.recovery.awaits(s.scope.Tenant) {
		// A mount that is resuming may have yet to open it again.
		if f.gone && f.saved < f.changes && f.draft != nil {
			if err := f.author.session.commit(&commit{node: n, draftOnly: true}); err != nil && !errors.Is(err, fault.Stale) {
				s.config.Log.Error("the changes to a file without a name could not be kept for its mount", "inode", n.id, "error", err)
			}
		}
		return
	}
	s.names.RLock()
	defer s.names.RUnlock()
	err := s.store.UpdateNoWait(func(tx *store.Tx) error {
		if f.gone { // its changes go with it, and couldn't be made again
			f.putReceipts(tx, n.id)
		}
		return s.dropTrace(tx, n.id)
	})
	if err != nil {
		s.recovery.sweepAgain()
	}
}

// dropTrace removes a trace, and the draft of a file that has no name.
func (s *Service) dropTrace(tx *store.Tx, id Inode) error {
	tx.Freeing()
	tx.Delete(traceKey(id))
	saved, err := getDraft(tx, id)
	if saved == nil {
		return err
	}
	if slot, err := slotOf(tx, id, saved.location); err != nil || slot.Exists() {
		return err
	}
	return dropDraft(tx, s.content, id)
}
