package outbox

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/basaltstore/basalt/appliance/store"
	"github.com/basaltstore/basalt/appliance/table"
	"github.com/basaltstore/basalt/appliance/wire"
)

const (
	format = 1 // the first byte of a message's record

	batchMessages = 128
	batchBytes    = 1 << 20
	maxHeld       = 10_000 // subjects with a refused message; with so many, all others wait until those are tried again

	firstPause   = 250 * time.Millisecond
	longestPause = 30 * time.Second // while an endpoint is down
	longestHold  = 10 * time.Minute // of a refused message
)

func messageKey(prefix []byte, position uint64) []byte {
	return binary.BigEndian.AppendUint64(slices.Clip(prefix), position)
}

// courier empties one queue.
type courier struct {
	*Outbox
	queue  Queue
	prefix []byte
	sender Sender

	arrivals  chan struct{}
	cancel    context.CancelFunc
	running   sync.WaitGroup
	lastError atomic.Pointer[string]

	// Every message before next has been delivered, or its subject is held.
	next uint64
	held map[string]bool
	// firstHeld is the position of the first refused message.
	firstHeld uint64
}

func newCourier(o *Outbox, q Queue, sender Sender) *courier {
	c := &courier{Outbox: o, queue: q, prefix: q.key(rowMessage), sender: sender, arrivals: make(chan struct{}, 1), held: map[string]bool{}}
	c.lastError.Store(new(""))
	return c
}

func (c *courier) start() {
	var ctx context.Context
	ctx, c.cancel = context.WithCancel(context.Background())
	c.running.Go(func() { c.run(ctx) })
}

func (c *courier) stop() {
	c.cancel()
	c.running.Wait()
	c.sender.Close()
}

func (c *courier) wake() {
	select {
	case c.arrivals <- struct{}{}:
	default:
	}
}

// backOff returns the pause that follows one, and a channel that ends a random part of it.
func backOff(last, longest time.Duration) (time.Duration, <-chan time.Time) {
	pause := min(max(2*last, firstPause), longest)
	return pause, time.After(pause/2 + rand.N(pause/2))
}

func (c *courier) run(ctx context.Context) {
	var pause, hold time.Duration
	var release <-chan time.Time
	for ctx.Err() == nil {
		more, err := c.deliver(ctx)
		if err != nil {
			c.report(ctx, err)
			var over <-chan time.Time
			pause, over = backOff(pause, longestPause)
			select {
			case <-ctx.Done():
			case <-over:
			}
			continue
		}
		switch pause = 0; {
		case len(c.held) == 0:
			if c.lastError.Store(new("")); !more {
				hold = 0
			}
		case release == nil:
			hold, release = backOff(hold, longestHold)
		}
		if more {
			c.wake()
		}
		select {
		case <-ctx.Done():
		case <-c.arrivals:
		case <-release:
			c.retryHeld()
			release = nil
		}
	}
}

func (c *courier) retryHeld() {
	if len(c.held) > 0 {
		c.next = min(c.next, c.firstHeld)
		clear(c.held)
	}
}

func (c *courier) report(ctx context.Context, err error) {
	if text := err.Error(); ctx.Err() == nil && *c.lastError.Swap(&text) == "" {
		c.log.Warn("an endpoint doesn't take messages; they are kept", "tenant", c.queue.Tenant, "urn", c.queue.URN, "error", err)
	}
}

// batch is messages on different subjects.
type batch struct {
	messages  []Message
	positions []uint64
	end       uint64 // the position after all that was looked at
	more      bool
}

func (c *courier) read(tx *store.Tx) (batch, error) {
	b := batch{end: c.next}
	cursor := tx.Scan(messageKey(c.prefix, c.next), table.End(c.prefix))
	defer cursor.Close()
	subjects, size := map[string]bool{}, 0
	for looked := 0; cursor.Next(); looked++ {
		position := binary.BigEndian.Uint64(cursor.Key()[len(c.prefix):])
		r := wire.NewReader(cursor.Value())
		known, subject := r.Byte() == format, r.Text()
		if b.more = subjects[subject] || len(b.messages) == batchMessages || size > batchBytes || looked == maxHeld; b.more {
			break
		}
		if b.end = position + 1; !known || r.Err() != nil {
			c.log.Error("a damaged message can't be delivered", "tenant", c.queue.Tenant, "urn", c.queue.URN, "position", position)
		} else if !c.held[subject] {
			b.messages, b.positions = append(b.messages, Message{subject, bytes.Clone(r.Rest())}), append(b.positions, position)
			subjects[subject], size = true, size+len(cursor.Value())
		}
	}
	return b, cursor.Err()
}

// deliver sends one batch, and reports whether more is waiting.
func (c *courier) deliver(ctx context.Context) (more bool, down error) {
	if len(c.held) >= maxHeld {
		return false, nil
	}
	var b batch
	err := c.store.View(func(tx *store.Tx) (err error) {
		b, err = c.read(tx)
		return err
	})
	if err != nil {
		return false, err
	}
	failures := make([]error, len(b.messages))
	if len(b.messages) > 0 {
		c.sender.Send(ctx, b.messages, failures)
	}
	var taken []uint64
	for i, failure := range failures {
		switch {
		case failure == nil:
			taken = append(taken, b.positions[i])
		case Refused(failure):
			if len(c.held) == 0 || b.positions[i] < c.firstHeld {
				c.firstHeld = b.positions[i]
			}
			c.held[b.messages[i].Subject] = true
			c.report(ctx, fmt.Errorf("%q: %w", b.messages[i].Subject, failure))
		default:
			down = failure
		}
	}
	if down = errors.Join(down, c.remove(taken)); down != nil {
		return false, down
	}
	c.next = b.end
	return b.more, nil
}

func (c *courier) remove(positions []uint64) error {
	if len(positions) == 0 {
		return nil
	}
	return c.store.Apply(func(tx *store.Tx) error {
		tx.Freeing()
		for _, position := range positions {
			tx.Delete(messageKey(c.prefix, position))
		}
		tx.Add(c.queue.key(rowBacklog), -int64(len(positions)))
		return nil
	})
}
