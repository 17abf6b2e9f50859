package simulation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/chunks"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/fault"
	"github.com/basaltstore/basalt/appliance/files"
	"github.com/basaltstore/basalt/appliance/identity"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/policy"
	"github.com/basaltstore/basalt/appliance/record"
)

// The two buckets. The mount shows the plain one.
const (
	plainBucket     = "plain"
	versionedBucket = "versioned"
)

// node is one life of the core, with a mount's session on it.
type node struct {
	*appliance.Core
	mount *files.Session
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
	n := &node{Core: core}
	if err := w.furnish(n); err != nil {
		return nil, errors.Join(fmt.Errorf("start: %w", err), core.Close())
	}
	return n, nil
}

func (w *world) furnish(n *node) error {
	if err := n.Content.UseMasterKeys(w.keys); err != nil {
		return err
	}
	for name, template := range map[string]record.Bucket{plainBucket: {}, versionedBucket: {Versioning: record.VersioningEnabled}} {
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
	tenants, err := identity.Compile(identity.Config{Tenants: []identity.TenantConfig{{ID: coretest.Tenant, Name: "simulation"}}})
	if err != nil {
		return err
	}
	service, err := files.New(files.Config{
		Catalog: n.Catalog, Identities: identity.NewRegistry(tenants, time.Now), Log: slog.New(slog.NewTextHandler(w.trace, nil)),
		Space: func() (total, free int64) { return w.driveSize, n.Chunks.Usable(chunks.Placement{}) },
	})
	if err != nil {
		return err
	}
	n.Objects.SetAlwaysEncrypt(w.encrypt)
	service.SetAlwaysEncrypt(w.encrypt)
	n.mount, err = service.Attach("simulation", files.Scope{Tenant: coretest.Tenant, Bucket: plainBucket, FileMode: 0o644, DirMode: 0o755}, noKernel{})
	return err
}

// used reports whether a client has done anything, and so has seen the buckets.
func (w *world) used() bool { return w.clients[0].steps > 0 }

func (n *node) stop() error { return errors.Join(n.mount.Close(), n.Close()) }

// noKernel is a mount that caches nothing.
type noKernel struct{}

func (noKernel) Drop([]files.Notice) (unknown []files.Notice) { return nil }
