package access

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// holdersSince is the first format that has table.Holders.
const holdersSince = 2

// Holders is the [identity.Ledger] of a pool. A pool of format 1 has no room for one,
// and keeps it in a file, which the pool takes over once it has been upgraded.
type Holders struct {
	store  *store.Store
	format func() int
	path   string
	log    *slog.Logger

	mu    sync.Mutex
	filed map[string]identity.Holder // what the file holds
}

// OpenHolders reads the file at path, if there is one. format returns the pool's, which may rise at any time.
func OpenHolders(s *store.Store, format func() int, path string, log *slog.Logger) *Holders {
	h := &Holders{store: s, format: format, path: filepath.Clean(path), log: log}
	text, err := os.ReadFile(h.path)
	if err == nil {
		err = json.Unmarshal(text, &h.filed)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("names in directories that only this file knew of are tied afresh to the entries that have them", "path", path, "error", err)
	}
	return h
}

// holderKey is a digest, since a name has no limit and a key has.
func holderKey(name string) []byte {
	digest := sha256.Sum256([]byte(name))
	return append(table.Holders.Key(), digest[:]...)
}

func putHolder(tx *store.Tx, name string, holder identity.Holder) {
	tx.Freeing() // the records are few, and the users of a full pool must get in to delete
	tx.Put(holderKey(name), wire.AppendBytes(wire.AppendBytes(nil, holder.ID), holder.Branch))
}

// Holder returns what the pool has recorded, or else what the file has.
func (h *Holders) Holder(name string) (identity.Holder, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	holder := h.filed[name]
	if h.format() < holdersSince {
		return holder, nil
	}
	err := h.store.View(func(tx *store.Tx) error {
		value, err := tx.Get(holderKey(name))
		if err != nil || value == nil {
			return err
		}
		r := wire.NewReader(value)
		holder = identity.Holder{ID: r.Text(), Branch: r.Text()}
		return r.End()
	})
	return holder, err
}

// Keep fails if a pool that has the table can't be written.
func (h *Holders) Keep(name string, holder identity.Holder) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.format() >= holdersSince {
		return h.store.Update(func(tx *store.Tx) error {
			putHolder(tx, name, holder)
			return nil
		})
	}
	if h.filed == nil {
		h.filed = map[string]identity.Holder{}
	}
	h.filed[name] = holder
	if err := h.saveFile(); err != nil {
		h.log.Warn("which entry of the directory has a name is remembered only until the daemon stops", "name", name, "error", err)
	}
	return nil
}

// TakeOverFile moves the file's records into a pool that has the table, and deletes the file. What the pool
// has recorded stands, so it can be repeated after a failure. Until it succeeds, the file goes on counting.
func (h *Holders) TakeOverFile() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.format() < holdersSince || len(h.filed) == 0 {
		return nil
	}
	err := h.store.Update(func(tx *store.Tx) error {
		for name, holder := range h.filed {
			if recorded, err := tx.Get(holderKey(name)); err != nil {
				return err
			} else if recorded == nil {
				putHolder(tx, name, holder)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	h.filed = nil
	return os.Remove(h.path)
}

func (h *Holders) saveFile() error {
	file, err := os.OpenFile(h.path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	encoder := json.NewEncoder(file)
	encoder.SetIndent("", "  ")
	if err := errors.Join(encoder.Encode(h.filed), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), h.path)
}
