// Package catalog holds the buckets, and is the one way to change what is in
// them. Versioning, locks, compliance, write-once, quotas, usage and events are
// decided here, in the committing transaction, so that S3, the mount and
// background jobs all obey the same rules.
package catalog

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/damage"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/namespace/tree"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// Actor is who asks for something. Its methods are called inside transactions
// and must not block.
type Actor interface {
	// Authorize returns nil if the action is allowed. The bucket is nil for a
	// call on the service; key is then the name of a bucket being created. The
	// version is the one acted on, or nil if there is none. PutOverwriteObject
	// is allowed unless it is denied.
	Authorize(action policy.Action, b *Bucket, key string, v *record.Version) error
	// Restricted reports whether Authorize may refuse a change to some of the
	// bucket's keys, so that they can't be changed wholesale.
	Restricted(b *Bucket) bool
	// Origin says who the actor is.
	Origin() Origin
}

// Origin identifies an actor. It is zero for the appliance itself and for an anonymous caller.
type Origin struct {
	Tenant    record.TenantID
	Principal string // an ARN
	Address   netip.Addr
	Replica   bool // it is another server's mirror, whose changes are not mirrored again
}

// System is the appliance acting by itself. It may do anything but bypass a lock.
type System struct{}

// Authorize refuses only BypassGovernanceRetention.
func (System) Authorize(action policy.Action, _ *Bucket, _ string, _ *record.Version) error {
	if action == policy.BypassGovernanceRetention {
		return fault.New(fault.Locked, "the version is under governance retention")
	}
	return nil
}

// Restricted reports false.
func (System) Restricted(*Bucket) bool { return false }

// Origin returns the zero value.
func (System) Origin() Origin { return Origin{} }

// Limits bound what a tenant and one of its buckets may hold. Zero is no limit.
type Limits struct {
	TenantBytes int64
	BucketBytes int64
	Buckets     int64
}

// Cause is why a key changed.
type Cause uint8

// The causes.
const (
	CausePut Cause = iota
	CausePost
	CauseCopy
	CauseCompleteUpload
	CauseDelete       // a version or a delete marker is gone for good
	CauseDeleteMarker // a delete marker was put on top
	CauseMetadata     // a version's metadata or tags changed
	CauseRestore
)

// Event is a change to a key.
type Event struct {
	Cause   Cause
	Bucket  *Bucket
	Key     string
	Version *record.Version // the one written, changed or removed
	Actor   Actor
	Time    record.Time
}

// Observer hears of each event in a bucket that has a mirror, notifications or
// search, inside the transaction that causes it. It sees a new or changed
// version before that is stored, and may set its Replication. An error fails
// the transaction.
type Observer func(tx *store.Tx, e Event) error

// Watcher hears of changes to the tree once they are committed and before the
// actor gets its answer. It is called with no lock held.
type Watcher func(actor Actor, b *Bucket, changes []tree.Change)

// Config is what a Catalog needs.
type Config struct {
	Store   *store.Store
	Content *content.Store
	Now     func() time.Time
	Limits  func(tenant record.TenantID, bucket string) Limits
	// Damage is told of the damaged records that listings and scans pass over.
	Damage *damage.Register
}

// Catalog is safe for concurrent use.
type Catalog struct {
	Config

	buckets  sync.Map // name → *Bucket, good while its revision is the stored one
	observer atomic.Pointer[Observer]
	tracker  atomic.Pointer[Tracker]

	reconfigurations   atomic.Uint64
	defaultConsistency atomic.Uint32 // a record.Consistency

	watchMu  sync.Mutex
	watchers atomic.Pointer[[]*Watcher]
}

// New returns a catalog of the buckets in the store.
func New(config Config) *Catalog {
	c := &Catalog{Config: config}
	c.watchers.Store(new([]*Watcher))
	return c
}

// Reconfigurations counts the changes to buckets' settings. It grows once a change can be read.
func (c *Catalog) Reconfigurations() uint64 { return c.reconfigurations.Load() }

// Observe sets the observer. It must be set before anything is written.
func (c *Catalog) Observe(o Observer) { c.observer.Store(&o) }

// Watch adds a watcher, until stop is called.
func (c *Catalog) Watch(w Watcher) (stop func()) {
	change := func(edit func([]*Watcher) []*Watcher) {
		c.watchMu.Lock()
		defer c.watchMu.Unlock()
		c.watchers.Store(new(edit(slices.Clone(*c.watchers.Load()))))
	}
	change(func(all []*Watcher) []*Watcher { return append(all, &w) })
	return func() {
		change(func(all []*Watcher) []*Watcher {
			return slices.DeleteFunc(all, func(other *Watcher) bool { return other == &w })
		})
	}
}

// Announce tells the watchers what an edit changed. Call it after the edit's
// transaction has succeeded.
func (c *Catalog) Announce(e *Edit) {
	if len(e.Changes) == 0 {
		return
	}
	for _, watch := range *c.watchers.Load() {
		(*watch)(e.Actor, e.Bucket, e.Changes)
	}
}

// Update runs change on a bucket, waits until it is durable, and announces it.
func (c *Catalog) Update(actor Actor, bucket string, change func(*Edit) error) error {
	return c.run(c.Store.Update, actor, bucket, change)
}

// UpdateNoWait is Update that doesn't wait for the drives.
func (c *Catalog) UpdateNoWait(actor Actor, bucket string, change func(*Edit) error) error {
	return c.run(c.Store.UpdateNoWait, actor, bucket, change)
}

func (c *Catalog) run(transact func(func(*store.Tx) error) error, actor Actor, bucket string, change func(*Edit) error) error {
	var edit *Edit
	err := transact(func(tx *store.Tx) error {
		b, err := c.Bucket(tx, bucket)
		if err != nil {
			return err
		}
		edit = c.Edit(tx, actor, b)
		return change(edit)
	})
	if err == nil {
		c.Announce(edit)
	}
	return err
}
