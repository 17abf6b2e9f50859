package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
)

const (
	maxTokens = 1000
	// An expired token is remembered for this long, so that its refusal can name the cause.
	tokenMemory = 7 * 24 * time.Hour
	// etcd takes 128 operations in one transaction.
	maxPruned = 64
)

// Why a token is refused.
var (
	ErrTokenUnknown = errors.New("the grid doesn't know this token: it is mistyped, or expired long ago")
	ErrTokenExpired = errors.New("the token has expired")
	ErrTokenUsed    = errors.New("the token has already been used")
)

// Token is what the grid knows of a token. Of its secret, only the digest is stored.
type Token struct {
	Expires time.Time `json:"expires"`
	UsedBy  string    `json:"used_by,omitempty"`  // the name of the node that spent it
	UsedKey string    `json:"used_key,omitempty"` // and that node's key
}

func (r *Registry) tokenKey(secret []byte) string { return r.prefix + "tokens/" + digest(secret) }

// AddToken records a token with a random secret, and forgets those that expired long ago.
func (r *Registry) AddToken(ctx context.Context, secret []byte, lifetime time.Duration) error {
	key, now := r.tokenKey(secret), r.options.Now()
	return r.update(ctx, []kv.Span{{Key: r.prefix + "tokens/", Prefix: true}}, func(current kv.Result) (kv.Txn, error) {
		if current.Get(key).Exists() {
			return kv.Txn{}, nil
		}
		full := len(current.Entries) >= maxTokens
		txn := kv.Txn{If: []kv.Unchanged{{Key: key}}}
		for _, e := range current.Entries {
			token, err := decode[Token](e)
			age := now.Sub(token.Expires)
			if len(txn.Write) < maxPruned && (err != nil || age > tokenMemory || full && age > 0) {
				txn.Write = append(txn.Write, kv.Write{Key: e.Key, Delete: true})
			}
		}
		if full && len(txn.Write) == 0 {
			return kv.Txn{}, fmt.Errorf("the grid has %d tokens that haven't expired, which is the limit", maxTokens)
		}
		txn.Write = append(txn.Write, put(key, Token{Expires: now.Add(lifetime).UTC()}))
		return txn, nil
	})
}

// Admission is what a token would do for a node.
type Admission struct {
	Repeat   bool  // this node has already spent the token
	Replaces *Node // the member that has the node's name, with another key
}

// CheckToken finds out whether a token admits a node, without spending it.
func (r *Registry) CheckToken(ctx context.Context, secret []byte, node Node) (Admission, error) {
	current, err := r.read(ctx, kv.Span{Key: r.tokenKey(secret)}, r.nodeSpan())
	if err != nil {
		return Admission{}, err
	}
	_, admission, err := r.admit(current, secret, node)
	return admission, err
}

// SpendToken marks a token as used and records the node, in one transaction. The node that spent it may
// repeat the call. The admission is CheckToken's, and says which member the caller agrees to replace.
func (r *Registry) SpendToken(ctx context.Context, secret []byte, node Node, agreed Admission) error {
	tokenKey, nodeKey := r.tokenKey(secret), r.nodeKey(node.Name)
	return r.update(ctx, []kv.Span{{Key: tokenKey}, r.nodeSpan()}, func(current kv.Result) (kv.Txn, error) {
		token, admission, err := r.admit(current, secret, node)
		if err != nil || admission.Repeat {
			return kv.Txn{}, err
		}
		if old := admission.Replaces; old != nil && (agreed.Replaces == nil || agreed.Replaces.Key != old.Key) {
			return kv.Txn{}, fmt.Errorf("another machine has just joined as %s", node.Name)
		}
		token.UsedBy, token.UsedKey = node.Name, node.Key
		return kv.Txn{
			If:    []kv.Unchanged{current.Get(tokenKey).Unchanged(), current.Get(nodeKey).Unchanged()},
			Write: []kv.Write{put(tokenKey, token), put(nodeKey, node)},
		}, nil
	})
}

func (r *Registry) admit(current kv.Result, secret []byte, node Node) (token Token, a Admission, err error) {
	e := current.Get(r.tokenKey(secret))
	if !e.Exists() {
		return token, a, ErrTokenUnknown
	}
	if token, err = decode[Token](e); err != nil {
		return token, a, err
	}
	nodes, err := r.decodeNodes(current)
	if err != nil {
		return token, a, err
	}
	others := 0
	for _, member := range nodes {
		switch {
		case member.Name != node.Name && member.Address == node.Address:
			err = fmt.Errorf("the address %s is that of node %s", node.Address, member.Name)
		case member.Name != node.Name:
			others++
		case member.Key != node.Key:
			a.Replaces = &member
		default:
			// Only a node that is still a member may repeat, so that a token can't undo a removal.
			a.Repeat = token.UsedBy == node.Name && token.UsedKey == node.Key
		}
	}
	switch {
	case token.UsedBy != "" && !a.Repeat:
		err = fmt.Errorf("%w, by node %s", ErrTokenUsed, token.UsedBy)
	case !r.options.Now().Before(token.Expires):
		err = fmt.Errorf("%w: it was valid until %s", ErrTokenExpired, token.Expires.Format(time.RFC3339))
	case others >= MaxNodes:
		err = fmt.Errorf("the grid has %d nodes, which is the limit", MaxNodes)
	}
	return token, a, err
}
