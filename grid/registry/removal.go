package registry

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/basaltstore/basalt/grid/kv"
)

// Removal is how far a node's removal has come. It is empty for a node that stays.
type Removal string

// The stages of a removal.
const (
	Emptying Removal = "emptying" // its data is moving to the others
	Final    Removal = "final"    // it holds nothing, and the removal can't be called off
)

// maxRemoved is how many removed nodes are remembered, so that each can be told why it is refused.
const maxRemoved = 256

// ErrRemovalIsFinal means that it is too late to call a removal off.
var ErrRemovalIsFinal = errors.New("its drives are already leaving the pool")

func (r *Registry) removedKey() string { return r.prefix + "state/removed" }

// SetRemoval records the stage of a member's removal. A final one stays so.
func (t *Term) SetRemoval(ctx context.Context, member Node, stage Removal) error {
	key := t.pool.registry.nodeKey(member.Name)
	return t.update(ctx, key, func(e kv.Entry) ([]kv.Write, error) {
		node, err := decode[Node](e)
		switch {
		case err != nil:
			return nil, err
		case node.Key != member.Key:
			return nil, fmt.Errorf("%s has been removed or replaced meanwhile", member.Name)
		case node.Removal == Final && stage == "":
			return nil, ErrRemovalIsFinal
		case node.Removal == Final || node.Removal == stage:
			return nil, nil
		}
		node.Removal = stage
		return []kv.Write{put(key, node)}, nil
	})
}

// RemoveNode forgets a member, and remembers its key as removed. It leaves alone another machine that has joined under the name.
func (r *Registry) RemoveNode(ctx context.Context, member Node) error {
	key, list := r.nodeKey(member.Name), r.removedKey()
	return r.update(ctx, []kv.Span{{Key: key}, {Key: list}}, func(current kv.Result) (kv.Txn, error) {
		node, err := decode[Node](current.Get(key))
		if err != nil || !current.Get(key).Exists() || node.Key != member.Key {
			return kv.Txn{}, err
		}
		removed, err := decode[[]string](current.Get(list))
		removed = append(removed[max(0, len(removed)+1-maxRemoved):], node.Key)
		return kv.Txn{
			If:    []kv.Unchanged{current.Get(key).Unchanged(), current.Get(list).Unchanged()},
			Write: []kv.Write{{Key: key, Delete: true}, put(list, removed)},
		}, err
	})
}

// WasRemoved reports whether a key is that of a node which has been removed.
func (s State) WasRemoved(key string) bool { return slices.Contains(s.Removed, key) }

// successor is the node that the head of a term has handed over to.
type successor struct {
	Node string `json:"node"`
	Term uint64 `json:"term"`
}

// SetSuccessor names the node that campaigns first when this term ends.
func (t *Term) SetSuccessor(ctx context.Context, node string) error {
	key := t.pool.successor
	return t.update(ctx, key, func(e kv.Entry) ([]kv.Write, error) {
		next := successor{node, t.number}
		if stored, _ := decode[successor](e); stored == next { // a damaged record is replaced
			return nil, nil
		}
		return []kv.Write{put(key, next)}, nil
	})
}
