package registry

import (
	"context"
	"fmt"

	"github.com/basaltstore/basalt/grid/kv"
)

// maxNamesBytes bounds what a grid remembers of the names in its tenants' directories.
const maxNamesBytes = 1 << 20

func (p *Pool) namesKey() string { return p.registry.prefix + "directory-names" }

// DirectoryNames returns what [Term.SetDirectoryNames] last stored, which is empty at first.
func (p *Pool) DirectoryNames(ctx context.Context, secret []byte) ([]byte, error) {
	key := p.namesKey()
	current, err := p.registry.read(ctx, kv.Span{Key: key})
	if err != nil || !current.Get(key).Exists() {
		return nil, err
	}
	aead, err := cipherFor(secret, key)
	if err != nil {
		return nil, err
	}
	text, err := aead.Open(nil, nil, current.Get(key).Value, nil)
	if err != nil {
		return nil, fmt.Errorf("the record %q in etcd is damaged: %w", key, err)
	}
	return text, nil
}

// SetDirectoryNames seals and stores which entries of the tenants' LDAP directories have which names.
func (t *Term) SetDirectoryNames(ctx context.Context, secret, text []byte) error {
	if len(text) > maxNamesBytes {
		return fmt.Errorf("the names have %d bytes, and the limit is %d", len(text), maxNamesBytes)
	}
	key := t.pool.namesKey()
	aead, err := cipherFor(secret, key)
	if err != nil {
		return err
	}
	writes := []kv.Write{{Key: key, Value: aead.Seal(nil, nil, text, nil)}}
	return t.update(ctx, key, func(kv.Entry) ([]kv.Write, error) { return writes, nil })
}
