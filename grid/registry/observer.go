package registry

import (
	"context"
	"errors"
	"reflect"
	"sync"

	"github.com/basaltstore/basalt/grid/kv"
)

// State is what the registry says of a grid and one of its pools, at one moment. Its slices are shared,
// and must not be changed.
type State struct {
	Head           string // empty if there is none
	Term           uint64
	Standbys       []string
	Nodes          []Node
	ConfigRevision uint64
	// Successor is the node that the head of the highest term has handed over to, if it has.
	Successor string
	// Removed has the keys of the nodes that were removed last.
	Removed []string

	// Err says why an Observer's last read failed. The rest is then what it read before, if anything.
	Err error
}

// Node returns the member with a name.
func (s State) Node(name string) (Node, bool) {
	for _, node := range s.Nodes {
		if node.Name == name {
			return node, true
		}
	}
	return Node{}, false
}

// ErrNotRead is an Observer's State.Err until its first read has ended.
var ErrNotRead = errors.New("etcd hasn't answered yet")

func (p *Pool) stateSpan() kv.Span { return kv.Span{Key: p.registry.prefix + "state/", Prefix: true} }

// State reads the current state.
func (p *Pool) State(ctx context.Context) (State, error) {
	result, err := p.registry.read(ctx, p.stateSpan())
	if err != nil {
		return State{}, err
	}
	return p.decodeState(result)
}

func (p *Pool) decodeState(result kv.Result) (s State, _ error) {
	var errs [5]error
	var config configStamp
	s.Head, errs[0] = decode[string](result.Get(p.head))
	s.Term, errs[1] = decode[uint64](result.Get(p.term))
	s.Standbys, errs[2] = decode[[]string](result.Get(p.standbys))
	s.Nodes, errs[3] = p.registry.decodeNodes(result)
	config, errs[4] = decode[configStamp](result.Get(p.registry.configStampKey()))
	s.ConfigRevision = config.Revision
	next, badSuccessor := decode[successor](result.Get(p.successor))
	if next.Term == s.Term {
		s.Successor = next.Node
	}
	removed, badRemoved := decode[[]string](result.Get(p.registry.removedKey()))
	s.Removed = removed
	return s, errors.Join(errors.Join(errs[:]...), badSuccessor, badRemoved)
}

// Observer keeps the state in memory. It reads all of it after each change, and at intervals, so it
// depends on no history and on no one connection. What it says is a hint: it may be out of date.
type Observer struct {
	pool *Pool

	mu      sync.Mutex
	state   State
	changed chan struct{}
}

// Observer returns an observer, which learns nothing until it is Run.
func (p *Pool) Observer() *Observer {
	return &Observer{pool: p, state: State{Err: ErrNotRead}, changed: make(chan struct{})}
}

// State returns the last known state, and a channel that is closed when that has changed.
func (o *Observer) State() (State, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.state, o.changed
}

// Run follows the state until the context ends.
func (o *Observer) Run(ctx context.Context) {
	r, span := o.pool.registry, o.pool.stateSpan()
	for ctx.Err() == nil {
		var state State
		result, err := r.attempt(ctx, kv.Txn{Read: []kv.Span{span}})
		if err == nil {
			state, err = o.pool.decodeState(result)
		}
		o.publish(state, err)
		if err == nil {
			waiting, cancel := context.WithTimeout(ctx, r.options.Lease/3)
			if err = r.store.Wait(waiting, span.Key, result.Revision); waiting.Err() != nil {
				err = nil
			}
			cancel()
		}
		if err != nil {
			r.pause(ctx)
		}
	}
}

func (o *Observer) publish(state State, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	old := o.state
	if err != nil {
		o.state.Err = err
		if old.Err != nil {
			return
		}
	} else if o.state = state; reflect.DeepEqual(old, state) {
		return
	}
	close(o.changed)
	o.changed = make(chan struct{})
}
