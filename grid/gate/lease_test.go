package gate

import (
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

func (g *grid) wait(q *Queue, ring ...string) time.Duration {
	g.Helper()
	wait, err := q.Lease().PredecessorWait(ring)
	g.must(err)
	return wait
}

func TestLeaseNeedsEveryRequiredNode(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "a", "b", "c")
		lease := q.Lease()
		g.fails(lease.Check(), ErrNoLease)
		lease.Require([]string{"a", "b"})
		g.must(lease.Check())
		if allocations := testing.AllocsPerRun(10, func() { _ = lease.Check() }); allocations > 0 {
			g.Errorf("a check allocates %v times", allocations)
		}

		g.network.Isolate("b")
		time.Sleep(3 * time.Second)
		if err := lease.Check(); err == nil || !strings.HasSuffix(err.Error(), "no answer from b") {
			g.Fatalf("without b: %v", err)
		}
		time.AfterFunc(time.Second, func() { lease.Require([]string{"a", "c"}) })
		g.must(lease.Check())

		g.must(q.Close())
		began := time.Now()
		g.fails(lease.Check(), ErrNoLease)
		if time.Since(began) > 0 {
			g.Fatal("the check waited for a lease that can't come")
		}
	})
}

func TestLateAnswerCountsFromItsPing(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.connect(QueueOptions{Term: 1, Dial: g.dialer("a"), Timeouts: Timeouts{Silence: time.Hour}}, "b")
		q.Lease().Require([]string{"b"})
		g.network.Partition("b", "a")
		time.Sleep(time.Second)
		g.network.Partition("a", "b")
		time.Sleep(3 * time.Second)
		g.network.Heal("b", "a")
		g.fails(q.Lease().Check(), ErrNoLease)
	})
}

func TestNewHeadOutwaitsTheOldLease(t *testing.T) {
	for _, test := range []struct {
		name     string
		oldLease time.Duration
		between  func(g *grid)
		longest  time.Duration
	}{
		{"at once", 0, func(*grid) {}, 3300 * time.Millisecond},
		{"later", 0, func(*grid) { time.Sleep(2 * time.Second) }, 1300 * time.Millisecond},
		{"after a restart of the gate", 0, func(g *grid) { g.powerCycle("b") }, 3300 * time.Millisecond},
		{"with a longer old lease", 10 * time.Second, func(*grid) {}, 11 * time.Second},
		{"after a head that left before it served", 0, func(g *grid) { g.must(g.head("c", 2, "b").Close()) }, 3300 * time.Millisecond},
	} {
		t.Run(test.name, func(t *testing.T) {
			inGrid(t, func(g *grid) {
				old := g.connect(QueueOptions{Term: 1, Local: g.nodes["a"].gate, Dial: g.dialer("a"), Timeouts: Timeouts{Lease: test.oldLease}}, "a", "b")
				old.Lease().Require([]string{"a", "b"})
				time.Sleep(5 * time.Second)
				g.network.Isolate("a")
				test.between(g)

				q := g.head("c", 3, "c")
				_, err := q.Lease().PredecessorWait([]string{"a", "b"})
				g.fails(err, ErrNoLease)
				g.must(q.Connect(g.Context(), "b"))
				wait := g.wait(q, "a", "b")
				if !old.Lease().Held() || wait > test.longest {
					g.Fatalf("the wait is %v, and the old lease is held: %t", wait, old.Lease().Held())
				}
				time.Sleep(wait)
				if old.Lease().Held() || g.wait(q, "a", "b") != 0 {
					g.Fatalf("the wait of %v was too short", wait)
				}
			})
		})
	}
}

func TestGoodbyeSparesTheNextHeadItsWait(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		old := g.head("a", 1, node)
		g.open(old, node+":/d1")
		time.Sleep(time.Second)
		g.must(old.Close())
		_, err := g.nodes[node].machine.Open("/d1")
		g.must(err)
		if wait := g.wait(g.head("c", 2, node), node); wait != 0 {
			g.Fatalf("the next head waits for %v", wait)
		}
	})
}

func TestGoodbyePassesOnAWaitThatIsNotOver(t *testing.T) {
	inGrid(t, func(g *grid) {
		g.head("a", 1, "b")
		second := g.head("c", 2, "b", "c")
		g.wait(second, "b")
		g.must(second.Close()) // it may have moved the ring to c, which never heard the first head
		if wait := g.wait(g.head("a", 3, "c"), "c"); wait < 3*time.Second {
			g.Fatalf("the third head waits for %v", wait)
		}
	})
}

func TestGoodbyeCountsEvenIfADriveHangs(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		old := g.head("a", 1, node)
		dev := g.open(old, node+":/d1")
		g.drive(node + ":/d1").Stall()
		held := started(old, write(dev, 1))
		dev.Abandon()
		g.fails(held.Wait(), device.ErrTimeout)
		g.must(old.Close())
		if wait := g.wait(g.head("c", 2, node), node); wait != 0 {
			g.Fatalf("the next head waits for %v", wait)
		}
	})
}

func TestNewHeadOutwaitsALeaseThatRestsOnGuarantors(t *testing.T) {
	inGrid(t, func(g *grid) {
		// The ring is on a and c, and the old head has long done without c.
		old := g.head("a", 1, "a", "b")
		old.Lease().Require([]string{"a", "b"})
		time.Sleep(5 * time.Second)
		g.network.Isolate("a")
		q, ring := g.head("c", 2, "c"), []string{"a", "c"}
		_, err := q.Lease().PredecessorWait(ring, "a", "b")
		g.fails(err, ErrNoLease)

		g.must(q.Connect(g.Context(), "b"))
		wait, err := q.Lease().PredecessorWait(ring, "a", "b")
		g.must(err)
		time.Sleep(g.wait(q, ring...))
		if !old.Lease().Held() {
			g.Fatal("waiting for the ring alone would have been enough")
		}
		if time.Sleep(wait); old.Lease().Held() {
			g.Fatalf("the wait of %v was too short", wait)
		}
	})
}

func TestALateGuarantorDoesNotEndALeaseThatMayRestOnTheRing(t *testing.T) {
	lease := newLease(SystemClock{}, Timeouts{Lease: time.Hour})
	lease.attached("a", 0, welcome{OlderPing: time.Minute})
	lease.attached("b", 0, welcome{})
	if _, err := lease.PredecessorWait([]string{"a"}, "b", "c"); err != nil {
		t.Fatal(err)
	}
	if lease.attached("c", 0, welcome{OlderPing: 2 * time.Hour}); lease.OutlivesOlder() {
		t.Fatal("a goodbye would spare the next head its wait")
	}
}
