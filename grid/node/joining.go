package node

import (
	"context"
	"encoding/json"
	"os"
	"time"

	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/trust"
)

// Invitation is what a node that joins is told before it spends its token.
type Invitation struct {
	Pool pool.Description `json:"pool"`
	// Term is the highest so far. A node that has lost its state directory must refuse older heads from the start.
	Term uint64 `json:"term"`
	// Recovering says that the grid has no root yet. Pool is then empty, and no drive may be formatted.
	Recovering bool `json:"recovering,omitempty"`
}

// NewToken returns a word that admits one node, once.
func (n *Node) NewToken(ctx context.Context, lifetime time.Duration) (string, error) {
	if err := n.checkSponsor(ctx); err != nil {
		return "", err
	}
	addresses := []string{n.config.Address}
	for _, member := range n.members() {
		if member.Name != n.name && member.Address != "" {
			addresses = append(addresses, member.Address)
		}
	}
	token, err := join.NewToken(ctx, n.registry, n.config.Identity, addresses, lifetime)
	token.Pin(append([]trust.Peer{{Address: n.config.Address, Key: n.config.Identity.KeyFingerprint()}}, n.Peers()...))
	return token.Encode(), err
}

// checkSponsor fails unless this node may admit others. With the user's own etcd, one that has been replaced, or has
// yet to join a recovered grid, still reaches the records. It would register nodes under an authority that is void.
func (n *Node) checkSponsor(ctx context.Context) error {
	return n.pool.CheckMember(ctx, n.name, n.config.Identity.KeyFingerprint())
}

// masterKeysForJoiner is called before a token is spent.
func (n *Node) masterKeysForJoiner(ctx context.Context) ([]byte, error) {
	if err := n.checkSponsor(ctx); err != nil {
		return nil, err
	}
	return os.ReadFile(n.config.KeyFile)
}

func (n *Node) describe(ctx context.Context) ([]byte, error) {
	if err := n.checkSponsor(ctx); err != nil {
		return nil, err
	}
	root, err := n.pool.Root(ctx)
	if err != nil {
		return nil, err
	}
	state, err := n.pool.State(ctx)
	if err != nil {
		return nil, err
	}
	invitation := Invitation{Term: state.Term, Recovering: root.Epoch == 0}
	if !invitation.Recovering {
		if invitation.Pool, err = pool.Describe(root.Data); err != nil {
			return nil, err
		}
	}
	return json.Marshal(invitation)
}
