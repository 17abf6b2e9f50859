package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/basaltstore/basalt/grid/kv"
)

// ErrLost means that a campaign didn't make this node the head, usually because another node is.
var ErrLost = errors.New("the election was lost")

// Pool is the records of one pool.
type Pool struct {
	registry                   *Registry
	head, term, standbys       string // keys
	successor                  string
	rootStampKey, rootBytesKey string
}

// Pool returns the records of the pool with an id.
func (r *Registry) Pool(id string) *Pool {
	state, root := r.prefix+"state/pools/"+id, r.prefix+"roots/"+id
	return &Pool{r, state + "/head", state + "/term", state + "/standbys", state + "/successor", root + "/stamp", root + "/data"}
}

// Campaign makes a node the head if there is none, and fails with ErrLost otherwise. One transaction creates
// the head, raises the term and reads the root. The new term is also higher than above, for which the
// caller passes the highest term that a gate has seen, in case etcd has been rebuilt.
//
// The context bounds only the campaign. The term is kept alive until it is deposed, resigned or abandoned.
func (p *Pool) Campaign(ctx context.Context, node string, above uint64) (*Term, error) {
	r := p.registry
	before, err := r.read(ctx, kv.Span{Key: p.head}, kv.Span{Key: p.term})
	if err != nil {
		return nil, err
	}
	if head := before.Get(p.head); head.Exists() {
		return nil, fmt.Errorf("%w: the head is %s", ErrLost, head.Value)
	}
	last, err := decode[uint64](before.Get(p.term))
	if err != nil {
		return nil, err
	}
	lease, err := retry(ctx, r, func(ctx context.Context) (kv.Lease, error) { return r.store.Grant(ctx, r.options.Lease) })
	if err != nil {
		return nil, err
	}
	t := &Term{pool: p, node: node, number: max(last, above) + 1, lease: lease}
	if err := t.begin(ctx, before.Get(p.term)); err != nil {
		// Without the lease, a request that is still on its way can't make a head that nobody runs.
		// If this fails too, the lease expires.
		cleanup, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.options.Attempt)
		defer cancel()
		_ = r.store.Revoke(cleanup, lease)
		return nil, err
	}
	return t, nil
}

// begin runs the campaign's transaction until it is answered. A repetition fails its conditions if the
// first has taken effect, so the head's lease tells who won.
func (t *Term) begin(ctx context.Context, lastTerm kv.Entry) error {
	p := t.pool
	txn := kv.Txn{
		If:    []kv.Unchanged{{Key: p.head}, lastTerm.Unchanged()},
		Write: []kv.Write{t.headRecord(t.lease), put(p.term, t.number)},
		Read:  []kv.Span{{Key: p.head}, {Key: p.term}, {Key: p.rootStampKey}, {Key: p.rootBytesKey}},
	}
	result, err := retry(ctx, p.registry, func(ctx context.Context) (kv.Result, error) { return p.registry.store.Do(ctx, txn) })
	switch {
	case errors.Is(err, kv.ErrNoLease):
		return fmt.Errorf("%w: %w", ErrLost, err)
	case err != nil:
		return err
	case result.Get(p.head).Lease != t.lease:
		return fmt.Errorf("%w: the term has passed to another campaign", ErrLost)
	}
	if t.root, err = p.decodeRoot(result); err != nil {
		return err
	}
	t.current = result.Get(p.term).Unchanged()
	t.start()
	return nil
}
