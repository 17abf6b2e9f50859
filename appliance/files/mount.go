package files

import "github.com/basaltstore/basalt/appliance/files/filelock"

// Source is where a mount's files come from: a Service, or a client of one on another machine.
type Source interface {
	// Mount begins a session, as Service.Attach does.
	Mount(name string, scope Scope, cache Cache) (Mount, error)
}

// Mount is what a kernel's requests are translated into. Session describes its methods.
type Mount interface {
	Names
	Attributes
	Open(Inode, OpenOptions) (File, error)
	Create(parent Inode, name string, spec Spec) (File, Attr, error)
	CreateUnnamed(parent Inode, spec Spec) (File, Attr, error)
	Space() (total, free int64, err error)
	Sync() error
	// Distant reports that the calls go over a network, and may wait for as long as that is down. The kernel
	// must then not remember that a name is absent, so that every open finds what another machine has closed.
	Distant() bool
	// Stopping says that the mount is about to be closed, so that no call may wait for long any more.
	Stopping()
	Close() error
}

// Names is the part of a Mount that finds and changes the entries of directories.
type Names interface {
	Root() Inode
	Lookup(parent Inode, name string) (Attr, error)
	Forget(id Inode, lookups uint64)
	List(Inode) (Directory, error)
	Make(parent Inode, name string, spec Spec) (Attr, error)
	Link(by Caller, id, parent Inode, name string) (Attr, error)
	Unlink(by Caller, parent Inode, name string) error
	Rmdir(by Caller, parent Inode, name string) error
	Rename(by Caller, from, to Name, mode RenameMode) error
}

// Attributes is the part of a Mount that describes inodes.
type Attributes interface {
	Stat(Inode) (Attr, error)
	Update(Inode, Update) (Attr, error)
	Readlink(Inode) ([]byte, error)
	Xattr(id Inode, name string) (string, error)
	Xattrs(id Inode, privileged bool) ([]string, error)
	SetXattr(by Caller, id Inode, name, value string, o XattrOptions) error
	RemoveXattr(by Caller, id Inode, name string) error
}

// Directory is an open directory, as a Listing is.
type Directory interface {
	Read(Page) ([]Entry, error)
}

// File is an open file. Handle describes its methods.
type File interface {
	Locks
	Inode() Inode
	Writable() bool
	// KeepsPages reports whether the pages that the kernel had before the file was opened are still right.
	KeepsPages() bool
	DroppedPrivileges() bool
	LastWriter() uint32

	Read(dst []byte, offset int64, wait Wait) (int, error)
	SeekData(offset int64) (int64, error)
	SeekHole(offset int64) (int64, error)
	WriteAt(data []byte, offset int64, o WriteOptions) error
	Allocate(Allocation, WriteOptions) error
	CopyFrom(source File, from, to, length int64, o WriteOptions) (int64, error)
	Flush() error
	Sync() error
	Close() error
}

// Locks is the part of a File that takes advisory locks.
type Locks interface {
	Conflict(filelock.Lock) (filelock.Lock, error)
	TryLock(filelock.Lock) error
	Lock(cancel <-chan struct{}, lock filelock.Lock) error
	Unlock(owner uint64)
}

// Mount implements Source.
func (s *Service) Mount(name string, scope Scope, cache Cache) (Mount, error) {
	session, err := s.Attach(name, scope, cache)
	if err != nil {
		return nil, err
	}
	return localMount{session}, nil
}

// localMount is a Session as a Mount.
type localMount struct{ *Session }

func (localMount) Distant() bool { return false }

func (localMount) Stopping() {}

func (m localMount) List(id Inode) (Directory, error) { return m.Session.List(id) }

func (m localMount) Open(id Inode, o OpenOptions) (File, error) {
	h, err := m.Session.Open(id, o)
	return asFile(h), err
}

func (m localMount) Create(parent Inode, name string, spec Spec) (File, Attr, error) {
	h, attr, err := m.Session.Create(parent, name, spec)
	return asFile(h), attr, err
}

func (m localMount) CreateUnnamed(parent Inode, spec Spec) (File, Attr, error) {
	h, attr, err := m.Session.CreateUnnamed(parent, spec)
	return asFile(h), attr, err
}

func asFile(h *Handle) File {
	if h == nil {
		return nil
	}
	return h
}
