package appliance

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
)

// This file has the work on a pool that no core has open.

// IndexDir returns where the index lies in a state directory.
func IndexDir(stateDir string) string { return filepath.Join(stateDir, engine.IndexDir) }

func withPool(ctx context.Context, storage Storage, use func(*assembly.Parts) error) error {
	parts, err := assembly.Open(ctx, assembly.Config{Config: storage})
	if err != nil {
		return err
	}
	return errors.Join(use(parts), parts.Close())
}

// Format makes an empty pool of the drives. It writes to none of them unless all are fit.
func Format(ctx context.Context, access DriveAccess, options pool.FormatOptions) error {
	_, err := engine.Format(ctx, access, options)
	return err
}

// Describe returns a pool's id, and how many bytes of large objects still fit. It writes to no drive.
func Describe(ctx context.Context, storage Storage) (id pool.UUID, usableBytes int64, err error) {
	storage.ReadOnly = true
	err = withPool(ctx, storage, func(p *assembly.Parts) error {
		id, usableBytes = p.Pool.ID(), p.Status().Usable
		return nil
	})
	return id, usableBytes, err
}

// Upgrade raises a pool to the newest format, and returns the version that it had.
func Upgrade(ctx context.Context, storage Storage) (from int, err error) {
	err = withPool(ctx, storage, func(p *assembly.Parts) (err error) {
		from, err = p.Upgrade()
		return err
	})
	return from, err
}

// Findings is the outcome of a check of the metadata.
type Findings struct {
	// Problems joins what is wrong, and is nil if nothing is.
	Problems error
	// Repaired lists the first of the RepairedCount problems that have been fixed.
	Repaired      []error
	RepairedCount int
}

// Check verifies a pool's metadata. With repair it first fixes what it can, and without it writes to no drive.
func Check(ctx context.Context, storage Storage, repair bool) (found Findings, err error) {
	storage.ReadOnly, storage.Repairing = !repair, repair
	err = withPool(ctx, storage, func(p *assembly.Parts) error {
		if repair {
			fixed, err := p.RepairMetadata(ctx)
			found.Repaired, found.RepairedCount = fixed.First, fixed.Count
			if err != nil {
				return err
			}
		}
		found.Problems = p.Check(ctx)
		return ctx.Err()
	})
	return found, err
}

// Rekeyed is the outcome of ReplaceMasterKey.
type Rekeyed struct {
	// Key names the master key.
	Key string
	// Created says that the file is new, and Lost that some data is under a key that it lacks.
	Created, Lost bool
}

// ReplaceMasterKey lets a pool whose master key is lost encrypt again, under the keys in a file that it creates if need be.
func ReplaceMasterKey(ctx context.Context, storage Storage, file string) (done Rekeyed, err error) {
	err = withPool(ctx, storage, func(p *assembly.Parts) error {
		keys, err := keyring.Load(file)
		if done.Created = errors.Is(err, fs.ErrNotExist); done.Created {
			keys, err = keyring.Create(file)
		}
		if err != nil {
			return err
		}
		done.Key = fmt.Sprint(keys[0])
		done.Lost, err = p.Content.ReplaceMasterKey(keys)
		return err
	})
	return done, err
}
