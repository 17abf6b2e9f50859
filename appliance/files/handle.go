package files

import (
	"context"
	"errors"
	"sync/atomic"
	"syscall"

	"github.com/basaltstore/basalt/appliance/audit"
	"github.com/basaltstore/basalt/appliance/catalog"
	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/policy"
	"github.com/basaltstore/basalt/appliance/record"
	"github.com/basaltstore/basalt/appliance/store"
)

// Handle is an open file. It is safe for concurrent use.
type Handle struct {
	session *Session
	node    *node
	id      uint64
	opener  Caller
	write   bool

	lastWriter atomic.Uint32

	// Under the node's lock.
	wrote  uint64 // the file's changes after the last one made through this handle
	closed bool
}

// OpenOptions say how a file is opened.
type OpenOptions struct {
	Caller
	Read, Write, Truncate bool
	DropPrivileges        bool // truncating clears the set-user-ID and set-group-ID bits
	// Held, if it is a handle of the same file, lets the file be opened even
	// though it has been replaced since.
	Held *Handle
}

// Open opens a regular file. Access is checked here, and again only when the file is published.
func (s *Session) Open(id Inode, o OpenOptions) (*Handle, error) {
	n, err := s.node(id)
	if err != nil {
		return nil, err
	}
	if n.directory {
		return nil, fault.IsDirectory
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	d := newDeed(audit.Get, "open", o.Caller, n)
	h, err := s.open(n, o, &d)
	if !o.Read {
		d.kind = audit.Put
	}
	if errors.Is(err, fault.Stale) || err == nil && !o.Read {
		return h, err
	}
	return h, s.report(&d, err)
}

// open is for a caller that holds n.mu.
func (s *Session) open(n *node, o OpenOptions, d *deed) (*Handle, error) {
	if o.Write = o.Write || o.Truncate; o.Write {
		if err := s.checkWritable(n); err != nil {
			return nil, err
		}
	}
	var held bytes
	var encrypt bool
	err := s.view(func(tx *store.Tx) (err error) {
		held.release()
		if encrypt, err = s.admit(tx, n, o, d); err == nil && n.file == nil {
			held, err = s.bytesOf(tx, d.version)
		}
		return err
	})
	if err != nil {
		held.release()
		return nil, err
	}
	if n.file == nil {
		n.file = s.newFile(d.key, d.version, held)
		s.suspectFragments(n, d.version.Content)
	}
	h := s.newHandle(n, o, encrypt)
	if o.Truncate {
		if err := h.truncate(0, WriteOptions{Caller: o.Caller, DropPrivileges: o.DropPrivileges}); err != nil {
			return nil, errors.Join(err, h.close())
		}
		h.wrote = 0 // a shell closes a duplicate before it writes, and that must not publish an empty file
	}
	return h, nil
}

// admit decides whether a file may be opened, and notes its version in d.
func (s *Session) admit(tx *store.Tx, n *node, o OpenOptions, d *deed) (encrypt bool, err error) {
	b, err := s.bucketOf(tx, n)
	if err != nil {
		return false, err
	}
	p, read, err := s.readablePlace(tx, n)
	if f := n.file; errors.Is(err, fault.Stale) && f != nil && (f.unnamed || n.remains.Load() != nil || o.Held != nil && o.Held.node == n) {
		// What a mount unlinked can be opened again through /proc.
		p, err = &catalog.Place{Key: f.key}, nil
		p.Version = f.version
	}
	if err != nil {
		return false, err
	}
	if d.concerns(p); o.Read {
		if err := s.actor.Authorize(read, b, p.Key, p.Version); err != nil {
			return false, err
		}
	}
	if p.Version.Encryption.Cipher == record.CustomerKey {
		return false, fault.New(fault.KeyRequired, "the object is encrypted with a customer's key")
	}
	if !o.Write {
		return false, nil
	}
	if err := catalog.CheckRewrite(s.actor, b, p); err != nil {
		return false, err
	}
	return s.mustEncrypt(b, p.Version)
}

// readablePlace is placeOf that also serves .asof, with the permission that reading needs.
func (s *Session) readablePlace(tx *store.Tx, n *node) (p *catalog.Place, read policy.Action, err error) {
	if n.past == nil {
		p, err = s.placeOf(tx, n)
		return p, policy.GetObject, err
	}
	p = &catalog.Place{Key: n.past.key}
	if p.Version, err = s.pastVersion(tx, n); err == nil && p.Version == nil {
		err = errStale()
	}
	return p, policy.GetObjectVersion, err
}

func (s *Session) newFile(key string, v *record.Version, held bytes) *file {
	own := *v
	own.Attributes = s.fileAttributes(v)
	return &file{key: key, version: &own, bytes: held, encrypted: v.Encryption.Cipher == record.MasterKey}
}

// newHandle adds a handle to n.file. The caller holds n.mu.
func (s *Session) newHandle(n *node, o OpenOptions, encrypt bool) *Handle {
	f := n.file
	if f.handles++; f.handles == 1 {
		s.mu.Lock()
		s.hold(n)
		s.mu.Unlock()
	}
	if o.Write {
		f.writers++
		if f.draft == nil {
			f.encrypt = encrypt
		}
	}
	return &Handle{session: s, node: n, id: s.serial.Add(1), opener: o.Caller, write: o.Write}
}

// Inode returns the file's inode.
func (h *Handle) Inode() Inode { return h.node.id }

// Writable reports whether the handle was opened for writing.
func (h *Handle) Writable() bool { return h.write }

// LastWriter returns the thread that last changed the file through this handle, or zero.
func (h *Handle) LastWriter() uint32 { return h.lastWriter.Load() }

// reading runs read while the file can't change.
func reading[T int | int64](h *Handle, read func(*file) (T, error)) (T, error) {
	h.node.mu.RLock()
	defer h.node.mu.RUnlock()
	if h.closed {
		return 0, errStale()
	}
	return read(h.node.file)
}

// changing runs change with the file to itself.
func (h *Handle) changing(change func(*file) error) error {
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	if h.closed {
		return errStale()
	}
	return change(h.node.file)
}

// ReadAt returns fewer bytes than dst holds only at the end of the file.
func (h *Handle) ReadAt(dst []byte, offset int64) (int, error) {
	return reading(h, func(f *file) (int, error) { return f.readAt(dst, offset) })
}

// SeekData returns the first offset from the given one on that isn't in a hole, or fault.NoData.
func (h *Handle) SeekData(offset int64) (int64, error) {
	return reading(h, func(f *file) (int64, error) { return f.layout().SeekData(context.Background(), offset) })
}

// SeekHole is SeekData's opposite. The end of the file counts as a hole.
func (h *Handle) SeekHole(offset int64) (int64, error) {
	return reading(h, func(f *file) (int64, error) { return f.layout().SeekHole(context.Background(), offset) })
}

// Flush publishes the file if it has changes that were made through this handle.
// It doesn't wait for the drives to flush.
func (h *Handle) Flush() error {
	if !h.write {
		return nil
	}
	return h.changing(func(f *file) error {
		if h.wrote <= f.published {
			return nil
		}
		return h.session.publish(h.node)
	})
}

// Sync publishes the file, and waits until it is on the drives.
func (h *Handle) Sync() error {
	if err := h.changing(func(*file) error { return h.session.publish(h.node) }); err != nil {
		return err
	}
	return h.session.Sync()
}

// Close ends the handle. The last writer publishes the file; if that fails, the
// file goes back to what S3 sees. Close may be called twice.
func (h *Handle) Close() error {
	h.session.locks.ReleaseHandle(uint64(h.node.id), h.id)
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	return h.close()
}

func (h *Handle) close() (err error) {
	if h.closed {
		return nil
	}
	s, n, f := h.session, h.node, h.node.file
	h.closed = true
	if h.write {
		if f.writers--; f.writers == 0 || h.wrote > f.published {
			err = s.publish(n)
		}
		if err != nil && f.writers == 0 {
			err = errors.Join(err, s.abandon(n))
		}
	}
	if f.handles--; f.handles == 0 {
		f.release()
		n.file = nil
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.unsaved, n)
		s.release(n)
	}
	return err
}

// Readlink returns a symbolic link's target.
func (s *Session) Readlink(id Inode) ([]byte, error) {
	n, err := s.node(id)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	h, err := s.open(n, OpenOptions{Read: true}, new(deed))
	if err != nil {
		return nil, err
	}
	target := make([]byte, min(n.file.size(), maxTargetBytes))
	if !isType(n.file.version.Attributes.Mode, syscall.S_IFLNK) {
		err = fault.New(fault.InvalidArgument, "the file is not a symbolic link")
	} else {
		_, err = n.file.readAt(target, 0)
	}
	return target, errors.Join(err, h.close())
}
