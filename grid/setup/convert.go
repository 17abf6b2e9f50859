package setup

import (
	"context"
	"encoding/hex"
	"fmt"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/etcd"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// Convert makes a grid of the machine and its stopped pool, which keeps its parity. The master key must exist.
func Convert(ctx context.Context, m Machine, f Founding, poolID pool.UUID, storage engine.Config) (*trust.Identity, error) {
	if err := m.checkFounding(f); err != nil {
		return nil, err
	}
	id, err := m.Folder.NewGrid(poolID.String(), m.Name)
	if err != nil {
		return nil, err
	}
	return m.found(ctx, id, f, func(grid pool.UUID) ([]byte, uint64, error) {
		return engine.Convert(ctx, storage, grid, m.location())
	})
}

func (m Machine) checkFounding(f Founding) error {
	if err := CheckNoNode(m.Folder); err != nil {
		return err
	}
	if len(f.Etcd.Endpoints) > 0 {
		if err := etcd.CheckExternal(f.Etcd); err != nil {
			return fmt.Errorf("grid.etcd: %w", err)
		}
	}
	return nil
}

// found has the drives labelled, and stores the root that results and then the node's identity.
func (m Machine) found(ctx context.Context, id *trust.Identity, f Founding, label func(grid pool.UUID) (root []byte, epoch uint64, _ error)) (_ *trust.Identity, err error) {
	var grid pool.UUID
	if _, err := hex.Decode(grid[:], []byte(id.Grid)); err != nil {
		return nil, err
	}
	var root registry.Root
	if root.Data, root.Epoch, err = label(grid); err != nil {
		return nil, err
	}
	description, err := pool.Describe(root.Data)
	if err != nil {
		return nil, err
	}
	id.Pool, id.Etcd = description.Pool.String(), f.Etcd
	if err := m.record(ctx, id, root, f.Config); err != nil {
		return nil, err
	}
	return id, m.Folder.SaveIdentity(id)
}
