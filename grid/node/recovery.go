package node

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/registry"
)

// A grid whose etcd was lost begins again with a new authority, one member and no root. Each node that joins
// it is thereby out of the reach of the old grid's heads. Its heads serve nobody while the recovery is
// pending. One of them takes the root from the labels, and the next one takes the configuration from the
// pool. Each step ends its term, and any later head can repeat it.

// ErrRecovering is why a term ends while the grid is being recovered.
var ErrRecovering = errors.New("the grid is being recovered")

// Recovering reports whether etcd says that a recovery is pending.
func (n *Node) Recovering(ctx context.Context) bool {
	if state, _ := n.observer.State(); state.Err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, n.config.Timeouts.Silence)
	defer cancel()
	recovery, _ := n.registry.Recovery(ctx) // Without an answer, that is the greater problem.
	return recovery.Pending
}

// recoverStep does the next step of a recovery, and returns why the term is over.
func (t *Takeover) recoverStep(preparing context.Context, recovery registry.Recovery) error {
	if err := t.awaitLinks(preparing); err != nil {
		return err
	}
	step, done := t.recoverConfig, "its configuration is back"
	if t.term.Root().Epoch == 0 {
		step, done = t.recoverRoot, "its root is back"
	}
	if err := step(recovery); err != nil {
		return fmt.Errorf("%w: %w", ErrRecovering, err)
	}
	return fmt.Errorf("%w: %s", ErrRecovering, done)
}

func (t *Takeover) recoverRoot(recovery registry.Recovery) error {
	labels, err := pool.ReadLabels(t.queue, t.connectedPaths(), t.node.config.Identity.Pool, t.node.config.Timeouts.Lease)
	if err != nil {
		return err
	}
	root, epoch, err := labels.Root(recovery.AcceptLoss)
	if err != nil {
		return err
	}
	return t.term.Commit(0, epoch, root)
}

func (t *Takeover) recoverConfig(recovery registry.Recovery) error {
	n := t.node
	// Without a limit, a head that has lost etcd would keep the drives for ever.
	write := func(change func(context.Context) error) error {
		ctx, cancel := context.WithTimeout(t.ctx, 2*n.config.Timeouts.Lease)
		defer cancel()
		return change(ctx)
	}
	description, err := pool.Describe(t.term.Root().Data)
	for _, m := range description.Members {
		if err == nil && !slices.ContainsFunc(n.members(), func(member registry.Node) bool { return member.Name == m.Node }) {
			err = write(func(ctx context.Context) error { return t.term.ExpectNode(ctx, m.Node, m.Site) })
		}
	}
	if err == nil {
		t.root, err = t.locateDrives()
	}
	if err != nil {
		return err
	}
	config := appliance.Config{KeyFile: n.config.KeyFile, Storage: appliance.Storage{
		StateDir: n.config.StateDir, Memory: n.config.MemoryBytes, Log: n.log,
	}}
	t.Equip(&config)
	remains, err := appliance.ReadGridRemains(t.ctx, config, recovery.KeyLost)
	if err != nil {
		return err
	}
	err = write(func(ctx context.Context) error {
		return t.term.ChangeMasterKeys(ctx, func(m registry.MasterKeys) (registry.MasterKeys, error) {
			if m.Current != remains.MasterKeys[0] {
				m = registry.MasterKeys{Current: remains.MasterKeys[0], Old: remains.MasterKeys[1:]}
			}
			return m, nil
		})
	})
	if err != nil {
		return err
	}
	stored := registry.Config(remains.Config)
	if stored.Data == nil {
		n.log.Warn("the pool keeps no configuration that can be read, so the grid takes that of the file that `basalt grid recover` was given")
		stored = registry.Config{Revision: stored.Revision + 1, Data: t.Config.Data}
	}
	return write(func(ctx context.Context) error { return t.term.FinishRecovery(ctx, n.config.Identity.Secret, stored) })
}

// checkConfig fails if the pool keeps a later configuration than etcd, which has then gone back in time. An
// old rule could delete objects, so the next head takes the pool's.
func (t *Takeover) checkConfig(ctx context.Context, e *engine.Engine) error {
	kept, err := appliance.GridConfigRevision(e)
	if err != nil || kept <= t.Config.Revision {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, t.node.config.Timeouts.Lease)
	defer cancel()
	return errors.Join(fmt.Errorf("%w: the pool has revision %d of the configuration, and etcd only %d", ErrRecovering, kept, t.Config.Revision),
		t.term.ReopenRecovery(ctx))
}
