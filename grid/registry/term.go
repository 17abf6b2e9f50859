package registry

import (
	"context"
	"errors"
	"sync"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/grid/kv"
)

// ErrDeposed means that a term is over: there is a higher one, or its head has given it up.
var ErrDeposed = errors.New("this node is no longer the head")

// Term is a node's time as the head. Its lease only tells the other nodes when to campaign. What makes the
// head's writes safe is that each compares the term.
//
// A head that can't reach etcd isn't deposed. If its lease has expired by the time that it can, and
// nobody has raised the term, it records itself as the head again.
type Term struct {
	pool    *Pool
	node    string
	number  uint64
	root    Root
	current kv.Unchanged // holds as long as this is the highest term

	alive   context.Context
	end     context.CancelFunc
	stopped chan struct{} // closed when keepAlive has returned
	lease   kv.Lease      // keepAlive's own until then

	commits   sync.Mutex
	uncertain map[rootStamp]uint64 // the previous epochs of the commits that failed since the last success
}

// Number returns the term, which counts from 1.
func (t *Term) Number() uint64 { return t.number }

// Root returns the root as the campaign read it. Its epoch is 0 if the pool has none.
func (t *Term) Root() Root { return t.root }

// Deposed is closed when the term is known to be over, which includes Resign and Abandon.
func (t *Term) Deposed() <-chan struct{} { return t.alive.Done() }

// Abandon ends the term without telling etcd, as a crash would. The lease runs out by itself.
func (t *Term) Abandon() {
	t.end()
	<-t.stopped
}

// Resign ends the term and lets another node campaign at once. If it fails, the lease runs out by itself,
// so it tries for no longer than that takes.
func (t *Term) Resign(ctx context.Context) error {
	t.Abandon()
	r := t.pool.registry
	ctx, cancel := context.WithTimeout(ctx, r.options.Lease)
	defer cancel()
	_, err := retry(ctx, r, func(ctx context.Context) (struct{}, error) { return struct{}{}, r.store.Revoke(ctx, t.lease) })
	return err
}

// SetStandbys records the nodes that follow this head, the most current first. They stay after the term.
func (t *Term) SetStandbys(ctx context.Context, nodes []string) error {
	key := t.pool.standbys
	return t.update(ctx, key, func(kv.Entry) ([]kv.Write, error) { return []kv.Write{put(key, nodes)}, nil })
}

// update makes the writes that decide derives from a key, if neither that key nor the term has changed.
func (t *Term) update(ctx context.Context, key string, decide func(kv.Entry) ([]kv.Write, error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.alive, cancel)()
	err := t.pool.registry.update(ctx, []kv.Span{{Key: t.pool.term}, {Key: key}}, func(current kv.Result) (kv.Txn, error) {
		if t.over(current) {
			return kv.Txn{}, ErrDeposed
		}
		writes, err := decide(current.Get(key))
		return kv.Txn{If: []kv.Unchanged{t.current, current.Get(key).Unchanged()}, Write: writes}, err
	})
	if err != nil && t.alive.Err() != nil {
		return ErrDeposed
	}
	return err
}

// over reports whether the term has ended, and ends it if a read shows that it isn't the highest. The number
// is compared as well, since a rebuilt etcd counts its revisions anew.
func (t *Term) over(read kv.Result) bool {
	e := read.Get(t.pool.term)
	if number, _ := decode[uint64](e); number != t.number || e.Unchanged() != t.current {
		t.end()
	}
	return t.alive.Err() != nil
}

func (t *Term) headRecord(lease kv.Lease) kv.Write {
	w := put(t.pool.head, t.node)
	w.Lease = lease
	return w
}

func (t *Term) start() {
	t.alive, t.end = context.WithCancel(context.Background())
	t.stopped, t.uncertain = make(chan struct{}), map[rootStamp]uint64{}
	go t.keepAlive()
}

func (t *Term) keepAlive() {
	defer close(t.stopped)
	r := t.pool.registry
	for {
		_, err := retry(t.alive, r, func(ctx context.Context) (struct{}, error) { return struct{}{}, r.store.KeepAlive(ctx, t.lease) })
		if errors.Is(err, kv.ErrNoLease) {
			t.reclaim()
		}
		pause.For(t.alive, r.options.Lease/6)
		if t.alive.Err() != nil {
			return
		}
	}
}

// reclaim records the head under a new lease, unless the term is over. If it fails, t.lease stays the
// expired one, and so the next renewal comes here again.
func (t *Term) reclaim() {
	r := t.pool.registry
	lease, err := retry(t.alive, r, func(ctx context.Context) (kv.Lease, error) { return r.store.Grant(ctx, r.options.Lease) })
	if err != nil {
		return
	}
	err = t.update(t.alive, t.pool.head, func(kv.Entry) ([]kv.Write, error) { return []kv.Write{t.headRecord(lease)}, nil })
	if err == nil || errors.Is(err, ErrDeposed) {
		t.lease = lease
	}
}
