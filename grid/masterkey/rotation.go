package masterkey

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/registry"
)

const (
	// maxOld bounds the keys that wait for a node to return, and maxRetired those that the record remembers.
	maxOld     = 100
	maxRetired = 2 * maxOld
	// rounds is how often the nodes are asked to take a new key before the rotation is given up.
	rounds = 3
)

var errOvertaken = errors.New("the record of the master keys has changed meanwhile")

// Rotator changes the master key during one term. Its exported fields must be set before any call.
type Rotator struct {
	Keeper *Keeper
	Term   *registry.Term
	// Present reports whether a node is connected to the head.
	Present func(node string) bool
}

// Pool is the open core.
type Pool interface {
	// UseKeyFile durably wraps the data keys under the file's first key.
	UseKeyFile() error
}

// Outcome describes a rotation that has taken effect.
type Outcome struct {
	Key string // the new key's fingerprint
	// Awaited names the nodes that lack it. Until they have it, all files keep the older keys too.
	Awaited []string
}

// Rotate makes a new master key. Every node that is present must take it, and those must be most of all.
func (r *Rotator) Rotate(ctx context.Context, pool Pool) (Outcome, error) {
	r.Keeper.rotating.Lock()
	defer r.Keeper.rotating.Unlock()
	key := keyring.NewKey()
	if err := r.handOut(ctx, key); err != nil {
		return Outcome{}, fmt.Errorf("the master key stays the same: %w", err)
	}
	err := r.change(ctx, func(m registry.MasterKeys) (registry.MasterKeys, error) {
		if m.Next != key.String() {
			return m, errOvertaken
		}
		m.Current, m.Next, m.Old = m.Next, "", append(m.Old, m.Current)
		return m, nil
	})
	outcome := Outcome{Key: key.String()}
	if err == nil {
		outcome.Awaited, err = r.settle(ctx, pool)
	}
	if err != nil {
		return outcome, fmt.Errorf("the rotation to the master key %s was interrupted, and the grid completes or drops it by itself; back up the file again: %w", key, err)
	}
	return outcome, nil
}

func (r *Rotator) change(ctx context.Context, change func(registry.MasterKeys) (registry.MasterKeys, error)) error {
	ctx, cancel := context.WithTimeout(ctx, 2*r.Keeper.Patience)
	defer cancel()
	return r.Term.ChangeMasterKeys(ctx, change)
}

// handOut announces a key, and returns once enough nodes have it in their files.
func (r *Rotator) handOut(ctx context.Context, key keyring.Key) error {
	present, err := keyring.Load(r.Keeper.File)
	if err != nil {
		return err
	}
	err = r.change(ctx, func(m registry.MasterKeys) (registry.MasterKeys, error) {
		if m.Current == "" {
			m.Current, m.Old = present[0].String(), present.Fingerprints()[1:]
			m.Old = slices.DeleteFunc(m.Old, func(old string) bool { return old == m.Current })
		}
		if len(m.Old) >= maxOld {
			return m, fmt.Errorf("%d older keys wait for a node to return, which is the limit: bring it back, or remove it", len(m.Old))
		}
		m = dropNext(m)
		m.Next = key.String()
		return m, nil
	})
	if err == nil {
		err = r.Keeper.add(key)
	}
	if err != nil {
		return err
	}
	for range rounds {
		if err = r.enoughHave(ctx, key.String()); err == nil {
			break
		}
		pause.For(ctx, r.Keeper.Patience/3)
	}
	return err
}

func (r *Rotator) enoughHave(ctx context.Context, key string) error {
	lacking, all := r.poll(ctx, key)
	names := slices.Sorted(maps.Keys(lacking))
	for _, name := range names {
		if r.Present(name) {
			return fmt.Errorf("%s didn't take the new one: %w", name, lacking[name])
		}
	}
	if 2*len(names) >= all {
		return fmt.Errorf("most of the %d nodes must take the new one, and these are away: %v", all, names)
	}
	return nil
}

// poll has the nodes follow the record. It says for each that lacks a key afterwards why it does.
func (r *Rotator) poll(ctx context.Context, key string) (lacking map[string]error, all int) {
	ctx, cancel := context.WithTimeout(ctx, 2*r.Keeper.Patience)
	defer cancel()
	nodes := r.Keeper.Nodes()
	failures := make([]error, len(nodes))
	var calls sync.WaitGroup
	for i, node := range nodes {
		if failures[i] = errors.New("it is away"); !r.Present(node) {
			continue
		}
		calls.Go(func() {
			held, err := link.Call[[]string](ctx, r.Keeper.Client, node, syncPath, struct{}{})
			if failures[i] = err; err == nil && !slices.Contains(held, key) {
				failures[i] = errors.New("it could not fetch the key")
			}
		})
	}
	calls.Wait()
	lacking = map[string]error{}
	for i, err := range failures {
		if err != nil {
			lacking[nodes[i]] = err
		}
	}
	return lacking, len(nodes)
}

func dropNext(m registry.MasterKeys) registry.MasterKeys {
	if m.Next != "" {
		m.Next, m.Retired = "", retire(m.Retired, m.Next)
	}
	return m
}

func retire(retired []string, more ...string) []string {
	all := slices.Concat(retired, more)
	return all[max(0, len(all)-maxRetired):]
}

// Settle takes up a rotation that is unfinished, and returns the nodes that it still waits for.
func (r *Rotator) Settle(ctx context.Context, pool Pool) (awaited []string, _ error) {
	r.Keeper.rotating.Lock()
	defer r.Keeper.rotating.Unlock()
	return r.settle(ctx, pool)
}

func (r *Rotator) settle(ctx context.Context, pool Pool) (awaited []string, _ error) {
	if err := r.change(ctx, func(m registry.MasterKeys) (registry.MasterKeys, error) { return dropNext(m), nil }); err != nil {
		return nil, err
	}
	record, err := r.Keeper.Sync(ctx)
	if err != nil || len(record.Old) == 0 {
		return nil, err
	}
	if err := pool.UseKeyFile(); err != nil {
		return nil, err
	}
	if lacking, _ := r.poll(ctx, record.Current); len(lacking) > 0 {
		return slices.Sorted(maps.Keys(lacking)), nil
	}
	err = r.change(ctx, func(m registry.MasterKeys) (registry.MasterKeys, error) {
		if m.Serial != record.Serial {
			return m, errOvertaken
		}
		m.Old, m.Retired = nil, retire(m.Retired, m.Old...)
		return m, nil
	})
	if err == nil {
		r.poll(ctx, record.Current) // A node that misses this drops the old keys by itself.
	}
	return nil, err
}
