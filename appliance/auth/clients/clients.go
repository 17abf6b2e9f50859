// Package clients keeps, in the pool, which other machines may mount a tenant's buckets.
//
// A client is a name, a key and a tenant. Whoever serves it checks all three against its record at every
// connection, so a revocation only deletes the record, and the name can be given to another key.
//
// The records are few and bounded, and they count as freeing: a full pool must be able to revoke a client,
// and to admit one that deletes.
package clients

import (
	"cmp"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	// MaxClients bounds the clients of a pool.
	MaxClients = 1000
	// since is the first format that has table.Clients.
	since = 2
)

// kind is the second byte of a key.
type kind byte

const (
	clientKind    kind = 1
	tokenKind     kind = 2
	authorityKind kind = 3
)

func (k kind) key(name string) []byte { return append(append(table.Clients.Key(), byte(k)), name...) }

// each visits the records of the kind, in the order of their names.
func (k kind) each(tx *store.Tx, visit func(name string, value []byte) error) error {
	prefix := k.key("")
	cursor := tx.Scan(prefix, table.End(prefix))
	defer cursor.Close()
	for cursor.Next() {
		if err := visit(string(cursor.Key()[len(prefix):]), cursor.Value()); err != nil {
			return err
		}
	}
	return cursor.Err()
}

// Client is a machine that has been admitted.
type Client struct {
	Name     string
	Key      string // the fingerprint of its public key
	Tenant   record.TenantID
	Admitted time.Time
}

func (c Client) encode() []byte {
	return wire.AppendInt(wire.AppendBytes(wire.AppendBytes(nil, c.Key), c.Tenant), c.Admitted.Unix())
}

func decodeClient(name string, value []byte) (Client, error) {
	r := wire.NewReader(value)
	c := Client{Name: name, Key: r.Text(), Tenant: record.TenantID(r.Text()), Admitted: time.Unix(r.Int(), 0).UTC()}
	return c, r.End()
}

// find returns the client that has both the name and the key, or else a zero one.
func find(tx *store.Tx, name, key string) (Client, error) {
	value, err := tx.Get(clientKind.key(name))
	if err != nil || value == nil {
		return Client{}, err
	}
	c, err := decodeClient(name, value)
	if err != nil || c.Key != key {
		return Client{}, err
	}
	return c, nil
}

// Registry is a pool's clients. An error of the kind fault.Denied is a verdict on the caller, and any other may pass.
type Registry struct {
	store   *store.Store
	format  func() int
	removed func(record.TenantID) bool
	now     func() time.Time
}

// New returns the registry in a store. format returns the pool's, which may rise at any time.
func New(s *store.Store, format func() int, removed func(record.TenantID) bool, now func() time.Time) *Registry {
	return &Registry{s, format, removed, now}
}

// CheckFormat fails for a pool that has no room for clients.
func (r *Registry) CheckFormat() error {
	if format := r.format(); format < since {
		return fault.Newf(fault.NotSupported, "the pool has format %d, which can't record clients: run `basalt upgrade` first", format)
	}
	return nil
}

func (r *Registry) update(change func(*store.Tx) error) error {
	if err := r.CheckFormat(); err != nil {
		return err
	}
	return r.store.Update(func(tx *store.Tx) error {
		tx.Freeing()
		return change(tx)
	})
}

// Check returns the client that has a name and a key, if it may mount.
func (r *Registry) Check(name, key string) (c Client, err error) {
	err = r.store.View(func(tx *store.Tx) (err error) {
		c, err = find(tx, name, key)
		return err
	})
	switch {
	case err != nil:
		return Client{}, err
	case c.Name == "":
		return Client{}, fault.Newf(fault.Denied, "the client %s has been revoked", name)
	case r.removed(c.Tenant):
		return Client{}, fault.Newf(fault.Denied, "the tenant of the client %s has been removed", name)
	}
	return c, nil
}

// List returns the clients by name. It doesn't wait for the drives, so it is only for reports.
func (r *Registry) List() (all []Client, err error) {
	err = r.store.Glance(func(tx *store.Tx) error {
		return clientKind.each(tx, func(name string, value []byte) error {
			c, err := decodeClient(name, value)
			all = append(all, c)
			return err
		})
	})
	return all, err
}

// Revoke forgets a client, durably.
func (r *Registry) Revoke(name string) error {
	unknown := fault.Newf(fault.NoSuchKey, "there is no client named %.40q", name)
	if len(name) > MaxNameBytes || r.CheckFormat() != nil {
		return unknown
	}
	return r.update(func(tx *store.Tx) error {
		if value, err := tx.Get(clientKind.key(name)); err != nil || value == nil {
			return cmp.Or[error](err, unknown)
		}
		tx.Delete(clientKind.key(name))
		return nil
	})
}

// Authority returns the certificate authority of a single machine, which means nothing to this package.
// If the pool has none, it stores the one that create returns.
func (r *Registry) Authority(create func() ([]byte, error)) (authority []byte, err error) {
	if authority, err = r.storedAuthority(); err != nil || authority != nil {
		return authority, err
	}
	made, err := create()
	if err != nil {
		return nil, err
	}
	err = r.update(func(tx *store.Tx) error {
		stored, err := tx.Get(authorityKind.key(""))
		if err == nil && stored == nil {
			tx.Put(authorityKind.key(""), made)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return r.storedAuthority()
}

func (r *Registry) storedAuthority() (authority []byte, err error) {
	err = r.store.View(func(tx *store.Tx) error {
		stored, err := tx.Get(authorityKind.key(""))
		authority = append([]byte(nil), stored...)
		return err
	})
	return authority, err
}

// ForgetAuthority is for a pool that has become a grid's, whose nodes hold the authority.
func (r *Registry) ForgetAuthority() error {
	if stored, err := r.storedAuthority(); err != nil || stored == nil {
		return err
	}
	return r.update(func(tx *store.Tx) error {
		tx.Delete(authorityKind.key(""))
		return nil
	})
}
