package access

import (
	"crypto/rand"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

// LoadSealKey returns the key that seals session tokens. It is kept in the pool, so that sessions outlast a
// restart and the loss of the state directory, and is made the first time that it is asked for.
func LoadSealKey(s *store.Store) (key identity.SealKey, err error) {
	name := table.Secrets.Key(1)
	found := false
	read := func(tx *store.Tx) error {
		stored, err := tx.Get(name)
		found = copy(key[:], stored) == len(key)
		return err
	}
	if err := s.View(read); err != nil || found {
		return key, err
	}
	err = s.Update(func(tx *store.Tx) error {
		if err := read(tx); err != nil || found {
			return err
		}
		_, _ = rand.Read(key[:]) // never fails
		tx.Put(name, key[:])
		return nil
	})
	return key, err
}
