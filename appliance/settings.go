package appliance

import (
	"context"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/jobs/services"
	"github.com/basaltstore/basalt/appliance/namespace/catalog"
	"github.com/basaltstore/basalt/appliance/namespace/ilm"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/remote/cloud"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
)

// Settings is all that the admin can change while a core is open. It is plain data, and names
// nothing that belongs to one machine.
type Settings struct {
	Identities identity.Config
	// ILM is the rules for placing and deleting versions. Nil keeps everything in the default placement.
	ILM       *ilm.Policy
	Clouds    map[string]cloud.Target
	Endpoints services.Endpoints

	Compression   frame.Compression
	AlwaysEncrypt bool
	// NewBuckets is the consistency level that a bucket has when it is made.
	NewBuckets record.Consistency
	// RebuildAfter is how long a drive may be down before its shards are rebuilt elsewhere.
	RebuildAfter time.Duration
	// ScrubInterval is the time from the end of one scrub to the start of the next. Zero means only on demand.
	ScrubInterval time.Duration
}

func (s *Settings) policy() *ilm.Policy {
	if s.ILM == nil {
		return ilm.Default()
	}
	return s.ILM
}

// compile checks all that could keep the settings from being applied.
func (s *Settings) compile() (*identity.Set, error) {
	for name, target := range s.Clouds {
		if err := target.Check(); err != nil {
			return nil, fmt.Errorf("cloud pool %q: %w", name, err)
		}
	}
	for queue, server := range s.Endpoints {
		if err := services.CheckEndpoint(endpoint.URN(queue.URN), server); err != nil {
			return nil, fmt.Errorf("endpoint %s: %w", queue.URN, err)
		}
	}
	return identity.Compile(s.Identities)
}

// Apply puts settings in force for all that begins from now on. Settings that it refuses change nothing.
func (c *Core) Apply(next Settings) error {
	identities, err := next.compile()
	if err != nil {
		return err
	}
	c.changing.Lock()
	defer c.changing.Unlock()
	c.Identities.Swap(identities, func() { err = c.configure(next) })
	c.scanner.Wake()
	return err
}

// configure applies all of the settings but the identities.
func (c *Core) configure(s Settings) error {
	p := c.parts
	if err := p.Clouds.Set(s.Clouds); err != nil {
		return err
	}
	p.Protection.SetPolicy(s.policy())
	p.Protection.SetAlwaysEncrypt(s.AlwaysEncrypt)
	p.Catalog.SetDefaultConsistency(s.NewBuckets)
	p.Content.SetCompression(s.Compression)
	p.Repair.SetSchedule(s.RebuildAfter, s.ScrubInterval)
	if c.config.Salvage { // no message could be marked as delivered
		return nil
	}
	return p.Services.SetEndpoints(s.Endpoints)
}

// Removes reports whether a tenant would count as removed under other settings.
func (c *Core) Removes(next Settings, tenant record.TenantID) (bool, error) {
	identities, err := identity.Compile(next.Identities)
	return err == nil && c.Identities.RemovedUnder(identities, tenant), err
}

// Losses returns, for each rule, the stored versions that other settings would delete sooner than those in force.
func (c *Core) Losses(ctx context.Context, next Settings) ([]scanner.Loss, error) {
	identities, err := identity.Compile(next.Identities)
	if err != nil {
		return nil, err
	}
	return c.scanner.Losses(ctx, next.policy(), func(id record.TenantID) bool { return !c.Identities.RemovedUnder(identities, id) })
}

// Simulate says what a policy would do with a version. A nil policy is the one in force.
func (c *Core) Simulate(ctx context.Context, policy *ilm.Policy, bucket, key string, id record.VersionID) (scanner.Simulation, error) {
	if policy == nil {
		policy = c.parts.Protection.Policy()
	}
	return c.scanner.Simulate(ctx, policy, bucket, key, id)
}

// CheckBucketName returns why no bucket can have a name, or nil.
func CheckBucketName(name string) error { return catalog.CheckBucketName(name) }
