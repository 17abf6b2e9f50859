// Package objects is the core as S3 sees it: whole objects by key, listings and
// multipart uploads. Each method is one request, and authorizes it in the
// transaction that reads or changes what it concerns. What it returns is durable.
package objects

import (
	"log/slog"
	"sync/atomic"

	"github.com/basaltstore/basalt/appliance/base/checksum/md5lanes"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/protection"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// MaxKeySize is the length of the longest key that can be written. Longer ones,
// made through the mount, can be read and deleted.
const MaxKeySize = 1024

// Config is what a Service needs.
type Config struct {
	Catalog    *catalog.Catalog
	Clouds     *cloud.Pools
	Protection *protection.Rules
	Drives     Drives
	Grid       Grid // nil on one machine
	Log        *slog.Logger
}

// Service is safe for concurrent use.
type Service struct {
	catalog    *catalog.Catalog
	store      *store.Store
	content    *content.Store
	clouds     *cloud.Pools
	protection *protection.Rules
	drives     Drives
	grid       Grid
	log        *slog.Logger

	digests  md5lanes.Group
	activity atomic.Uint64
	wake     chan struct{} // tells Run that an upload has ended
}

// New returns a service. Call Run to have ended uploads swept.
func New(config Config) *Service {
	return &Service{
		catalog: config.Catalog, store: config.Catalog.Store, content: config.Catalog.Content,
		clouds: config.Clouds, protection: config.Protection, drives: config.Drives, grid: config.Grid, log: config.Log, wake: make(chan struct{}, 1),
	}
}

// CheckLease fails if this node may have stopped being the grid's head. The other methods check that
// themselves. It is for answers that rest only on the configuration, which a newer head may have changed.
func (s *Service) CheckLease() error { return s.store.CheckLease() }

// Call says who asks for what.
type Call struct {
	Actor catalog.Actor
	// Action is the permission that the request needs, in its form without a
	// version. Methods that can mean only one permission ignore it.
	Action      policy.Action
	Bucket, Key string
	Version     record.VersionID
	Consistency record.Consistency

	// twoSites says that the bytes which the call stores must be in two sites. It is set once the bucket is known.
	twoSites bool
}

func (c *Call) action() policy.Action {
	if c.Version != record.Current {
		return c.Action.OnVersion()
	}
	return c.Action
}

// Object is a version and where it is. With an error it holds what was found so far.
type Object struct {
	Bucket  *catalog.Bucket
	Key     string
	Version *record.Version
}

// bucket returns the call's bucket if the appliance can give the consistency asked for.
func (s *Service) bucket(tx *store.Tx, c *Call) (*catalog.Bucket, error) {
	s.activity.Add(1)
	b, err := s.catalog.Bucket(tx, c.Bucket)
	if err != nil {
		return nil, err
	}
	return b, s.checkWhole(c, b, "")
}

// update runs change on the call's key, and returns once that is durable.
func (s *Service) update(c *Call, change func(*catalog.Edit, *catalog.Place) error) error {
	return s.edit(c, func(e *catalog.Edit) error {
		if err := s.checkWhole(c, e.Bucket, ""); err != nil {
			return err
		}
		p, err := catalog.Find(e.Tx, e.Bucket, c.Key)
		if err != nil {
			return err
		}
		return change(e, p)
	})
}

// version returns the version that a call names, if the actor may have it. A
// delete marker comes with the error that it causes. Only who may list the
// bucket learns that something is absent.
func version(tx *store.Tx, c *Call, b *catalog.Bucket, p *catalog.Place) (*record.Version, error) {
	v, err := catalog.VersionAt(tx, b, p, c.Version)
	if err != nil {
		return nil, err
	}
	if v != nil && !v.DeleteMarker {
		if err := c.Actor.Authorize(c.action(), b, c.Key, v); err != nil {
			return nil, err
		}
		return v, nil
	}
	if err := c.Actor.Authorize(policy.ListBucket, b, c.Key, nil); err != nil {
		return nil, err
	}
	switch {
	case c.Version == record.Current:
		return v, errNoSuchKey()
	case v == nil:
		return nil, fault.New(fault.NoSuchVersion, "the version does not exist")
	}
	return v, fault.New(fault.DeleteMarker, "the version is a delete marker")
}

func errNoSuchKey() error { return fault.New(fault.NoSuchKey, "the key does not exist") }

func checkKey(key string) error {
	switch {
	case key == "":
		return fault.New(fault.InvalidArgument, "a key can't be empty")
	case len(key) > MaxKeySize:
		return fault.Newf(fault.NameTooLong, "a key has at most %d bytes", MaxKeySize)
	}
	return nil
}
