// Package cloud keeps the bytes of versions in buckets on other S3 servers.
//
// A copy is noted for deletion before its upload begins, and the transaction
// that gives it to a version takes that note away. So a crash at any point
// leaves either a version with a whole copy, or a note, and never a stray object.
package cloud

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/damage"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/remote/endpoint/bucket"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// keyPrefix starts the key of every copy.
const keyPrefix = "basalt/"

// Target is a cloud pool's bucket.
type Target struct {
	endpoint.Server
	Bucket string
	Class  string // the storage class to ask for there; empty for the server's default
}

// Check returns why a target can't be used. It contacts nothing.
func (t Target) Check() error {
	_, err := bucket.Open(t.Server, t.Bucket, false)
	return err
}

type pool struct {
	*bucket.Bucket
	target Target
}

// Pools are the configured cloud pools. They are safe for concurrent use.
type Pools struct {
	store  *store.Store
	damage *damage.Register
	log    *slog.Logger

	mu           sync.Mutex
	pools        map[string]pool
	busy         map[string]int       // by a copy's key: the uploads and readers that keep it from being deleted
	unresponsive map[string]time.Time // by pool: when RestoreState last gave up on it
	// purged is the newest state in which a copy was chosen for deletion. An older view may still name it.
	purged store.Seq
}

// New returns no pools yet. Copies that turn out to be lost are noted in the register.
func New(s *store.Store, lost *damage.Register, log *slog.Logger) *Pools {
	return &Pools{store: s, damage: lost, log: log, busy: map[string]int{}, unresponsive: map[string]time.Time{}}
}

// Set replaces the pools, or fails and changes nothing.
func (p *Pools) Set(targets map[string]Target) error {
	pools := make(map[string]pool, len(targets))
	for name, target := range targets {
		b, err := bucket.Open(target.Server, target.Bucket, false)
		if err != nil {
			return fmt.Errorf("cloud pool %q: %w", name, err)
		}
		pools[name] = pool{b, target}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, old := range p.pools {
		old.Close()
	}
	p.pools = pools
	clear(p.unresponsive)
	return nil
}

func (p *Pools) names() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.pools))
}

func (p *Pools) pool(name string) (pool, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	found, known := p.pools[name]
	if !known {
		return found, fault.Newf(fault.Unavailable, "the cloud pool %q is not in the configuration", name)
	}
	return found, nil
}

// hold keeps a copy from being deleted until release, which may be called twice.
func (p *Pools) hold(key string) (release func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy[key]++
	return sync.OnceFunc(func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.busy[key]--; p.busy[key] == 0 {
			delete(p.busy, key)
		}
	})
}

func pendingDeleteKey(r record.Remote) []byte {
	return append(catalog.PendingRemoteDeletes(r.Pool), r.Key...)
}

// Upload copies bytes to a pool, and calls adopt, whose transaction must call
// Keep and give the copy to a version. Otherwise the copy is deleted.
func (p *Pools) Upload(ctx context.Context, name string, bytes io.ReaderAt, size int64, adopt func(record.Remote) error) error {
	target, err := p.pool(name)
	if err != nil {
		return err
	}
	r := record.Remote{Pool: name, Key: keyPrefix + rand.Text(), Only: true}
	_, _ = rand.Read(r.Secret[:]) // it never fails
	defer p.hold(r.Key)()
	err = p.store.Update(func(tx *store.Tx) error {
		tx.Freeing() // tiering is a way to empty a full pool
		tx.Put(pendingDeleteKey(r), []byte{0})
		return nil
	})
	if err != nil {
		return err
	}
	sealed := &sealer{frames: newFrames(r.Secret, size), plain: bytes}
	if err := target.Put(ctx, &bucket.Object{Key: r.Key, Bytes: sealed, Size: sealed.storedSize(), Class: target.target.Class}); err != nil {
		return p.explain(r, err)
	}
	return adopt(r)
}

// Keep takes away the note that would have a new copy deleted.
func Keep(tx *store.Tx, r record.Remote) { tx.Delete(pendingDeleteKey(r)) }
