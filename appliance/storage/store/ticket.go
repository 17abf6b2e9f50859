package store

import "sync/atomic"

// ticket stands for one group's way to the drives. A nil ticket is durable.
type ticket struct {
	first   Seq // the group's first transaction
	hurried atomic.Bool
	urgent  chan struct{} // closed when the group should wait for no more company
	done    chan struct{}
	err     error // set before done is closed
}

func newTicket(first Seq) *ticket {
	return &ticket{first: first, urgent: make(chan struct{}), done: make(chan struct{})}
}

func (t *ticket) hurry() {
	if t != nil && !t.hurried.Load() && !t.hurried.Swap(true) {
		close(t.urgent)
	}
}

// wait returns when the group, and so every earlier one, is durable or lost.
func (t *ticket) wait() error {
	if t == nil {
		return nil
	}
	t.hurry()
	<-t.done
	return t.err
}

// lost returns why the group will never be durable, if that is known already.
func (t *ticket) lost() error {
	if t == nil {
		return nil
	}
	select {
	case <-t.done:
		return t.err
	default:
		return nil
	}
}

func later(a, b *ticket) *ticket {
	if a == nil || b != nil && b.first > a.first {
		return b
	}
	return a
}

// origin says what must be durable before a value may be revealed.
type origin struct {
	written *ticket
	// promised is the last Update that wrote the value or that its writer had read.
	promised *ticket
	author   uint64 // see Tx.ActFor
}

// include notes that a transaction has read a value. Its own origin has its author.
func (o *origin) include(other origin) {
	o.written, o.promised = later(o.written, other.written), later(o.promised, other.promised)
	if o.author != 0 && other.author != o.author {
		o.promised = later(o.promised, other.written)
	}
}
