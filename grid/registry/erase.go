package registry

import (
	"context"
	"errors"

	"github.com/basaltstore/basalt/grid/kv"
)

// EraseUnserved deletes what an attempt to make this grid has left. It refuses once the pool has had a head.
func (r *Registry) EraseUnserved(ctx context.Context, pool string) error {
	term := r.Pool(pool).term
	return r.update(ctx, []kv.Span{{Key: r.prefix, Prefix: true}}, func(current kv.Result) (kv.Txn, error) {
		if current.Get(term).Exists() {
			return kv.Txn{}, errors.New("etcd has the records of a grid with the same id, which has had a head")
		}
		txn := kv.Txn{If: []kv.Unchanged{{Key: term}}}
		for _, e := range current.Entries {
			txn.Write = append(txn.Write, kv.Write{Key: e.Key, Delete: true})
		}
		return txn, nil
	})
}
