package registry

import (
	"context"
	"path"

	"github.com/basaltstore/basalt/grid/kv"
)

func (p *Pool) guarantorsKey() string { return path.Dir(p.term) + "/guarantors" }

// SetGuarantors records the nodes on which this head's read lease may rest in place of the ring's, or that there are
// none. They stay after the term. Once it has succeeded, no earlier call can still take effect.
func (t *Term) SetGuarantors(ctx context.Context, nodes []string) error {
	key := t.pool.guarantorsKey()
	return t.update(ctx, key, func(kv.Entry) ([]kv.Write, error) { return []kv.Write{put(key, nodes)}, nil })
}

// Guarantors returns what SetGuarantors has last recorded. No older term can change that any more.
func (t *Term) Guarantors(ctx context.Context) ([]string, error) {
	key := t.pool.guarantorsKey()
	result, err := t.pool.registry.read(ctx, kv.Span{Key: key})
	if err != nil {
		return nil, err
	}
	return decode[[]string](result.Get(key))
}
