package standby_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/appliance/storage/store/storetest"
	"github.com/basaltstore/basalt/grid/standby"
)

const overlayBytes = 64 << 10

// timing is brisk, except where a busy machine could pass for a dead peer.
func timing() standby.Timing {
	return standby.Timing{Batch: 2 * time.Millisecond, Retry: time.Millisecond, Timeout: time.Minute, SnapshotWait: time.Minute}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, reached func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !reached(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// node is a state directory and its standby.
type node struct {
	t       *testing.T
	dir     string
	standby atomic.Pointer[standby.Standby]
	// cuts holds, for each of the next connections, after how many bytes it breaks.
	cuts chan int
}

func newNode(t *testing.T) *node { return nodeIn(t, t.TempDir()) }

func nodeIn(t *testing.T, state string) *node {
	n := &node{t: t, dir: filepath.Join(state, "index"), cuts: make(chan int, 1000)}
	n.start()
	t.Cleanup(func() { must(t, n.standby.Load().Close()) })
	return n
}

// start is a start of the node's process.
func (n *node) start() {
	s := standby.New(standby.Config{Dir: n.dir, OverlayBytes: overlayBytes, Timing: timing()})
	s.Start()
	n.standby.Store(s)
}

// kill starts the node again on its files as they are, without the flush and the checkpoint of a clean stop.
func (n *node) kill() {
	n.standby.Load().Stop()
	left := n.dir + ".left"
	err := os.CopyFS(left, os.DirFS(n.dir))
	if !errors.Is(err, os.ErrNotExist) { // A file that a compaction has just removed makes it a damaged index.
		must(n.t, err)
	}
	must(n.t, errors.Join(n.standby.Load().Close(), os.RemoveAll(n.dir), os.MkdirAll(left, 0o700), os.Rename(left, n.dir)))
	n.start()
}

func (n *node) dial(context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	go func() { _ = n.standby.Load().Serve(n.t.Context(), far) }() // the feeder sees the failure too
	select {
	case left := <-n.cuts:
		return &breaking{near, left}, nil
	default:
		return near, nil
	}
}

// breaking is a connection that breaks after so many bytes, in either direction.
type breaking struct {
	net.Conn
	left int
}

func (c *breaking) move(p []byte, move func([]byte) (int, error)) (n int, err error) {
	if c.left > 0 {
		n, err = move(p[:min(len(p), c.left)])
	}
	if c.left -= n; c.left == 0 {
		return n, errors.Join(io.ErrClosedPipe, c.Close())
	}
	return n, err
}

func (c *breaking) Read(p []byte) (int, error)  { return c.move(p, c.Conn.Read) }
func (c *breaking) Write(p []byte) (int, error) { return c.move(p, c.Conn.Write) }

// head is a store, a model of it, and its feeders.
type head struct {
	*store.Store
	t       *testing.T
	node    *node
	journal *storetest.Journal
	term    uint64
	model   map[string]string
	rebuilt bool

	feeding sync.WaitGroup
	mu      sync.Mutex
	reloads []string // the log's lines about full copies
}

func newHead(t *testing.T) *head {
	return promote(newNode(t), storetest.NewJournal(), 1, map[string]string{})
}

// promote makes a node the head, and compares what it then holds with the model.
func promote(n *node, journal *storetest.Journal, term uint64, model map[string]string) *head {
	t := n.t
	t.Helper()
	h := &head{t: t, node: n, journal: journal, term: term, model: maps.Clone(model)}
	var err error
	h.Store, err = store.Open(t.Context(), store.Config{
		Dir: n.dir, Journal: journal, OverlayBytes: overlayBytes, Follower: n.standby.Load().Stop(),
		Progress: func(_, _ int64) { h.rebuilt = true },
	})
	must(t, err)
	t.Cleanup(h.close)
	found := make(map[string]string)
	must(t, h.View(func(tx *store.Tx) error {
		c := tx.Scan(nil, nil)
		for c.Next() {
			found[string(c.Key())] = string(c.Value())
		}
		return c.Err()
	}))
	if !maps.Equal(found, model) {
		t.Fatalf("the head of term %d has %d keys that differ from the model's %d", term, len(found), len(model))
	}
	must(t, h.Verify(t.Context()))
	return h
}

func (h *head) close() {
	_ = h.Close() // its journal may have failed
	h.feeding.Wait()
}

// yieldTo fences the head and promotes another node. The old head's node becomes a standby.
func (h *head) yieldTo(n *node) *head {
	h.t.Helper()
	next := promote(n, h.journal.Crash(), h.term+1, h.model)
	h.close()
	h.node.standby.Load().Start()
	return next
}

// Write takes the feeders' log.
func (h *head) Write(line []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if strings.Contains(string(line), "full copy") {
		h.reloads = append(h.reloads, string(line))
	}
	return len(line), nil
}

func (h *head) reloaded() string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return strings.Join(h.reloads, "")
}

// feed runs a feeder until the head closes, or stop is called.
func (h *head) feed(dial func(context.Context) (net.Conn, error), timing standby.Timing) (_ *standby.Feeder, stop func()) {
	f := standby.NewFeeder(standby.FeederConfig{Store: h.Store, Term: h.term, Dial: dial, Timing: timing, Log: slog.New(slog.NewTextHandler(h, nil))})
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	h.feeding.Go(func() {
		defer close(done)
		f.Run(ctx)
	})
	return f, func() {
		cancel()
		<-done
	}
}

func (h *head) awaitLevel(f *standby.Feeder) {
	h.t.Helper()
	await(h.t, "the standby has caught up", func() bool {
		status := f.Status()
		return status.State == standby.Following && status.Lag == 0
	})
}

// level brings a node up to date, and disconnects from it.
func (h *head) level(n *node) {
	h.t.Helper()
	f, stop := h.feed(n.dial, timing())
	defer stop()
	h.awaitLevel(f)
}

// change commits so many records of random changes.
func (h *head) change(rng *rand.Rand, records int) {
	h.t.Helper()
	for range records {
		must(h.t, h.Update(func(tx *store.Tx) error {
			for i := range 2 + rng.IntN(8) {
				key := fmt.Sprintf("%c%03d", 'a'+rng.IntN(3), rng.IntN(300))
				if i > 0 && rng.IntN(4) == 0 {
					tx.Delete([]byte(key))
					delete(h.model, key)
					continue
				}
				h.model[key] = strings.Repeat(fmt.Sprint(rng.Uint32()), rng.IntN(30))
				tx.Put([]byte(key), []byte(h.model[key]))
			}
			return nil
		}))
	}
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) }
