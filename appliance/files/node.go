package files

import (
	"sync"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Inode names a file or a directory. It outlasts renames and restarts.
type Inode = record.ID

// tenantRoot is the directory that holds a tenant's buckets.
const tenantRoot Inode = 0

// maxPrefixes bounds the cache of directories' paths.
const maxPrefixes = 4096

// node is an inode that a kernel knows or has open. Its attributes stay in the
// store; the node only says where.
type node struct {
	id        Inode
	directory bool
	bucket    *bucketName // nil for tenantRoot
	past      *past       // nil unless it lies in .asof
	tenant    *tenant     // of the session that entered it; all tenants share tenantRoot, whose own is never used
	nameBytes int         // of the names with which it entered the table

	// Under Service.mu.
	references int
	location
	remoteHandles int  // those of mounts on other machines
	traced        bool // it may have a record in the table of traces
	untraced      bool // a transaction that may not be visible yet has moved it without a trace
	// staleSizes holds, by session, the sizes that a kernel may still take for the file's. It is usually nil.
	staleSizes map[uint64]*sizeSet

	// unborn is set until the file's creation has succeeded, and for good if that fails.
	unborn atomic.Bool
	// handover is held while the changes of a lock's earlier holders are made durable.
	handover sync.Mutex
	// unlockers have given up a lock since then. It is under Service.mu.
	unlockers []*Remote

	// changedBy is the session that has changed the open file, or severalSessions.
	changedBy atomic.Uint64

	// published is the transaction that last took over the file's draft. What
	// was read before it is out of date.
	published atomic.Uint64
	// noExtendedAttrs is set if the inode has no attributes in Extended. It saves a read of the store, since
	// kernels ask for them before writes and for every line of ls -l. Only a mount sets them.
	noExtendedAttrs atomic.Bool
	// lastAttr holds the final attributes of an inode, once a mount has removed its last name.
	lastAttr atomic.Pointer[Attr]
	// removedBy is the session of that mount.
	removedBy atomic.Uint64

	mu   sync.RWMutex
	file *file // nil unless it is open
	// These two are zero unless it is open.
	uncounted int64
	excess    excess
}

// location is the entry through which a file was last reached.
type location struct {
	dir  record.ID
	name string
}

// bucketName tells a bucket from a later one of the same name.
type bucketName struct {
	name string
	id   record.ID
}

func errStale() error { return fault.New(fault.Stale, "the file has been removed or replaced") }

func errNoEntry() error { return fault.NoSuchKey }

// hold returns the node with template's id, which is template itself if there is
// none yet, and adds a reference. The caller has s.mu.
func (s *Session) hold(template *node) *node {
	n := s.nodes[template.id]
	if n == nil {
		n, template.tenant = template, s.tenant
		if n.nameBytes = len(n.name); n.past != nil {
			n.nameBytes += len(n.past.moment) + len(n.past.key)
		}
		s.nodes[n.id] = n
	}
	n.references++
	return n
}

// weight returns how many times InodeBytes the node takes, to the nearest.
func (n *node) weight() int { return 1 + (n.nameBytes+InodeBytes/2)/InodeBytes }

// release drops a reference. The caller has s.mu.
func (s *Service) release(n *node) {
	if n.references--; n.references == 0 {
		delete(s.nodes, n.id)
	}
}

// find returns nil if no kernel knows the inode.
func (s *Service) find(id Inode) *node {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.nodes[id]
}

func (s *Service) locationOf(n *node) location {
	s.mu.Lock()
	defer s.mu.Unlock()
	return n.location
}

// slotOf returns where a file's record is. The slot is empty if the file is gone.
func slotOf(tx *store.Tx, id Inode, at location) (tree.Slot, error) {
	if at.dir != 0 {
		entry, err := tree.Lookup(tx, at.dir, at.name)
		if err != nil || entry.Version != nil && entry.Version.Inode == id {
			return tree.Slot{In: at.dir, Name: at.name, Entry: entry}, err
		}
	}
	linked, err := tree.Linked(tx, id)
	return tree.Slot{Entry: tree.Entry{Version: linked}}, err
}

// placeOf returns a file's place, or fault.Stale. The caller holds s.names.
func (s *Service) placeOf(tx *store.Tx, n *node) (*catalog.Place, error) {
	slot, err := slotOf(tx, n.id, s.locationOf(n))
	switch {
	case err != nil:
		return nil, err
	case !slot.Exists():
		return nil, errStale()
	}
	return s.place(tx, slot)
}

// place adds a slot's key. The caller holds s.names.
func (s *Service) place(tx *store.Tx, slot tree.Slot) (*catalog.Place, error) {
	if slot.In == 0 {
		return catalog.OfLinked(slot.Version), nil
	}
	prefix, err := s.prefix(tx, slot.In)
	return &catalog.Place{Key: prefix + slot.Missing + slot.Name, Slot: slot}, err
}

// prefix returns what the keys in a directory start with. That changes only
// when a mount moves a directory, so the caller holds s.names.
func (s *Service) prefix(tx *store.Tx, dir record.ID) (string, error) {
	s.mu.Lock()
	prefix, known := s.prefixes[dir]
	s.mu.Unlock()
	if known {
		return prefix, nil
	}
	prefix, _, err := tree.PathWithin(tx, dir, maxReachBytes)
	if err != nil || len(prefix) > maxPathBytes {
		return prefix, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.prefixes) >= maxPrefixes {
		clear(s.prefixes)
	}
	s.prefixes[dir] = prefix
	return prefix, nil
}
