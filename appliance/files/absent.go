package files

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// reclaimPatience ends the wait for a lock if an absent session can't be evicted, as in a read-only pool.
	reclaimPatience = 10 * time.Minute
	// sweepBatch is how many traces one transaction drops.
	sweepBatch = 32
	// resendSweeps is for how many calls of FinishRecovery a session that has resumed may keep its tenant's drafts held.
	resendSweeps = 24
)

// recovery is the time after a start in which recorded sessions are absent.
type recovery struct {
	generation uint64 // higher for each service than for the one before

	pending atomic.Bool // a session is absent
	mu      sync.Mutex
	absent  map[*Remote]bool // true for those that may hold locks
	changed chan struct{}
	held    []*Handle // keep the drafts that absent sessions may go on with
	// resending has the sessions that may yet send a call again that an earlier service made, and didn't answer.
	// If that created or truncated a file, only its draft says so.
	resending map[*Remote]*resend
	sweepDue  bool
}

type resend struct {
	call   uint64 // the last that has a receipt; the session's floor passes it once it is answered
	sweeps int    // that have waited for it
}

func (r *recovery) begin(generation uint64) {
	r.generation, r.absent, r.changed = generation, map[*Remote]bool{}, make(chan struct{})
	r.resending, r.sweepDue = map[*Remote]*resend{}, true
}

func (r *recovery) expect(session *Remote, locking bool) {
	r.absent[session] = locking
	for floor, call := session.floor.Load(), uint64(0); call < CallWindow; call++ {
		if session.begun.has(floor + call) {
			r.resending[session] = &resend{call: floor + call}
		}
	}
	r.pending.Store(true)
}

// settle notes that a session is back, or gone for good.
func (r *recovery) settle(session *Remote) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, absent := r.absent[session]; absent {
		delete(r.absent, session)
		r.pending.Store(len(r.absent) > 0)
		close(r.changed)
		r.changed, r.sweepDue = make(chan struct{}), true
	}
}

func (r *recovery) sweepAgain() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sweepDue = true
}

// beginSweep reports whether there may be something to sweep.
func (r *recovery) beginSweep() (due bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for session, last := range r.resending {
		if _, absent := r.absent[session]; absent {
			continue
		}
		if last.sweeps++; last.sweeps > resendSweeps || session.ended.Load() || session.floor.Load() > last.call {
			delete(r.resending, session)
			r.sweepDue = true
		}
	}
	due, r.sweepDue = r.sweepDue, false
	return due
}

// keeps reports whether a tenant's held drafts and its traces may still be needed.
func (r *recovery) keeps(tenant record.TenantID) bool {
	if r.awaits(tenant) {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for session := range r.resending {
		if session.scope.Tenant == tenant {
			return true
		}
	}
	return false
}

// find returns a channel that is closed at the next change if an absent session matches, and otherwise nil.
func (r *recovery) find(matches func(session *Remote, locking bool) bool) <-chan struct{} {
	if !r.pending.Load() {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for session, locking := range r.absent {
		if matches(session, locking) {
			return r.changed
		}
	}
	return nil
}

func (r *recovery) awaits(tenant record.TenantID) bool {
	return r.find(func(session *Remote, _ bool) bool { return session.scope.Tenant == tenant }) != nil
}

// Absent returns the recorded sessions that have neither resumed nor been evicted.
func (s *Service) Absent() []*Remote {
	s.recovery.mu.Lock()
	defer s.recovery.mu.Unlock()
	return slices.Collect(maps.Keys(s.recovery.absent))
}

// Replaying reports whether the session began under an earlier service, and hasn't resumed yet.
func (r *Remote) Replaying() bool {
	return r.recovery.find(func(session *Remote, _ bool) bool { return session == r }) != nil
}

// AwaitReclaims waits until no absent session may hold a lock on the tenant's files, or cancel is closed.
func (s *Session) AwaitReclaims(cancel <-chan struct{}) error {
	var patience <-chan time.Time
	for {
		changed := s.recovery.find(func(session *Remote, locking bool) bool { return locking && session.scope.Tenant == s.scope.Tenant })
		if changed == nil {
			return nil
		}
		if patience == nil {
			patience = time.After(reclaimPatience)
		}
		select {
		case <-changed:
		case <-cancel:
			return filelock.ErrInterrupted
		case <-patience:
			return fault.New(fault.Unavailable, "a mount that may hold the lock is away, and can't be evicted")
		}
	}
}

// holdDraft opens a saved draft as a dirty file, if a mount of its tenant is absent. Every mount
// then sees it as before the restart, and S3 doesn't.
func (s *Service) holdDraft(id Inode) (held bool, _ error) {
	if !s.recovery.pending.Load() {
		return false, nil
	}
	n := &node{id: id}
	session, err := s.readDraft(n)
	if session == nil {
		return false, err
	}
	s.recovery.held = append(s.recovery.held, session.newHandle(n, OpenOptions{}, storage{}))
	return true, nil
}

// readDraft is loadDraft in a transaction of its own. It returns no session if it fails.
func (s *Service) readDraft(n *node) (session *Session, _ error) {
	discard := func() {
		if n.file != nil {
			n.file.release()
			n.file = nil
		}
	}
	err := s.view(func(tx *store.Tx) (err error) {
		discard()
		session, err = s.loadDraft(tx, n)
		return err
	})
	if session == nil || err != nil {
		discard()
		return nil, err
	}
	return session, nil
}

// loadDraft gives a node its location and its file. It returns no session if the draft is not to be held.
func (s *Service) loadDraft(tx *store.Tx, n *node) (*Session, error) {
	saved, err := getDraft(tx, n.id)
	if saved == nil {
		return nil, err
	}
	t, err := getTrace(tx, n.id)
	if err != nil {
		return nil, err
	}
	n.location, n.traced = saved.location, t.bucket != ""
	var stored *record.Version
	p, err := s.placeOf(tx, n)
	switch {
	case err == nil:
		stored, t.key = p.Version, p.Key
	case !errors.Is(err, fault.Stale):
		return nil, err
	case saved.version == nil || !n.traced:
		return nil, nil
	}
	b, err := s.catalog.Bucket(tx, saved.bucket)
	if errors.Is(err, fault.NoSuchBucket) || err == nil && (!s.recovery.awaits(b.Tenant) || stored == nil && b.Tenant != t.tenant) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	v := cmp.Or(saved.version, stored)
	base, err := s.content.Pin(tx, v.Content)
	if err != nil {
		return nil, err
	}
	session := s.newSession("recovery", Scope{Tenant: b.Tenant})
	n.bucket, n.file = &bucketName{b.Name, b.ID}, session.newFile(t.key, v, bytes{draft: s.content.NewDraft(base, storage{}.Options)})
	f := n.file
	f.version.Attributes = v.Attributes // without the defaults of a mount that isn't the writer's
	f.changes, f.saved, f.author, f.described = 1, 1, author{session: session}, saved.described
	f.gone, f.unnamed = stored == nil, stored == nil && t.unnamed
	return session, nil
}

// FinishRecovery publishes the held drafts that no mount has gone on with, and drops the traces that none
// needs, for each tenant that has no absent session left. Run calls it.
func (s *Service) FinishRecovery() {
	r := &s.recovery
	if !r.beginSweep() {
		return
	}
	r.held = slices.DeleteFunc(r.held, func(h *Handle) bool {
		if r.keeps(h.session.scope.Tenant) {
			return false
		}
		if err := h.closeAsWriter(); err != nil {
			s.config.Log.Error("a file that was being written could not be published", "bucket", h.node.bucket.name, "inode", h.node.id, "error", err)
		}
		return true
	})
	if err := s.sweepTraces(); err != nil {
		s.config.Log.Debug("the traces of open files could not be dropped, and the next sweep tries again", "error", err)
		r.sweepAgain()
	}
}

// closeAsWriter publishes the file unless somebody is writing it.
func (h *Handle) closeAsWriter() error {
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	h.write = true
	h.node.file.writers++
	return h.close()
}

func (s *Service) sweepTraces() error {
	for from := table.Traces.Key(); from != nil; {
		var ids []Inode
		err := s.store.ViewNoWait(func(tx *store.Tx) error {
			cursor := tx.Scan(from, table.End(table.Traces.Key()))
			defer cursor.Close()
			for from = nil; from == nil && cursor.Next(); {
				id := Inode(binary.BigEndian.Uint64(cursor.Key()[1:]))
				if len(ids) == sweepBatch {
					from = traceKey(id)
				} else if !s.recovery.keeps(decodeTrace(cursor.Value()).tenant) {
					ids = append(ids, id)
				}
			}
			return cursor.Err()
		})
		if err == nil && len(ids) > 0 {
			err = s.store.UpdateNoWait(func(tx *store.Tx) error { return s.dropUnneededTraces(tx, ids) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) dropUnneededTraces(tx *store.Tx, ids []Inode) error {
	for _, id := range ids {
		s.mu.Lock()
		n := s.nodes[id]
		open := n != nil && n.remoteHandles > 0
		if open {
			n.traced = true
		}
		s.mu.Unlock()
		if open {
			continue
		}
		if err := s.dropTrace(tx, id); err != nil && !errors.Is(err, fault.Damaged) {
			return err
		}
	}
	return nil
}
