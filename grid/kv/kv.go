// Package kv is the part of etcd that a grid uses: transactions over revisions, leases, and waiting for a
// change. Package grid/etcd implements it with the real thing, and kvtest with a fake.
package kv

import (
	"context"
	"errors"
	"strings"
	"time"
)

// Revision counts the changes to a store. All the writes of one transaction have the same revision.
type Revision int64

// Lease names a lease. Zero is none.
type Lease int64

var (
	// ErrUnavailable means that no answer came. The request may have taken effect, and may yet do so.
	ErrUnavailable = errors.New("etcd doesn't answer")
	// ErrNoLease means that a lease has expired or was revoked. The request had no effect.
	ErrNoLease = errors.New("the lease has ended")
)

// Store is a strictly serializable key-value store. Its methods may be called concurrently, and return
// when their context ends. A store never applies a transaction twice.
type Store interface {
	// Do runs a transaction. One without writes is a linearizable read.
	Do(ctx context.Context, txn Txn) (Result, error)
	// Grant makes a lease, which lasts at least ttl from its last renewal. Its keys are deleted when it ends.
	Grant(ctx context.Context, ttl time.Duration) (Lease, error)
	// KeepAlive renews a lease once.
	KeepAlive(ctx context.Context, lease Lease) error
	// Revoke ends a lease. It succeeds if the lease has already ended.
	Revoke(ctx context.Context, lease Lease) error
	// Wait returns nil once a key with the prefix has changed after the revision, or if the store has
	// forgotten whether one has.
	Wait(ctx context.Context, prefix string, after Revision) error
}

// Txn is a transaction. It makes its writes if all its conditions hold, and then its reads in any case.
// It writes no key twice.
type Txn struct {
	If    []Unchanged
	Write []Write
	Read  []Span
}

// Unchanged is the condition that a key was last written at a revision or, with revision 0, is absent.
type Unchanged struct {
	Key      string
	Revision Revision
}

// Write sets or deletes a key.
type Write struct {
	Key    string
	Value  []byte
	Lease  Lease
	Delete bool
}

// Span is one key, or all the keys that begin with it.
type Span struct {
	Key    string
	Prefix bool
}

// Contains reports whether a key is in the span.
func (s Span) Contains(key string) bool {
	return key == s.Key || s.Prefix && strings.HasPrefix(key, s.Key)
}

// Entry is a key with its value and the revision of its last write.
type Entry struct {
	Key      string
	Value    []byte
	Revision Revision
	Lease    Lease
}

// Result is the outcome of a transaction.
type Result struct {
	Succeeded bool     // all the conditions held
	Revision  Revision // of the store, after the transaction
	Entries   []Entry  // span by span, and by key within a span
}

// Get returns a key that was read. An absent key has revision 0.
func (r Result) Get(key string) Entry {
	for _, e := range r.Entries {
		if e.Key == key {
			return e
		}
	}
	return Entry{Key: key}
}

// Unchanged returns the condition that the key is still as it was read.
func (e Entry) Unchanged() Unchanged { return Unchanged{e.Key, e.Revision} }

// Exists reports whether the key was present.
func (e Entry) Exists() bool { return e.Revision != 0 }
