package standby_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/grid/standby"
)

func TestStandbysAgreeWithAModelThroughCutsKillsAndTakeovers(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng, h, others := seeded(seed), newHead(t), [2]*node{newNode(t), newNode(t)}
			h.journal.SnapshotAfter(64 << 10)
			for term := range 5 {
				feeders := [2]*standby.Feeder{}
				for i, n := range others {
					feeders[i], _ = h.feed(n.dial, timing())
				}
				for range 10 {
					h.change(rng, rng.IntN(30))
					disturb(h, others[rng.IntN(2)], rng.IntN(10), rng.IntN(1<<rng.IntN(18)))
					time.Sleep(time.Duration(rng.IntN(4)) * time.Millisecond) // only varies the interleaving
				}
				next := rng.IntN(2)
				if term%2 == 0 {
					h.awaitLevel(feeders[next])
				}
				h.change(rng, rng.IntN(5))
				h.journal = h.journal.Crash()
				at := others[next].standby.Load().Stop().Progress()
				snapshot, _ := h.journal.Bounds()
				h, others[next] = h.yieldTo(others[next]), h.node
				if h.rebuilt && at.Usable && at.Verified && at.Record >= snapshot {
					t.Fatalf("an index at %+v was rebuilt, with the snapshot at %d", at, snapshot)
				}
			}
		})
	}
}

func disturb(h *head, n *node, choice, cutAfter int) {
	switch s := n.standby.Load(); choice {
	case 0:
		n.kill()
	case 1:
		must(h.t, h.Snapshot(h.t.Context()))
	case 2:
		must(h.t, errors.Join(s.Close(), os.RemoveAll(n.dir)))
		n.start()
	default:
		n.cuts <- cutAfter
		s.Start() // ends the present connection
	}
}

func TestAConnectionMayBreakAtAnyByte(t *testing.T) {
	h, n := newHead(t), newNode(t)
	h.level(n)
	f, _ := h.feed(n.dial, timing())
	// A connection that carries one such record takes under 200 bytes.
	for cutAfter := range 200 {
		n.standby.Load().Stop()
		h.model["key"] = fmt.Sprint(cutAfter)
		must(t, h.Update(func(tx *store.Tx) error { tx.Put([]byte("key"), []byte(h.model["key"])); return nil }))
		n.cuts <- cutAfter
		n.standby.Load().Start()
		h.awaitLevel(f)
	}
	if copies := strings.Count(h.reloaded(), "\n"); copies != 1 || h.yieldTo(n).rebuilt {
		t.Errorf("%d full copies were sent, or the index was rebuilt", copies)
	}
}

func TestTakeoversKillsAndSnapshotsCostNoCopyAndNoRebuild(t *testing.T) {
	rng, h, a, b := seeded(1), newHead(t), newNode(t), newNode(t)
	h.change(rng, 20)
	h.level(a)
	h.level(b)
	for range 3 {
		first, _ := h.feed(a.dial, timing())
		second, stop := h.feed(b.dial, timing())
		h.change(rng, 20)
		h.awaitLevel(first)
		h.awaitLevel(second)
		h.change(rng, 5)
		must(t, h.Snapshot(t.Context()))
		h.change(rng, 5)
		stop()
		h.change(rng, 5) // The next head must find these in the journal for b.
		if h.term == 1 {
			b.kill()
		} else if h.reloaded() != "" {
			t.Errorf("in term %d: %s", h.term, h.reloaded())
		}
		if h, a, b = h.yieldTo(a), b, h.node; h.rebuilt {
			t.Errorf("the index was rebuilt for term %d", h.term)
		}
	}
}

func TestAnIndexThatRecordsCannotMendIsLoadedAnew(t *testing.T) {
	// fork takes the node along another history, of so many records, than the head's.
	fork := func(theirs, ours int) func(*head, *node) {
		return func(h *head, n *node) {
			kept := h.journal.Crash()
			other := promote(newNode(h.t), kept.Crash(), h.term, h.model)
			other.change(seeded(2), theirs)
			other.level(n)
			h.close()
			h.journal = kept.Crash()
			h.Store = promote(h.node, h.journal, h.term, h.model).Store
			h.change(seeded(3), ours)
		}
	}
	damage := func(pattern string, offset int64) func(*head, *node) {
		return func(h *head, n *node) {
			must(h.t, n.standby.Load().Close())
			paths, _ := filepath.Glob(filepath.Join(n.dir, pattern))
			file, err := os.OpenFile(paths[0], os.O_WRONLY, 0)
			must(h.t, err)
			_, err = file.WriteAt([]byte("harm"), offset)
			must(h.t, errors.Join(err, file.Close()))
			n.start()
		}
	}
	for name, c := range map[string]struct {
		harm   func(*head, *node)
		reason string
	}{
		"a damaged checkpoint": {damage("CHECKPOINT", 20), "missing or damaged"},
		"a damaged block":      {damage("*.sst", 10_000), "missing or damaged"},
		"another pool's":       {func(h *head, n *node) { newHead(h.t).level(n) }, "another pool's"},
		"ahead":                {fork(5, 0), "the journal ends at"},
		"forked and level":     {fork(3, 3), "history differs"},
		"forked and behind":    {fork(3, 6), "history differs"},
		"too far behind": {func(h *head, _ *node) {
			h.change(seeded(2), 3)
			must(h.t, h.Snapshot(h.t.Context()))
		}, "the journal starts after"},
	} {
		t.Run(name, func(t *testing.T) {
			rng, h, n := seeded(1), newHead(t), newNode(t)
			h.change(rng, 100)
			h.level(n)
			c.harm(h, n)
			h.reloads = nil
			f, _ := h.feed(n.dial, timing())
			await(t, "a copy is sent", func() bool { return h.reloaded() != "" })
			h.change(rng, 30)
			h.awaitLevel(f)
			await(t, "the copy is verified", func() bool { return n.standby.Load().Status().Verified })
			if !strings.Contains(h.reloaded(), c.reason) || h.yieldTo(n).rebuilt {
				t.Errorf("the index was rebuilt, or copied for another reason: %s", h.reloaded())
			}
		})
	}
}

func TestAHigherTermReplacesALowerOne(t *testing.T) {
	old, n := newHead(t), newNode(t)
	old.change(seeded(1), 10)
	before, _ := old.feed(n.dial, timing())
	old.awaitLevel(before)
	h := promote(newNode(t), old.journal.Crash(), 2, old.model)
	h.change(seeded(2), 10)
	after, _ := h.feed(n.dial, timing())
	h.awaitLevel(after)
	await(t, "the old head is refused", func() bool { return strings.Contains(before.Status().Problem, "the standby has seen 2") })
	if status := n.standby.Load().Status(); !status.Connected || status.Term != 2 || status.Record != 20 || h.reloaded() != "" {
		t.Errorf("%+v %s", status, h.reloaded())
	}
	n.standby.Load().Stop()
	await(t, "a stopped standby refuses", func() bool { return strings.Contains(after.Status().Problem, "no standby at present") })
}

// frozen passes on so many of the head's bytes, and then neither reads nor closes.
func frozen(n *node, after int64, reached chan<- struct{}) func(context.Context) (net.Conn, error) {
	return func(ctx context.Context) (net.Conn, error) {
		near, far := net.Pipe()
		inner, _ := n.dial(ctx)
		go func() { _, _ = io.Copy(far, inner) }()
		go func() {
			_, _ = io.CopyN(inner, far, after)
			reached <- struct{}{}
		}()
		return near, nil
	}
}

func TestAStandbyThatFreezesInACopyHoldsNothingUp(t *testing.T) {
	rng, h, reached := seeded(1), newHead(t), make(chan struct{}, 1)
	h.change(rng, 300)
	must(t, h.Snapshot(t.Context()))
	n := newNode(t)
	f, _ := h.feed(frozen(n, 5000, reached), standby.Timing{Timeout: time.Hour, SnapshotWait: time.Millisecond})
	<-reached
	h.change(rng, 100)
	must(t, h.Snapshot(t.Context()))
	if status := f.Status(); status.State != standby.Loading || status.Lag != 400 {
		t.Errorf("%+v", status)
	}
	must(t, h.Close())
	if !h.yieldTo(n).rebuilt {
		t.Error("part of a copy passed for an index")
	}
}

func TestASilentStandbyIsGivenUp(t *testing.T) {
	f, _ := newHead(t).feed(frozen(newNode(t), 0, make(chan struct{}, 1)), standby.Timing{Timeout: 10 * time.Millisecond, Retry: time.Hour})
	await(t, "the silence is reported", func() bool {
		status := f.Status()
		return status.State == standby.Unreachable && strings.Contains(status.Problem, "timeout")
	})
}

func TestAFullOrReadOnlyStateDirectoryIsReportedAndSurvived(t *testing.T) {
	state := t.TempDir()
	if err := unix.Mount("tmpfs", state, "tmpfs", 0, "size=1g"); err != nil {
		t.Fatalf("mount a tmpfs, which needs root: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(state, unix.MNT_DETACH)) })
	remount := func(flags uintptr, size string) {
		must(t, unix.Mount("", state, "", unix.MS_REMOUNT|flags, "size="+size))
	}
	remount(0, "20m")
	rng, h, n := seeded(1), newHead(t), nodeIn(t, state)
	f, _ := h.feed(n.dial, timing())
	survive := func(problem string) {
		t.Helper()
		h.change(rng, 100)
		await(t, "both sides report that "+problem, func() bool {
			status := f.Status()
			return status.State == standby.Refusing && strings.Contains(status.Problem, problem) &&
				strings.Contains(n.standby.Load().Status().Problem, problem)
		})
		remount(0, "1g")
		h.change(rng, 10)
		h.awaitLevel(f)
	}
	survive("the state directory is full")
	copies := h.reloaded()

	remount(0, "40m")
	survive("the state directory is full")

	must(t, n.standby.Load().Close())
	remount(unix.MS_RDONLY, "1g")
	n.start()
	survive("the state directory can't be written")
	if h.reloaded() != copies || h.yieldTo(n).rebuilt {
		t.Errorf("the index was not kept: %s", h.reloaded())
	}
}
