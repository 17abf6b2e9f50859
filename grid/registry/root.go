package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/grid/kv"
)

// MaxRootBytes bounds a root.
const MaxRootBytes = 1 << 20

// ErrRootChanged means that the root in etcd is not the one that a writer meant to replace.
var ErrRootChanged = errors.New("the pool's root in etcd is not the expected one")

// Root is a pool's root, which the registry doesn't interpret.
type Root struct {
	Epoch uint64
	Data  []byte
}

// rootStamp is stored beside the root, so that a commit needn't read a mebibyte to check it.
type rootStamp struct {
	Epoch  uint64 `json:"epoch"`
	Digest string `json:"digest"`
}

func stampOf(root Root) (rootStamp, error) {
	if len(root.Data) > MaxRootBytes {
		return rootStamp{}, fmt.Errorf("the pool's root has %d bytes, and the limit is %d", len(root.Data), MaxRootBytes)
	}
	if root.Epoch == 0 {
		return rootStamp{}, errors.New("a root's epoch counts from 1")
	}
	return rootStamp{root.Epoch, digest(root.Data)}, nil
}

func (p *Pool) rootWrites(stamp rootStamp, data []byte) []kv.Write {
	return []kv.Write{put(p.rootStampKey, stamp), {Key: p.rootBytesKey, Value: data}}
}

func (p *Pool) decodeRoot(result kv.Result) (Root, error) {
	stamp, err := decode[rootStamp](result.Get(p.rootStampKey))
	data := result.Get(p.rootBytesKey)
	if err != nil || stamp.Epoch == 0 && !data.Exists() {
		return Root{}, err
	}
	if stamp.Digest != digest(data.Value) {
		return Root{}, errors.New("the pool's root in etcd is damaged: it doesn't match its digest")
	}
	return Root{stamp.Epoch, data.Value}, nil
}

// Root returns the newest root, for those who only look at it. Its epoch is 0 if the pool has none.
func (p *Pool) Root(ctx context.Context) (Root, error) {
	result, err := p.registry.read(ctx, kv.Span{Key: p.rootStampKey}, kv.Span{Key: p.rootBytesKey})
	if err != nil {
		return Root{}, err
	}
	return p.decodeRoot(result)
}

// CreateRoot stores a pool's first root. It fails with ErrRootChanged if the pool has a different one.
func (p *Pool) CreateRoot(ctx context.Context, root Root) error {
	stamp, err := stampOf(root)
	if err != nil {
		return err
	}
	return p.registry.update(ctx, []kv.Span{{Key: p.rootStampKey}}, func(current kv.Result) (kv.Txn, error) {
		e := current.Get(p.rootStampKey)
		stored, err := decode[rootStamp](e)
		if err != nil || stored == stamp {
			return kv.Txn{}, err
		}
		if e.Exists() {
			return kv.Txn{}, fmt.Errorf("%w: there is one, of epoch %d", ErrRootChanged, stored.Epoch)
		}
		return kv.Txn{If: []kv.Unchanged{e.Unchanged()}, Write: p.rootWrites(stamp, root.Data)}, nil
	})
}

// Commit replaces the root of the previous epoch, if this is still the highest term. When a reply is lost
// it reads back and retries, for as long as Options.Commit allows.
//
// After ErrRootChanged the root wasn't stored. After any other error it may have been, and the next head
// may start from it. This head may then commit again from the same previous epoch, which replaces
// whichever of the two roots etcd has.
func (t *Term) Commit(previousEpoch, epoch uint64, root []byte) error {
	stamp, err := stampOf(Root{epoch, root})
	if err != nil {
		return err
	}
	if epoch <= previousEpoch {
		return fmt.Errorf("a root of epoch %d can't follow one of epoch %d", epoch, previousEpoch)
	}
	t.commits.Lock()
	defer t.commits.Unlock()
	r, writes := t.pool.registry, t.pool.rootWrites(stamp, root)
	ctx, cancel := context.WithTimeout(context.Background(), r.options.Commit)
	defer cancel()
	if r.options.UnconditionalCommit {
		return r.update(ctx, nil, func(kv.Result) (kv.Txn, error) { return kv.Txn{Write: writes}, nil })
	}
	err = t.update(ctx, t.pool.rootStampKey, func(e kv.Entry) ([]kv.Write, error) {
		stored, err := decode[rootStamp](e)
		if err != nil || stored == stamp {
			return nil, err
		}
		if from, ours := t.uncertain[stored]; stored.Epoch != previousEpoch && (!ours || from != previousEpoch) {
			return nil, fmt.Errorf("%w: its epoch is %d, not %d", ErrRootChanged, stored.Epoch, previousEpoch)
		}
		t.uncertain[stamp] = previousEpoch
		return writes, nil
	})
	if err != nil {
		return fmt.Errorf("committing the root of epoch %d: %w", epoch, err)
	}
	clear(t.uncertain)
	return nil
}
