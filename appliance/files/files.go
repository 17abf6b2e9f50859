// Package files is the core as a mount sees it: inodes, names, open files and
// their drafts. It shares one namespace with S3, and changes it only through
// the catalog. docs/mount.md describes the behaviour.
//
// A write and the close that follows it take these steps:
//
//  1. Handle.WriteAt copies the bytes into the open file's draft, which only the mounts see.
//  2. Handle.Flush or Handle.Close calls Session.publish.
//  3. Session.commit has the draft write its bytes to the drives, and starts a transaction.
//  4. Session.storeVersion, in that transaction, hands the new version to the catalog.
//
// A mount on another machine outlives the service. [Remote] says how it carries on.
//
// Locks are taken in this order: a node's, its tenant's names, the store's,
// Service.mu. None is held while a kernel is told to drop something.
package files

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/audit"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// upkeepInterval is how often drafts are saved. A write must be on the drives within five seconds, and this
// leaves half of that time for the save itself.
const upkeepInterval = 2500 * time.Millisecond

// InodeBytes is about what the service keeps for each inode that a kernel knows.
const InodeBytes = 256

// Config is what a Service needs.
type Config struct {
	Catalog    *catalog.Catalog
	Clouds     *cloud.Pools
	Protection *protection.Rules
	Identities *identity.Registry
	// Space returns the pool's usable bytes, which is after parity.
	Space func() (total, free int64)
	// MaxInodes is about how many inodes the kernels may keep, at InodeBytes each. Zero is no limit.
	MaxInodes int
	// Remote says that mounts on other machines are served. Otherwise their recorded sessions are ended.
	Remote bool
	Audit  *audit.Log // may be nil
	Log    *slog.Logger
}

// Service holds what all mounts share. It is safe for concurrent use.
type Service struct {
	config  Config
	catalog *catalog.Catalog
	store   *store.Store
	content *content.Store

	serial        atomic.Uint64 // numbers sessions and handles
	announcements atomic.Uint64 // counts the changes that kernels have been told of
	treeChanges   atomic.Uint64 // counts all changes to the tree
	lastActivity  uint64        // the sum of serial and treeChanges at the last call of Compact

	mu         sync.Mutex
	nodes      map[Inode]*node
	sessions   []*Session // replaced, never altered
	prefixes   map[record.ID]string
	tenants    map[record.TenantID]*tenant
	excess     map[string]int64      // of the open files, by holder
	unsaved    map[*node]string      // with the holder that changed each first
	fragmented map[*node]record.Time // since when; each holds a reference

	remotes  atomic.Int32 // the sessions of mounts on other machines
	recovery recovery
}

// New publishes the drafts that a crash left, unless their mount may return, and
// returns a service. The catalog's observer must have been set.
func New(config Config) (*Service, error) {
	s := &Service{
		config: config, catalog: config.Catalog, store: config.Catalog.Store, content: config.Catalog.Content,
		nodes: map[Inode]*node{}, prefixes: map[record.ID]string{},
		tenants: map[record.TenantID]*tenant{}, excess: map[string]int64{},
		unsaved: map[*node]string{}, fragmented: map[*node]record.Time{},
	}
	if err := s.restoreSessions(); err != nil {
		return nil, fmt.Errorf("reading the sessions of other machines' mounts: %w", err)
	}
	s.catalog.Track(tracker{s})
	if err := s.recoverDrafts(); err != nil {
		return nil, fmt.Errorf("recovering the files that were open: %w", err)
	}
	s.catalog.Watch(s.watch)
	return s, nil
}

// Run saves drafts, trims the kernels' caches and rewrites fragmented files until ctx ends.
func (s *Service) Run(ctx context.Context) {
	save := func(context.Context) {
		s.Trim()
		s.FinishRecovery()
		if err := s.SaveDrafts(); err != nil {
			s.config.Log.Warn("recent changes could not be saved", "error", err)
		}
	}
	var jobs sync.WaitGroup
	jobs.Go(func() { pause.Every(ctx, upkeepInterval, save) })
	jobs.Go(func() { pause.Every(ctx, upkeepInterval, s.Compact) })
	jobs.Wait()
	for _, h := range s.recovery.held {
		h.SetAside()
	}
}

func (s *Service) now() record.Time { return record.TimeOf(s.catalog.Now()) }
