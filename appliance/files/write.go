package files

import (
	"context"
	"slices"
	"syscall"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// WriteOptions say how a file's bytes are changed.
type WriteOptions struct {
	Caller
	Mapped         bool // the kernel is writing back pages of a mapping
	Append         bool // the descriptor has O_APPEND: see Session.appends
	DropPrivileges bool // clear the set-user-ID and set-group-ID bits
	Wait           Wait // for a file's bytes to come back from a cloud pool
}

// withoutPrivileges clears set-user-ID, and set-group-ID where it means that and not mandatory locking.
func withoutPrivileges(mode uint32) uint32 {
	if mode&syscall.S_IXGRP != 0 {
		mode &^= syscall.S_ISGID
	}
	return mode &^ syscall.S_ISUID
}

// beginChange returns the file's draft, for a change after which the file ends at end or where it
// did. The caller changes the draft and then calls endChange. It holds the node's lock, which is
// released while bytes come from a cloud pool.
func (h *Handle) beginChange(end int64, o WriteOptions) (*content.Draft, error) {
	s, n, f := h.session, h.node, h.node.file
	if !h.write {
		return nil, errNotWritable()
	}
	if end < 0 || end > f.size() {
		if err := s.admitGrowth(n, end); err != nil {
			return nil, err
		}
	}
	if err := h.recall(o.Wait); err != nil {
		return nil, err
	}
	s.beginDraft(f)
	f.sizeBefore = f.draft.Size()
	return f.draft, nil
}

// beginDraft gives a file whose bytes are on the drives a draft, unless it has one.
func (s *Service) beginDraft(f *file) {
	if f.draft == nil {
		f.bytes = bytes{draft: s.content.NewDraft(f.base, f.storage.Options)}
		f.store(f.storage)
	}
}

// endChange marks the file dirty, updates its attributes and tells the other mounts. It does so
// even if the change failed with err, because a part may have been written. It returns err.
func (h *Handle) endChange(o WriteOptions, err error) error {
	s, n, f := h.session, h.node, h.node.file
	a := &f.version.Attributes
	a.Changed = s.timeOf(o.Caller)
	if err != nil { // no receipt may say that the call was carried out
		o.Call = nil
	}
	s.markDirty(n, o.Caller)
	h.wrote = f.changes
	s.setUncounted(n, n.uncounted-max(0, f.sizeBefore-f.draft.Size()))

	if !o.Mapped {
		f.timesSet = false
		h.lastWriter.Store(o.PID)
	} else {
		f.author.Caller = h.opener
	}
	if !f.timesSet {
		a.Modified = a.Changed
	}
	// The kernel removes them first, unless it has found none before and another mount set them since.
	if _, capable := a.Extended.Get(capabilityName); capable && !o.Mapped {
		a.Extended = without(slices.Clone(a.Extended), "", capabilityName)
	}
	if mode := withoutPrivileges(a.Mode); o.DropPrivileges && mode != a.Mode {
		a.Mode = mode
		h.droppedPrivileges.Store(true)
	}
	s.notifyOthers(s, Notice{Inode: n.id, Content: true})
	if err != nil {
		s.resized(n, nil, f.sizeBefore, f.draft.Size())
	} else {
		s.resized(n, s, f.sizeBefore, f.draft.Size())
	}
	return err
}

func errNotWritable() error { return fault.New(fault.NotPermitted, "the file is not open for writing") }

// prepare readies the file for new bytes. The caller holds the node's lock, which is
// let go while bytes come from a cloud pool.
func (h *Handle) prepare(o WriteOptions) error {
	if !h.write {
		return errNotWritable()
	}
	if err := h.recall(o.Wait); err != nil {
		return err
	}
	return h.session.renewStorage(h.node)
}

// admitGrowth refuses early a size at which the file could not be published.
func (s *Session) admitGrowth(n *node, size int64) error {
	if size < 0 || size > catalog.MaxObjectSize {
		return fault.New(fault.TooLarge, "a file holds at most 5 TiB")
	}
	if limits := s.catalog.Limits(s.scope.Tenant, n.bucket.name); limits.TenantBytes == 0 && limits.BucketBytes == 0 {
		return nil
	}
	before := n.uncounted
	err := s.view(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		stored, err := s.versionOf(tx, n)
		if err != nil {
			return err
		}
		freed := int64(0)
		if stored != nil && !b.Versioned() {
			freed = stored.Size
		}
		if s.remote == nil || size <= freed {
			return s.catalog.CheckQuota(tx, b, size-freed)
		}
		s.setUncounted(n, size-freed)
		return s.checkUncounted(tx, b)
	})
	if err != nil {
		s.setUncounted(n, before)
	}
	return err
}

// WriteAt copies data into the file. A failure to store it may be reported only
// by a later write, or by Flush or Sync.
func (h *Handle) WriteAt(data []byte, offset int64, o WriteOptions) error {
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	if err := h.prepare(o); err != nil {
		return err
	}
	f := h.node.file
	switch size := f.size(); {
	case o.Append && o.Call != nil && o.Call.Appended.Set:
		if offset = o.Call.Appended.Value; offset > size {
			return fault.New(fault.Conflict, "the last head could not save what others had appended before this write")
		}
	case o.Append && h.session.appends(h.node, offset, int64(len(data)), size):
		offset = size
		defer h.session.listener.Post(Notice{Inode: h.node.id, Content: true})
	case o.Mapped: // Another mount may have cut the file short.
		data = data[:max(0, min(int64(len(data)), size-offset))]
		if len(data) == 0 {
			return nil
		}
	}
	if o.Append && o.Call != nil {
		o.Call.Appended = To(offset)
	}
	f.overwritten += max(0, min(int64(len(data)), f.size()-offset))
	draft, err := h.beginChange(offset+int64(len(data)), o)
	if err != nil {
		return err
	}
	err = draft.WriteAt(context.Background(), data, offset)
	return h.endChange(o, err)
}

// truncate is for a caller that holds the node's lock.
func (h *Handle) truncate(size int64, o WriteOptions) error {
	f := h.node.file
	if size == 0 && f.remote != nil {
		defer h.session.resized(h.node, h.session, f.size(), 0)
		f.release() // there is nothing to fetch
		f.draft = h.session.content.NewDraft(nil, f.storage.Options)
	}
	draft, err := h.beginChange(size, o)
	if err != nil {
		return err
	}
	err = draft.Truncate(context.Background(), size)
	if err == nil && size == 0 {
		f.encrypted = f.storage.encrypts()
	}
	return h.endChange(o, err)
}

// Allocation is a call of fallocate(2).
type Allocation struct {
	Offset, Length int64
	Zero           bool // make the range a hole
	KeepSize       bool
}

// Allocate reserves nothing, because no write goes where the old bytes were. It
// only checks that there is room now.
func (h *Handle) Allocate(a Allocation, o WriteOptions) error {
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	f, end := h.node.file, a.Offset+a.Length
	if _, free := h.session.config.Space(); !a.Zero && end <= catalog.MaxObjectSize && a.Length-f.allocated() > free {
		return fault.New(fault.Full, "the pool has less room than that")
	}
	if a.KeepSize {
		end = 0
	}
	if !a.Zero && end >= 0 && end <= f.size() {
		return nil
	}
	draft, err := h.beginChange(end, o)
	if err != nil {
		return err
	}
	if a.Zero {
		err = draft.Punch(context.Background(), a.Offset, a.Length)
	}
	if err == nil && end > draft.Size() {
		err = draft.Truncate(context.Background(), end)
	}
	return h.endChange(o, err)
}

// CopyFrom lays a range of source over the file, and returns its length, which
// is short at source's end. The files share the chunks that ILM wants in the same
// place for both. If their encryption differs, it fails with fault.CrossDevice, and the caller must copy the bytes.
func (h *Handle) CopyFrom(source File, from, to, length int64, o WriteOptions) (int64, error) {
	own, ok := source.(*Handle)
	if !ok {
		return 0, fault.New(fault.CrossDevice, "the files are in different mounts")
	}
	pinned, encrypted, err := own.pin()
	if err != nil {
		return 0, err
	}
	defer pinned.Release()
	if length = min(length, pinned.Size()-from); length <= 0 {
		return 0, nil
	}
	return length, h.paste(content.Piece{Source: pinned, Offset: from, Length: length}, encrypted, to, o)
}

// pin returns the file's present bytes for another file to share, and whether they are encrypted.
func (h *Handle) pin() (pinned *content.Pinned, encrypted bool, err error) {
	if err := h.lock(); err != nil {
		return nil, false, err
	}
	defer h.unlock()
	f := h.node.file
	pinned, err = f.pin()
	return pinned, f.encrypted, err
}

// paste lays a piece of another file over this one, at the offset to.
func (h *Handle) paste(piece content.Piece, encrypted bool, to int64, o WriteOptions) error {
	if err := h.lock(); err != nil {
		return err
	}
	defer h.unlock()
	if err := h.prepare(o); err != nil {
		return err
	}
	f := h.node.file
	if f.storage.encrypts() != encrypted {
		return fault.New(fault.CrossDevice, "only one of the files is encrypted")
	}
	draft, err := h.beginChange(to+piece.Length, o)
	if err != nil {
		return err
	}
	err = h.session.clone(context.Background(), draft, to, piece, f.storage)
	return h.endChange(o, err)
}

// clone lays a piece of another file over a draft.
func (s *Service) clone(ctx context.Context, d *content.Draft, to int64, piece content.Piece, how storage) error {
	if s.config.Protection.Policy().Places() {
		placed, err := s.config.Protection.Share(ctx, piece, how.Options)
		if err != nil {
			return err
		}
		piece = content.Piece{Source: placed.Pin(), Length: piece.Length}
		placed.Discard()
		defer piece.Source.Release()
	}
	return d.CloneRange(ctx, to, piece)
}
