package registry

import (
	"context"
	"crypto/rand"
	"reflect"

	"github.com/basaltstore/basalt/grid/kv"
)

// MasterKeys says, by their fingerprints, which master keys each node's file must have. It is zero until the
// first rotation. No key itself is ever stored in etcd.
type MasterKeys struct {
	Serial uint64 `json:"serial"` // counts the changes
	Writer string `json:"writer"` // random, so that a writer recognizes its own

	Current string   `json:"current"`           // comes first in the file, and no node is the head without it
	Next    string   `json:"next,omitempty"`    // is being handed out, and wraps nothing yet
	Old     []string `json:"old,omitempty"`     // may still wrap the pool's data keys
	Retired []string `json:"retired,omitempty"` // are removed from the file
}

func (p *Pool) masterKeysKey() string { return p.registry.prefix + "keys" }

// MasterKeys reads the record.
func (p *Pool) MasterKeys(ctx context.Context) (MasterKeys, error) {
	result, err := p.registry.read(ctx, kv.Span{Key: p.masterKeysKey()})
	if err != nil {
		return MasterKeys{}, err
	}
	return decode[MasterKeys](result.Get(p.masterKeysKey()))
}

// ChangeMasterKeys changes the record once, if this is still the highest term. It may call change several times.
func (t *Term) ChangeMasterKeys(ctx context.Context, change func(MasterKeys) (MasterKeys, error)) error {
	key, writer := t.pool.masterKeysKey(), rand.Text()
	return t.update(ctx, key, func(e kv.Entry) ([]kv.Write, error) {
		old, err := decode[MasterKeys](e)
		if err != nil || old.Writer == writer {
			return nil, err
		}
		changed, err := change(old)
		if err != nil || reflect.DeepEqual(changed, old) {
			return nil, err
		}
		changed.Serial, changed.Writer = old.Serial+1, writer
		return []kv.Write{put(key, changed)}, nil
	})
}
