// Package masterkey keeps the nodes' files of master keys in step, and rotates the key.
//
// etcd has only the keys' fingerprints, in a [registry.MasterKeys] that the head changes. Each node's
// [Keeper] makes its own file agree with that record, and asks the other nodes for a key that it lacks.
//
// A rotation has four steps, each durable before the next. The new key is announced, and the nodes fetch it.
// Once most have it, it becomes the current one. The pool's data keys are wrapped under it. Once every node has
// it, the older ones are retired. A head follows the record before it opens the pool, and takes up what its
// predecessor has left: it drops a key that was only announced, and completes the other steps.
package masterkey

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/registry"
)

// Service is where nodes, and nobody else, ask each other for keys.
const Service link.Service = "keys"

const (
	fetchPath = "/v1/fetch" // fingerprints → those of the keys that the node has
	syncPath  = "/v1/sync"  // nothing → the fingerprints in the node's file, once that follows the record
)

// Keeper looks after one node's file. Its exported fields must be set before any call, and not changed.
type Keeper struct {
	File    string
	Records *registry.Pool
	Client  *link.Client    // of Service
	Nodes   func() []string // the names of all members, this one included
	// Patience bounds one call on etcd or another node.
	Patience time.Duration
	Log      *slog.Logger

	rotating sync.Mutex // held by a Rotator

	mu      sync.Mutex // held while the file changes
	serial  uint64     // of the newest record that has been followed
	problem error
}

// Register adds the service to a node's port.
func (k *Keeper) Register(port *link.Server) {
	mux := http.NewServeMux()
	mux.Handle("POST "+fetchPath, link.Answer(k.give))
	mux.Handle("POST "+syncPath, link.Answer(func(ctx context.Context, _ link.Peer, _ struct{}) ([]string, error) {
		if _, err := k.Sync(ctx); err != nil {
			return nil, err
		}
		keys, err := keyring.Load(k.File)
		return keys.Fingerprints(), err
	}))
	port.HandleHTTP(Service, link.Nodes, mux)
}

// give asks etcd about the caller, since the port goes by the nodes as last known. A key
// that was made to shut a removed node out must not reach it through one that lags.
func (k *Keeper) give(ctx context.Context, caller link.Peer, fingerprints []string) (keyring.Keys, error) {
	keys, err := keyring.Load(k.File)
	keys = slices.DeleteFunc(keys, func(key keyring.Key) bool { return !slices.Contains(fingerprints, key.String()) })
	if len(keys) == 0 {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, k.Patience)
	defer cancel()
	if err := k.Records.CheckMember(ctx, caller.Name, caller.Key); err != nil {
		return nil, err
	}
	return keys, nil
}

// Run follows the record until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	defer k.Client.Close()
	for ; ctx.Err() == nil; pause.For(ctx, k.Patience) {
		_, _ = k.Sync(ctx) // Problem has what concerns the file, and etcd's health is reported elsewhere.
	}
}

// Problem returns why the file didn't have the current key first when it was last looked at, or nil.
func (k *Keeper) Problem() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.problem
}

// Sync reads the record and follows it. If it succeeds, the file has the current key first.
func (k *Keeper) Sync(ctx context.Context) (registry.MasterKeys, error) {
	reading, cancel := context.WithTimeout(ctx, k.Patience)
	defer cancel()
	record, err := k.Records.MasterKeys(reading)
	if err != nil || record.Current == "" {
		return record, err
	}
	// A file that is missing or damaged stays so. It may be on a volume that has yet to be mounted.
	present, err := keyring.Load(k.File)
	// The older keys count too: the pool is still under one of them if a rotation was cut short.
	held := present.Fingerprints()
	lacking := slices.DeleteFunc(append([]string{record.Current, record.Next}, record.Old...), func(wanted string) bool {
		return wanted == "" || slices.Contains(held, wanted)
	})
	var fetched keyring.Keys
	if err == nil && len(lacking) > 0 {
		fetched = k.fetch(ctx, lacking)
	}
	return record, k.follow(record, fetched)
}

// fetch asks all nodes for some keys, and returns those that any gives.
func (k *Keeper) fetch(ctx context.Context, fingerprints []string) (fetched keyring.Keys) {
	ctx, cancel := context.WithTimeout(ctx, k.Patience/2)
	defer cancel()
	nodes := k.Nodes()
	answers := make(chan keyring.Keys, len(nodes))
	for _, node := range nodes {
		go func() {
			keys, _ := link.Call[keyring.Keys](ctx, k.Client, node, fetchPath, fingerprints) // another may have them
			answers <- keys
		}()
	}
	for i := 0; i < len(nodes) && len(fetched) < len(fingerprints); i++ {
		for _, key := range <-answers {
			if slices.Contains(fingerprints, key.String()) {
				fetched = fetched.With(key)
			}
		}
	}
	return fetched
}

func (k *Keeper) follow(record registry.MasterKeys, fetched keyring.Keys) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if record.Serial < k.serial {
		return k.problem
	}
	k.serial = record.Serial
	keys, err := keyring.Edit(k.File, func(keys keyring.Keys) keyring.Keys {
		if keys = keys.With(fetched...).Prefer(record.Current); keys[0].String() != record.Current {
			return keys
		}
		return slices.DeleteFunc(keys, func(key keyring.Key) bool {
			return key.String() != record.Current && slices.Contains(record.Retired, key.String())
		})
	})
	if err == nil && keys[0].String() != record.Current {
		err = fmt.Errorf("%s lacks the master key %s, and no node that has it answers", k.File, record.Current)
	}
	if err != nil && k.problem == nil {
		k.Log.Warn("this node's file of master keys is not up to date", "error", err)
	}
	// A file that can't take the next key, or drop an old one, still opens the pool.
	if present, _ := keyring.Load(k.File); len(present) > 0 && present[0].String() == record.Current {
		k.problem = nil
	} else {
		k.problem = err
	}
	return err
}

func (k *Keeper) add(key keyring.Key) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	_, err := keyring.Edit(k.File, func(keys keyring.Keys) keyring.Keys { return keys.With(key) })
	return err
}

// Ready is Sync for a head that is about to open the pool. It fails only if the file would be unfit for that.
func (k *Keeper) Ready(ctx context.Context) error {
	record, err := k.Sync(ctx)
	if err != nil && record.Current != "" {
		return k.Problem()
	}
	return err
}
