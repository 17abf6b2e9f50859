package kvtest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
)

// Fault is what happens to one request. With any fault the caller gets kv.ErrUnavailable.
type Fault int

// The faults.
const (
	NoFault      Fault = iota
	LoseRequest        // it has no effect
	LoseReply          // it takes effect
	DelayRequest       // it takes effect when View.DeliverDelayed is called
)

// View is one node's connection to a Cluster. It is a kv.Store.
type View struct {
	cluster *Cluster // whose mutex guards the rest
	cut     bool
	faults  func(writes bool) Fault
	delayed []func() error
}

// View returns a new connection to the cluster.
func (c *Cluster) View() *View { return &View{cluster: c} }

// SetCut cuts the view off, or connects it again. While it is cut off, calls wait.
func (v *View) SetCut(cut bool) {
	v.cluster.mu.Lock()
	defer v.cluster.mu.Unlock()
	v.cut = cut
	v.cluster.signal()
}

// SetFaults has choose decide the fate of each request but Wait. It is told whether the request is a
// transaction with writes, and runs under the cluster's lock. Nil ends the faults.
func (v *View) SetFaults(choose func(writes bool) Fault) {
	v.cluster.mu.Lock()
	defer v.cluster.mu.Unlock()
	v.faults = choose
}

// DeliverDelayed lets the delayed requests take effect, in their order.
func (v *View) DeliverDelayed() {
	v.cluster.mu.Lock()
	defer v.cluster.mu.Unlock()
	for _, request := range v.delayed {
		_ = request() // Its caller has gone.
	}
	v.delayed = nil
}

// lockWhen takes the cluster's lock once the cluster is in reach and ready says so.
func (v *View) lockWhen(ctx context.Context, ready func() bool) error {
	for ctx.Err() == nil {
		v.cluster.mu.Lock()
		if !v.cut && !v.cluster.down && ready() {
			return nil
		}
		changed := v.cluster.changed
		v.cluster.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return fmt.Errorf("%w: %w", kv.ErrUnavailable, ctx.Err())
}

func call[T any](ctx context.Context, v *View, writes bool, request func() (T, error)) (none T, _ error) {
	if err := v.lockWhen(ctx, func() bool { return true }); err != nil {
		return none, err
	}
	defer v.cluster.mu.Unlock()
	fault := NoFault
	if v.faults != nil {
		fault = v.faults(writes)
	}
	switch fault {
	case NoFault:
		return request()
	case LoseReply:
		_, _ = request()
	case DelayRequest:
		v.delayed = append(v.delayed, func() error { _, err := request(); return err })
	}
	return none, kv.ErrUnavailable
}

// Do implements kv.Store.
func (v *View) Do(ctx context.Context, txn kv.Txn) (kv.Result, error) {
	txn.If, txn.Write = slices.Clone(txn.If), slices.Clone(txn.Write)
	for i, w := range txn.Write {
		txn.Write[i].Value = bytes.Clone(w.Value)
	}
	return call(ctx, v, len(txn.Write) > 0, func() (kv.Result, error) { return v.cluster.do(txn) })
}

// Grant implements kv.Store.
func (v *View) Grant(ctx context.Context, ttl time.Duration) (kv.Lease, error) {
	return call(ctx, v, false, func() (kv.Lease, error) { return v.cluster.grant(ttl), nil })
}

// KeepAlive implements kv.Store.
func (v *View) KeepAlive(ctx context.Context, id kv.Lease) error {
	_, err := call(ctx, v, false, func() (kv.Lease, error) {
		l := v.cluster.leases[id]
		if l == nil {
			return id, kv.ErrNoLease
		}
		l.renew()
		return id, nil
	})
	return err
}

// Revoke implements kv.Store.
func (v *View) Revoke(ctx context.Context, id kv.Lease) error {
	_, err := call(ctx, v, false, func() (kv.Lease, error) { v.cluster.revoke(id); return id, nil })
	return err
}

// Wait implements kv.Store.
func (v *View) Wait(ctx context.Context, prefix string, after kv.Revision) error {
	if err := v.lockWhen(ctx, func() bool { return v.cluster.changedAfter(prefix, after) }); err != nil {
		return err
	}
	v.cluster.mu.Unlock()
	return nil
}
