package simulation

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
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
	*assembly.Parts
	core     *appliance.Core
	scanner  *scanner.Scanner
	settings appliance.Settings
	mounts   map[string]*files.Session
	mount    *files.Session // of the plain bucket
}

func call(bucket, key string) objects.Call {
	return objects.Call{Actor: coretest.Root{}, Action: policy.GetObject, Bucket: bucket, Key: key}
}

// open opens the core through the daemon's door.
func (w *world) open(ctx context.Context) (n *node, err error) {
	if _, err := keyring.Create(w.keyFile()); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	n = &node{settings: w.settings(), mounts: map[string]*files.Session{}}
	n.core, err = appliance.Open(ctx, appliance.Config{
		Storage: w.storage(), Settings: n.settings, KeyFile: w.keyFile(), Now: w.clock,
		Stepped: func(parts *assembly.Parts, s *scanner.Scanner) { n.Parts, n.scanner = parts, s },
	})
	return n, err
}

func (w *world) settings() appliance.Settings {
	tenant := identity.TenantConfig{ID: coretest.Tenant, Name: "simulation"}
	w.quota.impose(&tenant)
	return appliance.Settings{
		Identities: identity.Config{Tenants: []identity.TenantConfig{tenant}}, Clouds: w.cloud.targets(), Endpoints: w.mirror.endpoints(),
		Compression: w.compression, AlwaysEncrypt: w.encrypt, RebuildAfter: pick(w.random, 0, time.Hour),
	}
}

// start opens the core, and makes the buckets if they aren't there yet.
func (w *world) start(ctx context.Context) (*node, error) {
	n, err := w.open(ctx)
	if err != nil {
		return nil, fmt.Errorf("open: %w", err)
	}
	if err := w.furnish(n); err != nil {
		return nil, errors.Join(fmt.Errorf("start: %w", err), n.Close())
	}
	return n, nil
}

// Close closes the core, and leaves the mounts as they are.
func (n *node) Close() error { return n.core.Close() }

func (w *world) furnish(n *node) (err error) {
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
	if err := w.mirror.attach(n); err != nil {
		return err
	}
	for _, bucket := range buckets() {
		n.mounts[bucket], err = n.core.Files.Attach(bucket, files.Scope{Tenant: coretest.Tenant, Bucket: bucket, FileMode: 0o644, DirMode: 0o755}, noKernel{})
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
