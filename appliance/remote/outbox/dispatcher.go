package outbox

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/base/wire"
	"github.com/basaltstore/basalt/appliance/remote/endpoint"
	"github.com/basaltstore/basalt/appliance/storage/store"
)

const (
	format = 1 // the first byte of a message's record

	batchMessages = 128
	batchBytes    = 1 << 20
	batchScanned  = 10_000 // messages looked at, with those that are held

	firstPause   = 250 * time.Millisecond
	longestPause = 30 * time.Second // while an endpoint may be down
	longestHold  = 10 * time.Minute // of refused messages
)

func messageKey(prefix []byte, position uint64) []byte {
	return binary.BigEndian.AppendUint64(slices.Clip(prefix), position)
}

// backoff is a pause that doubles with each failure.
type backoff struct {
	pause time.Duration
	until time.Time
}

func (b *backoff) extend(longest time.Duration) {
	b.pause = min(max(2*b.pause, firstPause), longest)
	b.until = time.Now().Add(b.pause/2 + rand.N(b.pause/2))
}

func (b *backoff) over() bool { return !time.Now().Before(b.until) }

// pass is one walk through a queue. Every message that it has gone by has been delivered, or its subject is held.
type pass struct {
	next uint64
	held *heldSet
	wait backoff
}

// dispatcher empties one queue.
//
// Its front pass follows the end of the queue, and leaves behind every message that fails. No
// answer tells for certain whether the endpoint or the message is at fault, so none may stop it.
// From time to time a retry pass starts at the oldest failure. The two take turns, a batch each,
// until the retry has caught up. What the retry still holds is then all that the front must hold.
type dispatcher struct {
	*Outbox
	queue  Queue
	prefix []byte
	sender Sender

	arrivals  chan struct{}
	cancel    context.CancelFunc
	running   sync.WaitGroup
	lastError atomic.Pointer[string]

	front     pass
	retry     *pass   // nil between retries
	nextRetry backoff // zero while no retry is planned
}

func newDispatcher(o *Outbox, q Queue, sender Sender) *dispatcher {
	c := &dispatcher{Outbox: o, queue: q, prefix: q.key(rowMessage), sender: sender, arrivals: make(chan struct{}, 1), front: pass{held: newHeldSet()}}
	c.lastError.Store(new(""))
	return c
}

func (c *dispatcher) start() {
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(endpoint.WithGuard(context.Background(), c.store.CheckLease))
	c.running.Go(func() { c.run(ctx) })
}

func (c *dispatcher) stop() {
	c.cancel()
	c.running.Wait()
	c.sender.Close()
}

func (c *dispatcher) wake() {
	select {
	case c.arrivals <- struct{}{}:
	default:
	}
}

func (c *dispatcher) run(ctx context.Context) {
	for ctx.Err() == nil {
		more := true
		if c.front.wait.over() {
			more = c.step(ctx, &c.front, math.MaxUint64)
		}
		c.stepRetry(ctx)

		var frontDue, retryDue <-chan time.Time
		arrivals := c.arrivals
		if more {
			frontDue, arrivals = time.After(time.Until(c.front.wait.until)), nil
		}
		switch {
		case c.retry != nil:
			retryDue = time.After(time.Until(c.retry.wait.until))
		case !c.front.held.empty():
			retryDue = time.After(time.Until(c.nextRetry.until))
		case !more || c.front.wait.pause == 0:
			c.lastError.Store(new(""))
		}
		select {
		case <-ctx.Done():
		case <-arrivals:
		case <-frontDue:
		case <-retryDue:
		}
	}
}

// stepRetry starts, advances or ends a retry, whichever is due.
func (c *dispatcher) stepRetry(ctx context.Context) {
	if c.retry == nil && !c.front.held.empty() && c.nextRetry.pause > 0 && c.nextRetry.over() {
		c.retry = &pass{next: c.front.held.first, held: newHeldSet()}
	}
	ended := c.retry != nil && c.retry.wait.over() && !c.step(ctx, c.retry, c.front.next)
	if ended {
		c.front.held, c.retry = c.retry.held, nil
	}
	longest := longestHold
	if c.front.held.outages {
		longest = longestPause
	}
	switch {
	case c.retry != nil:
	case c.front.held.empty():
		c.nextRetry = backoff{}
	case ended || c.nextRetry.pause == 0 || c.nextRetry.pause > longest:
		c.nextRetry.extend(longest)
	}
}

// step sends a pass's next batch from below a position, and reports whether more is waiting there.
func (c *dispatcher) step(ctx context.Context, p *pass, limit uint64) (more bool) {
	result, err := c.deliver(ctx, p, limit)
	if err != nil {
		c.report(ctx, err)
		p.wait.extend(longestPause)
		return true
	}
	if result.taken && max(p.wait.pause, c.front.wait.pause) > 0 {
		// The endpoint is back, so what failed meanwhile need wait no longer.
		c.front.wait, c.nextRetry = backoff{}, backoff{}
		if c.retry != nil {
			c.retry.wait = backoff{}
		}
	}
	if result.outage {
		p.wait.extend(longestPause)
	}
	return result.more
}

func (c *dispatcher) report(ctx context.Context, err error) {
	if text := err.Error(); ctx.Err() == nil && *c.lastError.Swap(&text) == "" {
		c.log.Warn("an endpoint doesn't take messages; they are kept", "tenant", c.queue.Tenant, "urn", c.queue.URN, "error", err)
	}
}

// batch is messages that may be delivered in any order.
type batch struct {
	messages  []Message
	ids       []subjectID
	positions []uint64
	outdated  []uint64 // the positions of failed messages that these replace
	end       uint64   // the position after all that was looked at
	more      bool
}

func (c *dispatcher) read(tx *store.Tx, p *pass, limit uint64) (batch, error) {
	b, size := batch{end: p.next}, 0
	if p.next >= limit {
		return b, nil
	}
	cursor := tx.Scan(messageKey(c.prefix, p.next), messageKey(c.prefix, limit))
	defer cursor.Close()
	overwriter, overwrites := c.sender.(Overwriter)
	for scanned := 0; cursor.Next(); scanned++ {
		position := binary.BigEndian.Uint64(cursor.Key()[len(c.prefix):])
		r := wire.NewReader(cursor.Value())
		known, m := r.Byte() == format, Message{r.Text(), r.Rest()}
		if !known || r.Err() != nil {
			c.log.Error("a damaged message can't be delivered", "tenant", c.queue.Tenant, "urn", c.queue.URN, "position", position)
			b.end = position + 1
			continue
		}
		subject := m.Subject
		if overwrites {
			subject = overwriter.Target(m)
		}
		id := idOf(subject)
		if b.more = slices.Contains(b.ids, id) || len(b.messages) == batchMessages || size > batchBytes || scanned >= batchScanned; b.more {
			break
		}
		b.end = position + 1
		failed, listed := p.held.listed[id]
		if p.held.inFilter(id) || listed && (!overwrites || failed >= position) {
			continue
		}
		if listed {
			b.outdated = append(b.outdated, failed)
		}
		m.Body, size = bytes.Clone(m.Body), size+len(cursor.Value())
		b.messages, b.ids, b.positions = append(b.messages, m), append(b.ids, id), append(b.positions, position)
	}
	return b, cursor.Err()
}

// delivery is what became of a batch.
type delivery struct {
	taken  bool // the endpoint took some message
	outage bool // some message failed without being refused
	more   bool
}

// deliver sends one batch. Its error is the store's.
func (c *dispatcher) deliver(ctx context.Context, p *pass, limit uint64) (delivery, error) {
	var b batch
	err := c.store.View(func(tx *store.Tx) (err error) {
		b, err = c.read(tx, p, limit)
		return err
	})
	// What is outdated goes first, or a retry could send it after its replacement.
	if err == nil {
		err = c.remove(b.outdated)
	}
	if err != nil {
		return delivery{}, err
	}
	failures := make([]error, len(b.messages))
	if len(b.messages) > 0 {
		c.sender.Send(ctx, b.messages, failures)
	}
	result := delivery{more: b.more}
	var taken []uint64
	for i, failure := range failures {
		delete(p.held.listed, b.ids[i])
		switch {
		case failure == nil:
			taken, result.taken = append(taken, b.positions[i]), true
		case errors.Is(failure, errNotSent):
			b.end, result.more = min(b.end, b.positions[i]), true
		default:
			p.held.add(b.ids[i], b.positions[i])
			if !Refused(failure) {
				p.held.outages, result.outage = true, true
			}
			if MayConcernMessage(failure) {
				failure = fmt.Errorf("%q: %w", b.messages[i].Subject, failure)
			}
			c.report(ctx, failure)
		}
	}
	if err := c.remove(taken); err != nil {
		return delivery{}, err
	}
	p.next = b.end
	return result, nil
}

// remove deletes those of the messages that are still there: both passes may find one outdated.
func (c *dispatcher) remove(positions []uint64) error {
	if len(positions) == 0 {
		return nil
	}
	return c.store.UpdateNoWait(func(tx *store.Tx) error {
		tx.Freeing()
		var removed int64
		for _, position := range positions {
			key := messageKey(c.prefix, position)
			if stored, err := tx.Get(key); err != nil {
				return err
			} else if stored != nil {
				tx.Delete(key)
				removed++
			}
		}
		tx.Add(c.queue.key(rowBacklog), -removed)
		return nil
	})
}
