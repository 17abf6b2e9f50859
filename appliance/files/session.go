package files

import (
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/auth/access"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Scope says what a mount shows.
type Scope struct {
	Tenant   record.TenantID
	Bucket   string // empty: all of the tenant's buckets, as directories
	ReadOnly bool
	// The owner and the permissions of what came through S3.
	UID, GID          uint32
	FileMode, DirMode uint32
}

// Caller is the process behind a request.
type Caller struct {
	UID, GID, PID uint32
	Call          *Call // nil unless the request is a change by a mount on another machine
}

// Session is one mount. It is safe for concurrent use.
type Session struct {
	*Service
	id    uint64
	name  string // for the audit log
	scope Scope
	*tenant
	actor   *actor
	root    Inode
	started record.Time

	lookups  map[Inode]uint64 // as the kernel counts them; under Service.mu
	weight   int              // of those inodes; likewise
	listener Listener
	remote   *Remote // nil for a mount of this process

	// Under Service.mu.
	unheard map[*Session]Mark // what other kernels must drop before they show its changes
	waits   int               // its calls that are in AwaitOthers while their kernel holds a lock
}

// actor is the catalog.Actor of a mount. Its type lets Service.watch tell a mount's changes from S3's.
type actor struct {
	access.Mount
	session *Session
}

func (s *Service) newSession(name string, scope Scope) *Session {
	session := &Session{Service: s, id: s.serial.Add(1), name: name, scope: scope, tenant: s.tenantOf(scope.Tenant), started: s.now(), lookups: map[Inode]uint64{}}
	session.actor = &actor{access.Mount{Identities: s.config.Identities, Tenant: scope.Tenant, Now: s.catalog.Now}, session}
	return session
}

// Attach begins the session of the mount with the name given. The cache is told
// of every change that its kernel didn't make.
func (s *Service) Attach(name string, scope Scope, cache Cache) (*Session, error) {
	session := s.newSession(name, scope)
	if err := s.attach(session, NewNotifier(cache, session.knows)); err != nil {
		return nil, err
	}
	return session, nil
}

// attach finds a session's root, and from then on tells its listener of changes. If it fails, it stops the listener.
func (s *Service) attach(session *Session, listener Listener) error {
	scope, root := session.scope, &node{id: tenantRoot, directory: true}
	if scope.Bucket != "" {
		err := s.store.View(func(tx *store.Tx) error {
			b, err := s.catalog.Bucket(tx, scope.Bucket)
			if errors.Is(err, fault.NoSuchBucket) || err == nil && b.Tenant != scope.Tenant {
				return fault.Newf(fault.NoSuchBucket, "the tenant has no bucket %q: create it first", scope.Bucket)
			} else if err != nil {
				return fmt.Errorf("bucket %q: %w", scope.Bucket, err)
			}
			root.id, root.bucket = b.ID, &bucketName{b.Name, b.ID}
			return nil
		})
		if err != nil {
			listener.Stop()
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	session.root, session.listener = root.id, listener
	session.count(root)
	s.sessions = append(slices.Clone(s.sessions), session)
	return nil
}

// Close ends the session, once its handles are closed, and waits until all that it wrote is durable.
func (s *Session) Close() error {
	s.detach()
	return s.Sync()
}

func (s *Session) detach() {
	s.mu.Lock()
	s.sessions = slices.DeleteFunc(slices.Clone(s.sessions), func(other *Session) bool { return other == s })
	for id := range s.lookups {
		s.uncount(id)
	}
	for _, other := range s.sessions {
		delete(other.unheard, s)
	}
	s.mu.Unlock()
	if s.listener != nil {
		s.listener.Stop()
	}
}

// Root returns the top directory.
func (s *Session) Root() Inode { return s.root }

// Sync waits until every change to names and attributes, and every closed file, is on the drives.
func (s *Session) Sync() error { return s.store.Sync() }

// node returns an inode that the session's kernel has looked up.
func (s *Session) node(id Inode) (*node, error) {
	if n := s.find(id); n != nil {
		return n, nil
	}
	return nil, errStale()
}

// remember counts a lookup of template's inode. The caller holds s.names.
func (s *Session) remember(template *node) *node {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.count(template)
	n.location = template.location
	return n
}

// count is remember that leaves a known node's location alone. The caller holds s.mu.
func (s *Session) count(template *node) *node {
	if s.lookups[template.id]++; s.lookups[template.id] == 1 {
		s.weight += s.hold(template).weight()
	}
	return s.nodes[template.id]
}

// uncount takes back all lookups of an inode. The caller holds s.mu.
func (s *Session) uncount(id Inode) {
	n := s.nodes[id]
	s.weight -= n.weight()
	if delete(n.staleSizes, s.id); len(n.staleSizes) == 0 {
		n.staleSizes = nil
	}
	delete(s.lookups, id)
	s.release(n)
}

// Forget takes back lookups. Every Attr that is returned for a name counts as one.
func (s *Session) Forget(id Inode, lookups uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch count := s.lookups[id]; {
	case count == 0 || id == s.root:
	case count > lookups:
		s.lookups[id] = count - lookups
	default:
		s.uncount(id)
	}
}

func (s *Session) knows(id Inode) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lookups[id] > 0
}

// bucketOf returns a node's bucket, or nil for tenantRoot.
func (s *Service) bucketOf(tx *store.Tx, n *node) (*catalog.Bucket, error) {
	if n.bucket == nil {
		return nil, nil
	}
	b, err := s.catalog.Bucket(tx, n.bucket.name)
	if errors.Is(err, fault.NoSuchBucket) || err == nil && b.ID != n.bucket.id {
		return nil, errStale()
	}
	return b, err
}

// view runs read in a transaction in which it may pin content. The caller holds the tenant's names, unless no mount can rename yet.
func (s *Service) view(read func(*store.Tx) error) error { return s.content.ViewNoWait(read) }

// viewOf is view that keeps a tenant's names in place.
func (s *Service) viewOf(t *tenant, read func(*store.Tx) error) error {
	t.names.RLock()
	defer t.names.RUnlock()
	return s.view(read)
}

// view is viewOf on behalf of the session.
func (s *Session) view(read func(*store.Tx) error) error {
	return s.viewOf(s.tenant, func(tx *store.Tx) error {
		s.actIn(tx)
		return read(tx)
	})
}

// actIn begins each of a session's transactions. A mount on another machine makes its own changes
// again after a crash, so it must not be shown anybody else's before they are durable.
func (s *Session) actIn(tx *store.Tx) {
	if s.remote != nil {
		tx.ActFor(s.id)
	}
}

var errOutsideBuckets = fault.New(fault.NotPermitted,
	"the top directory holds only buckets; make one with mkdir, and put files inside it")

// edit changes a node's bucket, without waiting for the drives.
func (s *Session) edit(n *node, change func(*catalog.Edit) error) error {
	s.names.RLock()
	defer s.names.RUnlock()
	return s.apply(n, change)
}

// apply is edit for a caller that holds s.names.
func (s *Session) apply(n *node, change func(*catalog.Edit) error) error {
	if err := s.checkWritable(n); err != nil {
		return err
	}
	if n.bucket == nil {
		return errOutsideBuckets
	}
	var e *catalog.Edit
	err := s.store.UpdateNoWait(func(tx *store.Tx) error {
		s.actIn(tx)
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		e = s.catalog.Edit(tx, s.actor, b)
		return change(e)
	})
	if err == nil {
		s.catalog.Announce(e)
	}
	return err
}

// editUnannounced changes a file's record with the appliance's own rights, and notifies no kernel. It is
// for changes that stat doesn't show.
func (s *Service) editUnannounced(n *node, change func(*catalog.Edit, *catalog.Place) error) error {
	n.tenant.names.RLock()
	defer n.tenant.names.RUnlock()
	return s.store.UpdateNoWait(func(tx *store.Tx) error {
		b, err := s.bucketOf(tx, n)
		if err != nil {
			return err
		}
		p, err := s.placeOf(tx, n)
		if err != nil {
			return err
		}
		return change(s.catalog.Edit(tx, catalog.System{}, b), p)
	})
}

func (s *Session) checkWritable(n *node) error {
	if s.scope.ReadOnly || n.past != nil {
		return fault.New(fault.ReadOnly, "this part of the mount is read-only")
	}
	return nil
}

// Space returns the bytes that files can use, which the tenant's quota and a
// mounted bucket's may lower.
func (s *Session) Space() (total, free int64, err error) {
	total, free = s.config.Space()
	limits := s.catalog.Limits(s.scope.Tenant, s.scope.Bucket)
	lower := func(limit, used int64) {
		if limit > 0 {
			total, free = min(total, limit), min(free, max(limit-used, 0))
		}
	}
	err = s.store.ViewNoWait(func(tx *store.Tx) error {
		used, err := catalog.TenantBytes(tx, s.scope.Tenant)
		lower(limits.TenantBytes, used)
		if err != nil || s.scope.Bucket == "" {
			return err
		}
		b, err := s.catalog.Bucket(tx, s.scope.Bucket)
		if err != nil {
			return err
		}
		usage, err := catalog.UsageOf(tx, b)
		lower(limits.BucketBytes, usage.Bytes+usage.PartBytes)
		return err
	})
	return total, free, err
}
