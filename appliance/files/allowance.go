package files

import (
	"cmp"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/files/filelock"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// UnsavedFileBytes is about the most that a file with unsaved changes holds outside the pool's buffers.
	UnsavedFileBytes = 256 << 10
	// AssuredUnsaved is how many such files another machine may have, whatever the others have.
	AssuredUnsaved = 8

	// OpenFileBytes is how much of an open file's record and path is free. The rest is its excess.
	OpenFileBytes = 8 << 10
	// assuredExcess is how much another machine may have, whatever the others have.
	assuredExcess = 1 << 20
)

// tenant is what the mounts of one tenant share. Its locks are its own, so that no work under them holds up another.
type tenant struct {
	// names is held exclusively by a rename, so that the others find each
	// node's location and the store in step.
	names sync.RWMutex
	locks filelock.Table
	// uncounted is, by bucket, the bytes of open files that no quota counts yet or any more. It is under Service.mu.
	uncounted map[record.ID]int64
}

func (s *Service) tenantOf(id record.TenantID) *tenant {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tenants[id] == nil {
		s.tenants[id] = &tenant{uncounted: map[record.ID]int64{}}
	}
	return s.tenants[id]
}

// add changes a sum, and keeps no entry for zero.
func add[K comparable](sums map[K]int64, key K, amount int64) {
	if sums[key] += amount; sums[key] == 0 {
		delete(sums, key)
	}
}

// setUncounted notes how many of an open file's bytes no quota counts. The caller holds n.mu.
func (s *Session) setUncounted(n *node, bytes int64) {
	if bytes = max(bytes, 0); bytes == n.uncounted {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	add(s.uncounted, n.bucket.id, bytes-n.uncounted)
	n.uncounted = bytes
}

// checkUncounted refuses growth that would pass a quota together with the other open files. Otherwise a
// mount could fill the pool with files that it never closes, or that have no name.
func (s *Session) checkUncounted(tx *store.Tx, b *catalog.Bucket) error {
	var inTenant int64
	s.mu.Lock()
	inBucket := s.uncounted[b.ID]
	for _, bytes := range s.uncounted {
		inTenant += bytes
	}
	s.mu.Unlock()
	limit := s.catalog.Limits(b.Tenant, b.Name).TenantBytes
	used, err := catalog.TenantBytes(tx, b.Tenant)
	if err == nil && limit > 0 && inTenant > limit-used {
		return fault.Newf(fault.Quota, "the tenant's quota is %d bytes, %d are in use, and open files need %d more", limit, used, inTenant)
	}
	return cmp.Or(err, s.catalog.CheckQuota(tx, b, inBucket))
}

// recordBytes returns about how much memory a version takes.
func recordBytes(v *record.Version) int {
	if v == nil {
		return 0
	}
	return v.SizeHint() + v.Attributes.Extended.Size() + v.Tags.Size()
}

// excess is what an open file takes beyond OpenFileBytes, and the machine that answers for it.
type excess struct {
	holder string
	bytes  int64
}

// weigh follows the opening of a file, a change to its record and its last close. The caller holds n.mu.
func (s *Session) weigh(n *node) {
	var bytes int64
	if f := n.file; f != nil {
		bytes = int64(max(0, recordBytes(f.version)+len(f.key)-OpenFileBytes))
	}
	if bytes == n.excess.bytes && (bytes == 0 || n.excess.holder != "") {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	add(s.excess, n.excess.holder, -n.excess.bytes)
	n.excess = excess{cmp.Or(s.holder(), n.excess.holder), bytes}
	add(s.excess, n.excess.holder, bytes)
}

// CheckExcess must precede each call that opens a file or may enlarge an open one's record. It fails if
// all open files together have more than limit bytes of excess, unless this machine's have little.
func (r *Remote) CheckExcess(limit int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.excess[r.holder()] <= assuredExcess {
		return nil
	}
	for _, bytes := range r.excess {
		if limit -= bytes; limit < 0 {
			return ErrTooManyOpen
		}
	}
	return nil
}

// LimitUnsaved must precede each change to a file. If limit files have unsaved changes, it
// saves one of this machine's, unless that has only a few. It fails if the file can't be saved.
func (r *Remote) LimitUnsaved(limit int) error {
	if n := r.surplus(limit); n != nil {
		return r.save(n)
	}
	return nil
}

func (r *Remote) surplus(limit int) *node {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.unsaved) < limit {
		return nil
	}
	own := 0
	for n, holder := range r.unsaved { // in random order
		if holder != r.holder() {
			continue
		}
		if own++; own > AssuredUnsaved {
			return n
		}
	}
	return nil
}
