package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/grid/kv"
)

// MaxNodes is the most nodes that a grid admits.
const MaxNodes = 256

// ErrNotMember means that a node was removed from the grid, or that another has joined under its name.
var ErrNotMember = errors.New("this node is not a member of the grid")

// Node is a member of the grid.
type Node struct {
	Name    string `json:"name"`
	Address string `json:"address"` // its grid.listen
	Site    string `json:"site,omitempty"`
	Version string `json:"version"` // of the program
	Key     string `json:"key"`     // the fingerprint of its public key
	// Format is the newest format of a pool that its program reads.
	Format  int     `json:"format,omitempty"`
	Removal Removal `json:"removal,omitempty"`
	// Witness says that it has no drives. It votes, but is neither the head nor a standby.
	Witness bool `json:"witness,omitempty"`
}

func (r *Registry) nodeKey(name string) string { return r.prefix + "state/nodes/" + name }

func (r *Registry) nodeSpan() kv.Span { return kv.Span{Key: r.nodeKey(""), Prefix: true} }

// Nodes returns the members, by name.
func (r *Registry) Nodes(ctx context.Context) ([]Node, error) {
	result, err := r.read(ctx, r.nodeSpan())
	if err != nil {
		return nil, err
	}
	return r.decodeNodes(result)
}

func (r *Registry) decodeNodes(result kv.Result) (nodes []Node, _ error) {
	for _, e := range result.Entries {
		if r.nodeSpan().Contains(e.Key) {
			node, err := decode[Node](e)
			if err != nil {
				return nil, err
			}
			nodes = append(nodes, node)
		}
	}
	return nodes, nil
}

// AddNode records a member that needs no token: the first, or one of a grid that is being recovered.
func (r *Registry) AddNode(ctx context.Context, node Node) error { return r.putNode(ctx, node, true) }

// UpdateNode records a member's address, site and version. It fails with ErrNotMember unless the grid
// knows the node by that name and key.
func (r *Registry) UpdateNode(ctx context.Context, node Node) error {
	return r.putNode(ctx, node, false)
}

func (r *Registry) putNode(ctx context.Context, node Node, create bool) error {
	key := r.nodeKey(node.Name)
	return r.update(ctx, []kv.Span{{Key: key}}, func(current kv.Result) (kv.Txn, error) {
		e := current.Get(key)
		old, err := decode[Node](e)
		node.Removal = old.Removal
		switch {
		case err != nil || old == node:
			return kv.Txn{}, err
		case !e.Exists() && !create:
			return kv.Txn{}, fmt.Errorf("%w: %s was removed", ErrNotMember, node.Name)
		case e.Exists() && old.Key != node.Key:
			return kv.Txn{}, fmt.Errorf("%w: another machine has joined as %s", ErrNotMember, node.Name)
		}
		return kv.Txn{If: []kv.Unchanged{e.Unchanged()}, Write: []kv.Write{put(key, node)}}, nil
	})
}
