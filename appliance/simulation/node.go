package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
)

// The buckets, of which each has a mount. One with Object Lock can't be mirrored.
const (
	plainBucket     = "plain"
	versionedBucket = "versioned"
	lockedBucket    = "locked"
)

func buckets() []string { return []string{plainBucket, versionedBucket, lockedBucket} }

// bucketOf returns the bucket of a key that has versions.
func bucketOf(key string) string {
	if strings.Contains(key, lockedBucket) {
		return lockedBucket
	}
	return versionedBucket
}

// node is one life of the core, with the mounts' sessions on it.
type node struct {
	*appliance.Core
	mounts map[string]*files.Session
	mount  *files.Session // of the plain bucket
}

func call(bucket, key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: bucket, Key: key}
}

// start opens the core as the daemon does, and makes the buckets if they aren't there yet.
func (w *world) start(ctx context.Context) (*node, error) {
	core, err := appliance.Open(ctx, w.config())
	if err != nil {
		return nil, fmt.Errorf("open: %w", err)
	}
	n := &node{Core: core, mounts: map[string]*files.Session{}}
	if err := w.furnish(n); err != nil {
		return nil, errors.Join(fmt.Errorf("start: %w", err), core.Close())
	}
	return n, nil
}

func (w *world) furnish(n *node) error {
	if err := n.Content.UseMasterKeys(w.keys); err != nil {
		return err
	}
	locks := record.ObjectLock{Enabled: true, Mode: w.defaultMode}
	if locks.Mode != record.Unlocked {
		locks.Days = 1
	}
	for name, template := range map[string]record.Bucket{
		plainBucket: {}, versionedBucket: {Versioning: record.VersioningEnabled}, lockedBucket: {Versioning: record.VersioningEnabled, Lock: locks},
	} {
		_, err := n.Objects.Lookup(name)
		if errors.Is(err, fault.NoSuchBucket) && !w.used() {
			_, err = n.Objects.CreateBucket(call(name, ""), template)
		}
		if err != nil {
			return err
		}
	}
	if err := errors.Join(w.cloud.attach(n), w.mirror.attach(n)); err != nil {
		return err
	}
	tenants, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "simulation"}}})
	if err != nil {
		return err
	}
	service, err := files.New(files.Config{
		Catalog: n.Catalog, Clouds: n.Clouds, Protection: n.Protection, Identities: identity.NewRegistry(tenants, time.Now), Log: slog.New(slog.NewTextHandler(w.trace, nil)),
		Space: func() (total, free int64) { return w.driveSize, n.Chunks.Usable(chunks.Placement{}) },
	})
	if err != nil {
		return err
	}
	n.Protection.SetAlwaysEncrypt(w.encrypt)
	for _, bucket := range buckets() {
		n.mounts[bucket], err = service.Attach(bucket, files.Scope{Tenant: coretest.Tenant, Bucket: bucket, FileMode: 0o644, DirMode: 0o755}, noKernel{})
		if err != nil {
			return err
		}
	}
	n.mount = n.mounts[plainBucket]
	return nil
}

// eachVersion visits all that a bucket holds but its delete markers.
func (n *node) eachVersion(bucket string, visit func(objects.Call, *record.Version) error) error {
	page, err := n.Objects.ListVersions(call(bucket, ""), objects.Listing{Max: objects.MaxPage})
	if err != nil {
		return err
	}
	for _, each := range page.Items {
		at := call(bucket, each.Key)
		if at.Version = each.ID(); each.DeleteMarker {
			continue
		}
		o, err := n.Objects.Stat(at)
		if err == nil {
			err = visit(at, o.Version)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// used reports whether a client has done anything, and so has seen the buckets.
func (w *world) used() bool { return w.clients[0].steps > 0 }

func (n *node) stop() (err error) {
	for _, mount := range n.mounts {
		err = errors.Join(err, mount.Close())
	}
	return errors.Join(err, n.Close())
}

// noKernel is a mount that caches nothing.
type noKernel struct{}

func (noKernel) Drop([]files.Notice) (unknown []files.Notice) { return nil }
