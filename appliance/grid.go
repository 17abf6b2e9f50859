package appliance

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// This file has the copy of a grid's configuration that its pool keeps, so that the drives hold everything.
// The record under gridConfigID has its revision. Those under that id and a number have the sealed text, in pieces.
const (
	gridConfigID         = 2
	gridConfigPieceBytes = 32 << 10
)

// GridConfig is one revision of a grid's configuration, which the core doesn't interpret. Revisions count from 1.
type GridConfig struct {
	Revision uint64
	Data     []byte
}

func gridConfigRevision(tx *store.Tx) (uint64, error) {
	value, err := tx.Get(table.Secrets.Key(gridConfigID))
	if err != nil || len(value) < 8 {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}

// gridConfigPieces returns the keys of the pieces, and their values joined.
func gridConfigPieces(tx *store.Tx) (keys [][]byte, sealed []byte, _ error) {
	cursor := tx.Scan(table.Secrets.Key(gridConfigID, 0), table.End(table.Secrets.Key(gridConfigID)))
	defer cursor.Close()
	for cursor.Next() {
		keys, sealed = append(keys, slices.Clone(cursor.Key())), append(sealed, cursor.Value()...)
	}
	return keys, sealed, cursor.Err()
}

// GridConfigRevision returns the revision that a pool keeps, or 0.
func GridConfigRevision(e *engine.Engine) (revision uint64, err error) {
	err = e.Store.View(func(tx *store.Tx) (err error) {
		revision, err = gridConfigRevision(tx)
		return err
	})
	return revision, err
}

// KeepGridConfig stores a configuration durably, unless the pool has that revision or a later one.
func (c *Core) KeepGridConfig(config GridConfig) error {
	if kept, err := GridConfigRevision(c.parts.Engine); err != nil || kept >= config.Revision {
		return err
	}
	sealed, err := c.parts.Content.Keys().Seal(table.Secrets.Key(gridConfigID, config.Revision), config.Data)
	if err != nil {
		return err
	}
	return c.parts.Store.Update(func(tx *store.Tx) error {
		if kept, err := gridConfigRevision(tx); err != nil || kept >= config.Revision {
			return err
		}
		tx.Freeing() // a full pool must take the rules that empty it
		old, _, err := gridConfigPieces(tx)
		for _, key := range old {
			tx.Delete(key)
		}
		for i, piece := range slices.Collect(slices.Chunk(sealed, gridConfigPieceBytes)) {
			tx.Put(table.Secrets.Key(gridConfigID, uint64(i)), piece)
		}
		tx.Put(table.Secrets.Key(gridConfigID), binary.BigEndian.AppendUint64(nil, config.Revision))
		return err
	})
}

// UseKeyFile wraps the data keys under the first key of the file, unless they are already. If it succeeds,
// the pool needs none of the file's other keys.
func (c *Core) UseKeyFile() error {
	c.changing.Lock()
	defer c.changing.Unlock()
	keys, err := keyring.Load(c.config.KeyFile)
	if err != nil {
		return err
	}
	return c.parts.Content.UseMasterKeys(keys)
}

// GridRemains is what a pool knows of a grid whose etcd is lost.
type GridRemains struct {
	// Config has no Data if the pool keeps none that can be read.
	Config GridConfig
	// MasterKeys has the fingerprints of the file's keys, and first that of the one that opens the pool.
	MasterKeys []string
}

// ReadGridRemains opens a pool, runs none of its jobs, and closes it again. With keyLost, a pool that the
// file's keys don't open goes on under the first of them, as after ReplaceMasterKey.
func ReadGridRemains(ctx context.Context, config Config, keyLost bool) (remains GridRemains, err error) {
	keys, err := keyring.Load(config.KeyFile)
	if err != nil {
		return remains, &KeyFileError{File: config.KeyFile, Unread: true, Err: err}
	}
	config.Repairing = true
	err = withPool(ctx, config.Storage, func(p *assembly.Parts) error {
		// With an older key first, the pool would go back to that one.
		if i := slices.IndexFunc(keys, func(key keyring.Key) bool { return p.Content.CheckMasterKeys(keyring.Keys{key}) == nil }); i > 0 {
			keys = keys.Prefer(keys[i].String())
		}
		if keyLost {
			if _, err := p.Content.ReplaceMasterKey(keys); err != nil {
				return err
			}
		}
		if err := p.Content.UseMasterKeys(keys); err != nil {
			return &KeyFileError{File: config.KeyFile, Err: err}
		}
		remains.MasterKeys = keys.Fingerprints()
		remains.Config, err = readGridConfig(p)
		if keyLost && errors.Is(err, fault.KeyUnavailable) {
			return nil
		}
		return err
	})
	return remains, err
}

func readGridConfig(p *assembly.Parts) (config GridConfig, err error) {
	var sealed []byte
	err = p.Store.View(func(tx *store.Tx) (err error) {
		if config.Revision, err = gridConfigRevision(tx); err == nil {
			_, sealed, err = gridConfigPieces(tx)
		}
		return err
	})
	if err != nil || config.Revision == 0 {
		return config, err
	}
	plain, err := p.Content.Keys().Unseal(table.Secrets.Key(gridConfigID, config.Revision), sealed)
	if err != nil {
		return config, fmt.Errorf("the pool's copy of the grid's configuration: %w", err)
	}
	config.Data = append([]byte{}, plain...)
	return config, nil
}
