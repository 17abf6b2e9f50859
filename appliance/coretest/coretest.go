// Package coretest gives tests a real core on simulated drives.
package coretest

import (
	"context"
	"errors"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/policy"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
)

// Tenant is the account that Root acts for.
const Tenant record.TenantID = "10000000000000000001"

// Root is an actor that may do anything.
type Root struct{ catalog.System }

// Authorize returns nil.
func (Root) Authorize(policy.Action, *catalog.Bucket, string, *record.Version) error { return nil }

// Origin names Tenant.
func (Root) Origin() catalog.Origin { return catalog.Origin{Tenant: Tenant} }

// New returns a core on a new pool of six drives. See Open.
func New(t testing.TB) *assembly.Parts {
	t.Helper()
	return Open(t, enginetest.Format(t, enginetest.Options{}), assembly.Config{Compression: frame.Fast})
}

// Open opens a pool; the pool gives config's engine part. When the test ends the
// core is checked and closed, unless the test has closed it or left it unable to write.
func Open(t testing.TB, p *enginetest.Pool, config assembly.Config) *assembly.Parts {
	t.Helper()
	config.Config = p.Config
	config.Paths = p.Machine.Paths()
	core, err := assembly.Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if core.Pool.Writable() != nil || core.Journal.Err() != nil {
			_ = core.Close() // it reports what the test did to it
			return
		}
		if err := errors.Join(core.Check(context.Background()), core.Close()); err != nil {
			t.Errorf("check and close the core: %v", err)
		}
	})
	return core
}
