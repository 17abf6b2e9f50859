// Package registry keeps a grid's records in etcd. Under /basalt/GRID/ they are:
//
//	state/nodes/NAME           a Node
//	state/removed              the keys of the nodes that were removed last
//	state/config               the configuration's revision
//	state/pools/POOL/head      the head's name, under its lease
//	state/pools/POOL/term      the highest term
//	state/pools/POOL/standbys  the standbys' names
//	state/pools/POOL/successor the node that a head has handed over to, and that head's term
//	roots/POOL/stamp           the root's epoch and digest
//	roots/POOL/data            the root
//	config                     the configuration, sealed
//	keys                       the MasterKeys
//	recovery                   the Recovery, while one is pending
//	tokens/DIGEST              a Token
//
// All but the root and the sealed configuration are JSON. What is under state/ is small, and an Observer
// keeps it in memory.
//
// Every write is conditional on what was read before it, so a request that arrives late does no harm.
// When a reply is lost, the writer reads again and finds out. Calls keep trying until their context ends.
package registry

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/kv"
)

// Options are a registry's settings. Zero values take the defaults.
type Options struct {
	Lease   time.Duration    // how long a head outlives its last renewal; 3 s
	Attempt time.Duration    // how long one request may take before it is tried again; half of Lease
	Commit  time.Duration    // how long a root commit keeps trying; 10 s
	Now     func() time.Time // for the expiry of tokens

	// UnconditionalCommit plants a fault, so that a test can prove that it catches it: a root commit
	// compares neither the term nor the previous epoch. It loses data, and only tests may set it.
	UnconditionalCommit bool
}

// Registry is the records of one grid.
type Registry struct {
	store   kv.Store
	prefix  string
	options Options
}

// New returns the registry of the grid with an id. It makes no request.
func New(store kv.Store, grid string, options Options) *Registry {
	options.Lease = cmp.Or(options.Lease, 3*time.Second)
	options.Attempt = cmp.Or(options.Attempt, options.Lease/2)
	options.Commit = cmp.Or(options.Commit, 10*time.Second)
	if options.Now == nil {
		options.Now = time.Now
	}
	return &Registry{store, "/basalt/" + grid + "/", options}
}

// attempt runs one request, for a bounded time.
func (r *Registry) attempt(ctx context.Context, txn kv.Txn) (kv.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, r.options.Attempt)
	defer cancel()
	return r.store.Do(ctx, txn)
}

// retry calls try, with a bounded time for each call, until etcd answers or the context ends.
func retry[T any](ctx context.Context, r *Registry, try func(context.Context) (T, error)) (T, error) {
	for {
		attempt, cancel := context.WithTimeout(ctx, r.options.Attempt)
		result, err := try(attempt)
		cancel()
		if !errors.Is(err, kv.ErrUnavailable) || !r.pause(ctx) {
			return result, err
		}
	}
}

// pause waits between two attempts, and reports whether the context allows another.
func (r *Registry) pause(ctx context.Context) bool {
	pause.For(ctx, r.options.Attempt/20)
	return ctx.Err() == nil
}

func (r *Registry) read(ctx context.Context, spans ...kv.Span) (kv.Result, error) {
	return retry(ctx, r, func(ctx context.Context) (kv.Result, error) { return r.store.Do(ctx, kv.Txn{Read: spans}) })
}

// update reads the spans and runs the transaction that decide makes of them, until one succeeds or decide
// writes nothing. After a lost reply decide sees its own writes, and must recognize them.
func (r *Registry) update(ctx context.Context, spans []kv.Span, decide func(kv.Result) (kv.Txn, error)) error {
	for {
		current, err := r.read(ctx, spans...)
		if err != nil {
			return err
		}
		txn, err := decide(current)
		if err != nil || len(txn.Write) == 0 {
			return err
		}
		result, err := r.attempt(ctx, txn)
		switch {
		case err == nil && result.Succeeded:
			return nil
		case err != nil && (!errors.Is(err, kv.ErrUnavailable) || !r.pause(ctx)):
			return err
		}
	}
}

// record is what is stored as JSON.
type record interface {
	Node | Token | Recovery | MasterKeys | successor | rootStamp | configStamp | string | uint64 | []string
}

func put[T record](key string, value T) kv.Write {
	encoded, _ := json.Marshal(value) // No record has a field that can fail.
	return kv.Write{Key: key, Value: encoded}
}

// decode returns the zero value for an absent key.
func decode[T record](e kv.Entry) (value T, _ error) {
	if !e.Exists() {
		return value, nil
	}
	if err := json.Unmarshal(e.Value, &value); err != nil {
		return value, fmt.Errorf("the record %q in etcd is damaged: %w", e.Key, err)
	}
	return value, nil
}

func digest(b []byte) string {
	sum := sha256.Sum256(b)
	return hex.EncodeToString(sum[:])
}
