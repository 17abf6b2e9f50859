package registry

import (
	"context"
	"slices"

	"github.com/basaltstore/basalt/grid/kv"
)

// Recovery says that a grid's records are being made anew from its drives. While it is pending, no head serves.
type Recovery struct {
	Pending bool `json:"pending"`
	// KeyLost says that the owner has given up the master key, and with it the pool's copy of the configuration.
	KeyLost bool `json:"key_lost,omitempty"`
	// AcceptLoss says that the owner has given up what absent nodes may have written by themselves.
	AcceptLoss bool `json:"accept_loss,omitempty"`
}

func (r *Registry) recoveryKey() string { return r.prefix + "recovery" }

// Recovery returns the recovery that is pending, if any.
func (r *Registry) Recovery(ctx context.Context) (Recovery, error) {
	result, err := r.read(ctx, kv.Span{Key: r.recoveryKey()})
	if err != nil {
		return Recovery{}, err
	}
	return decode[Recovery](result.Get(r.recoveryKey()))
}

// BeginRecovery forgets all of the grid's records, ends any term, and makes the next one higher than above.
// The grid has no member afterwards.
func (p *Pool) BeginRecovery(ctx context.Context, above uint64, recovery Recovery) error {
	r := p.registry
	recovery.Pending = true
	// The members go first, so that none of them campaigns any more.
	if err := r.deleteAll(ctx, r.nodeKey("")); err != nil {
		return err
	}
	err := r.update(ctx, []kv.Span{{Key: p.term}}, func(current kv.Result) (kv.Txn, error) {
		last, _ := decode[uint64](current.Get(p.term)) // a damaged record is replaced like any other
		return kv.Txn{If: []kv.Unchanged{current.Get(p.term).Unchanged()}, Write: []kv.Write{
			put(p.term, max(last, above)+1), put(r.recoveryKey(), recovery),
		}}, nil
	})
	if err != nil {
		return err
	}
	return r.deleteAll(ctx, r.prefix, p.term, r.recoveryKey())
}

func (r *Registry) deleteAll(ctx context.Context, prefix string, except ...string) error {
	for left := true; left; {
		err := r.update(ctx, []kv.Span{{Key: prefix, Prefix: true}}, func(current kv.Result) (txn kv.Txn, _ error) {
			for _, e := range current.Entries {
				if len(txn.Write) < maxPruned && !slices.Contains(except, e.Key) {
					txn.If, txn.Write = append(txn.If, e.Unchanged()), append(txn.Write, kv.Write{Key: e.Key, Delete: true})
				}
			}
			left = len(txn.Write) > 0
			return txn, nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// ReopenRecovery has the next head take the configuration from the pool.
func (t *Term) ReopenRecovery(ctx context.Context) error {
	key := t.pool.registry.recoveryKey()
	return t.update(ctx, key, func(kv.Entry) ([]kv.Write, error) { return []kv.Write{put(key, Recovery{Pending: true})}, nil })
}

// ExpectNode records a node of which only its drives are known, unless it is a member. It has
// neither an address nor a key until it joins.
func (t *Term) ExpectNode(ctx context.Context, name, site string) error {
	key := t.pool.registry.nodeKey(name)
	return t.update(ctx, key, func(e kv.Entry) ([]kv.Write, error) {
		if e.Exists() {
			return nil, nil
		}
		return []kv.Write{put(key, Node{Name: name, Site: site})}, nil
	})
}

// FinishRecovery stores the configuration under its own revision, and ends the recovery in the same transaction.
func (t *Term) FinishRecovery(ctx context.Context, secret []byte, config Config) error {
	r := t.pool.registry
	aead, err := r.configCipher(secret, config.Revision)
	if err != nil {
		return err
	}
	return t.update(ctx, r.recoveryKey(), func(e kv.Entry) ([]kv.Write, error) {
		if !e.Exists() {
			return nil, nil
		}
		return []kv.Write{
			put(r.configStampKey(), configStamp{Revision: config.Revision}),
			{Key: r.configKey(), Value: aead.Seal(nil, nil, config.Data, nil)},
			{Key: r.recoveryKey(), Delete: true},
		}, nil
	})
}
