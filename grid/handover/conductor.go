package handover

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/pause"
)

const (
	// These are the times for which the two stages that hold requests are first tried. They grow by half with each attempt.
	firstBulkHold = time.Second
	firstFullHold = 500 * time.Millisecond
	// longestFullHold leaves the next head time to take over within two seconds.
	longestFullHold = 1200 * time.Millisecond
	// callPatience is how long a door may take to answer an order.
	callPatience = 2 * time.Second
)

// Conductor is a head's side, for one term. Its calls must not overlap.
type Conductor struct {
	Term uint64
	// Nodes returns those that are not away, the head among them.
	Nodes func() []string
	// Tell passes an order to a node's door.
	Tell func(ctx context.Context, node string, order Order) (Load, error)

	orders uint64
}

// Quiet returns once no node has a request under way, and all hold the new ones. They do so until the term
// ends or Resume is called. If ctx ends first, the error names the nodes that were still busy.
func (c *Conductor) Quiet(ctx context.Context) error {
	var busy []string
	for bulkHold, fullHold := firstBulkHold, firstFullHold; ctx.Err() == nil; bulkHold, fullHold = bulkHold*3/2, min(fullHold*3/2, longestFullHold) {
		if busy = c.await(ctx, Spooling, 0); busy != nil {
			break
		}
		if busy = c.await(ctx, HoldingBulk, bulkHold); busy == nil {
			busy = c.await(ctx, HoldingAll, fullHold)
		}
		if busy == nil {
			return nil
		}
		c.order(ctx, Spooling)
		pause.For(ctx, firstFullHold) // so that the requests which were held get their turn
	}
	return fmt.Errorf("requests are still under way through %s", strings.Join(busy, ", "))
}

// Resume opens the doors. One that doesn't hear of it opens by itself.
func (c *Conductor) Resume(ctx context.Context) { c.order(ctx, Open) }

// await repeats an order until the stage has done its work, and otherwise returns the nodes that are busy. A limit of zero is none.
func (c *Conductor) await(ctx context.Context, stage Stage, limit time.Duration) (busy []string) {
	interval := 50 * time.Millisecond
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
		interval /= 10
	}
	for busy = c.order(ctx, stage); busy != nil && ctx.Err() == nil; {
		pause.For(ctx, interval)
		if now := c.order(ctx, stage); ctx.Err() == nil || now == nil {
			busy = now
		}
	}
	return busy
}

// order tells all doors at once, and returns the nodes that keep the stage from ending. One that doesn't answer does.
func (c *Conductor) order(ctx context.Context, stage Stage) (busy []string) {
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	c.orders++
	var mu sync.Mutex
	var calls sync.WaitGroup
	for _, node := range c.Nodes() {
		calls.Go(func() {
			if load, err := c.Tell(ctx, node, Order{c.Term, c.orders, stage}); err != nil || load.delays(stage) {
				mu.Lock()
				defer mu.Unlock()
				busy = append(busy, node)
			}
		})
	}
	calls.Wait()
	slices.Sort(busy)
	return busy
}

func (l Load) delays(stage Stage) bool {
	return l.Slow > 0 || l.Bulk > 0 && stage >= HoldingBulk || l.Quick > 0 && stage >= HoldingAll
}
