package appliance

import (
	"context"
	"errors"
	"io/fs"

	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/disk/pool"
)

// Convertible describes a single machine's pool that can become a grid's.
type Convertible struct {
	ID     pool.UUID
	Parity int
	// Drives has the paths of the members.
	Drives []string
}

// CheckConversion returns why a stopped pool can't become a grid's, with this file of master keys. The file may be
// missing if the pool has never had one. It writes to no drive.
func CheckConversion(ctx context.Context, storage Storage, at pool.Location, keyFile string) (found Convertible, err error) {
	storage.ReadOnly = true
	err = withPool(ctx, storage, func(p *assembly.Parts) error {
		found.ID, found.Parity = p.Pool.ID(), p.Pool.Parity()
		for _, d := range p.Pool.Drives() {
			if d.Up() {
				found.Drives = append(found.Drives, d.Path())
			}
		}
		if err := p.Pool.CheckConversion(at); err != nil {
			return err
		}
		return checkKeyFileOrNone(p, keyFile)
	})
	return found, err
}

func checkKeyFileOrNone(p *assembly.Parts, file string) error {
	keys, err := keyring.Load(file)
	// Any key at all opens a pool that has encrypted nothing.
	if errors.Is(err, fs.ErrNotExist) && p.Content.CheckMasterKeys(keyring.Keys{keyring.NewKey()}) == nil {
		return nil
	} else if err != nil {
		return &KeyFileError{File: file, Unread: true, Err: err}
	}
	if err := p.Content.CheckMasterKeys(keys); err != nil {
		return &KeyFileError{File: file, Err: err}
	}
	return nil
}
