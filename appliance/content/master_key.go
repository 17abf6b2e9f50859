package content

import "github.com/basaltstore/basalt/appliance/keys/keyring"

// CheckMasterKeys fails if keys can't unlock the pool's data keys. It changes nothing.
func (s *Store) CheckMasterKeys(keys keyring.Keys) error { return s.keys.Check(keys) }

// Keys returns the pool's data keys, for sealing a record.
func (s *Store) Keys() *keyring.Ring { return s.keys }
