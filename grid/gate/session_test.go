package gate

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

func TestLateWriteOfAnOldHeadNeverLands(t *testing.T) {
	for _, noFence := range []bool{false, true} {
		inGrid(t, func(g *grid) {
			old := g.head("a", 1, "b")
			oldDrive := g.open(old, "b:/d1")
			g.network.Partition("a", "b")
			late := started(old, write(oldDrive, 1))
			q := g.head("c", 2, "b")
			g.must(q.Do(write(g.open(q, "b:/d1"), 2)))
			g.network.HealAll()
			err := late.Wait()
			synctest.Wait()
			if noFence {
				if err != nil || !g.holds("b:/d1", 1) {
					g.Fatalf("the planted defect has no effect: %v", err)
				}
				return
			}
			g.fails(err, device.ErrFenced)
			if !g.holds("b:/d1", 2) {
				g.Fatal("the old head's write has landed")
			}
		}, func(o *Options) { o.Defects.NoFence = noFence })
	}
}

func TestOneFenceStopsTheHeadEverywhere(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		old := g.head("a", 1, "a", "b", "c")
		drives := []device.Device{g.open(old, "a:/d1"), g.open(old, "b:/d1"), g.open(old, "c:/d1")}
		old.Lease().Require([]string{"c"})
		g.must(old.Lease().Check())
		g.head("c", 2, node)
		<-old.Fenced()
		synctest.Wait()
		for _, dev := range drives {
			g.fails(old.Do(read(dev)), device.ErrFenced)
			g.fails(old.Do(flush(dev)), device.ErrFenced)
		}
		g.fails(old.Lease().Check(), device.ErrFenced)
		g.fails(old.Connect(g.Context(), "c"), device.ErrFenced)
		g.fails(g.head("a", 1).Connect(g.Context(), node), device.ErrFenced)
	})
}

func TestDriveOpensOnlyAfterTheOldHeadsWriteHasLanded(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		old, name := g.head("a", 1, node), node+":/d1"
		dev := g.open(old, name)
		g.drive(name).Stall()
		held := started(old, write(dev, 1))
		dev.Abandon()
		g.fails(held.Wait(), device.ErrTimeout)
		synctest.Wait()

		began := time.Now()
		q := g.head("c", 2, node)
		g.open(q, node+":/d2")
		if waited := time.Since(began); waited > 0 {
			g.Fatalf("the hung drive held up its node for %v", waited)
		}
		_, err := q.Open(name)
		g.fails(err, device.ErrBusy)
		g.drive(name).Resume()
		time.Sleep(time.Second)
		g.open(q, name)
		if !g.holds(name, 1) {
			g.Fatal("the write is still to land")
		}
	})
}

func TestSilentNodeFailsItsDrivesTogether(t *testing.T) {
	for name, silence := range map[string]func(g *grid){
		"deaf":   func(g *grid) { g.network.Partition("a", "b") },
		"mute":   func(g *grid) { g.network.Partition("b", "a") },
		"paused": func(g *grid) { g.network.Pause("b") },
	} {
		t.Run(name, func(t *testing.T) {
			inGrid(t, func(g *grid) {
				q := g.head("a", 1, "b", "c")
				first, second, other := g.open(q, "b:/d1"), g.open(q, "b:/d2"), g.open(q, "c:/d1")
				silence(g)
				began := time.Now()
				requests := []device.Request{
					{Device: other, Op: device.Read, Data: filled(0, block)},
					{Device: first, Op: device.Write, Offset: block, Data: filled(1, 4<<20)},
					{Device: second, Op: device.Read, Data: filled(0, block)},
				}
				_ = q.Do(requests)
				g.must(requests[0].Err)
				g.fails(requests[1].Err, device.ErrUnreachable)
				g.fails(requests[2].Err, device.ErrUnreachable)
				if waited := time.Since(began); waited < 1500*time.Millisecond || waited > 1750*time.Millisecond {
					g.Fatalf("they failed after %v", waited)
				}

				g.network.HealAll()
				g.network.Resume("b")
				g.must(q.Connect(g.Context(), "b"))
				g.must(q.Do(write(g.open(q, "b:/d1"), 2)))
				g.fails(q.Do(write(first, 3)), device.ErrUnreachable)
				g.fails(q.Do(flush(first)), device.ErrUnreachable)
				if state := q.State("b"); !state.Connected || state.Sessions != 2 || !g.holds("b:/d1", 2) {
					g.Fatalf("state %+v", state)
				}
			})
		})
	}
}

func TestIdleHeadAndGateNoticeEachOthersLoss(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "b")
		g.open(q, "b:/d1")
		<-q.Changed()
		time.Sleep(time.Minute)
		_, err := g.nodes["b"].machine.Open("/d1")
		g.fails(err, device.ErrBusy)

		g.network.Isolate("a")
		<-q.Changed()
		g.fails(q.State("b").Err, device.ErrUnreachable)
		time.Sleep(10 * time.Second)
		_, err = g.nodes["b"].machine.Open("/d1")
		g.must(err)
	})
}

func TestSuspendedHeadLosesItsLeaseButNotItsNodes(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "a", "b")
		q.Lease().Require([]string{"a", "b"})
		synctest.Wait()
		q.options.Clock.(*testClock).skipped.Add(int64(5 * time.Second))
		if q.Lease().Held() {
			g.Fatal("the lease has outlasted the suspension")
		}
		g.must(q.Lease().Check())
		if state := q.State("b"); !state.Connected {
			g.Fatal(state.Err)
		}
	})
}

// throttled is a connection on which bulk data takes a while for each 16 KiB.
type throttled struct {
	net.Conn
	delay time.Duration
}

func (c throttled) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if len(p) > block {
			time.Sleep(c.delay)
		}
		var n int
		n, err = c.Conn.Write(p[written:min(len(p), written+16<<10)])
		written += n
	}
	return written, err
}

func TestSlowConnectionIsKeptAndAStuckOneIsNot(t *testing.T) {
	for delay, want := range map[time.Duration]error{100 * time.Millisecond: nil, 20 * time.Second: device.ErrUnreachable} {
		inGrid(t, func(g *grid) {
			q := g.connect(QueueOptions{Term: 1, Dial: func(ctx context.Context, node string) (net.Conn, error) {
				conn, err := g.network.Dial(ctx, "a", node)
				return throttled{conn, delay}, err
			}}, "b")
			q.Lease().Require([]string{"b"})
			g.fails(q.Do([]device.Request{{Device: g.open(q, "b:/d1"), Op: device.Write, Data: filled(1, 4<<20)}}), want)
			if want == nil && !q.Lease().Held() {
				g.Fatal("the long write has starved the pings")
			}
		})
	}
}

func TestOneBrokenConnectionEndsTheSession(t *testing.T) {
	for broken := range int(lanes) {
		inGrid(t, func(g *grid) {
			var mu sync.Mutex
			var conns []net.Conn
			q := g.connect(QueueOptions{Term: 1, Dial: func(ctx context.Context, node string) (net.Conn, error) {
				conn, err := g.network.Dial(ctx, "a", node)
				mu.Lock()
				defer mu.Unlock()
				conns = append(conns, conn)
				return conn, err
			}}, "b")
			dev := g.open(q, "b:/d1")
			g.must(conns[broken].Close())
			synctest.Wait()
			g.fails(q.Do(read(dev)), device.ErrUnreachable)
			_, err := g.nodes["b"].machine.Open("/d1")
			g.must(err)
		})
	}
}

func TestOvertakenAttemptDoesNotReplaceTheSession(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "b")
		q.Disconnect("b")
		g.must(q.Connect(g.Context(), "b"))
		_, _, err := g.nodes["b"].gate.attach(hello{Node: "b", Term: 1, Session: sessionID{q.id, 1}})
		g.fails(err, device.ErrUnreachable)
		g.must(q.Do(read(g.open(q, "b:/d1"))))
	})
}

func TestRestartedGateKeepsItsTerm(t *testing.T) {
	inGrid(t, func(g *grid) {
		g.head("a", 5, "b")
		g.powerCycle("b")
		info, err := Probe(g.Context(), g.dialer("c"), "b")
		if err != nil || info.Term != 5 || info.Node != "b" || info.Version != Version || !info.Wall.Equal(time.Now()) {
			g.Fatalf("the probe gives %+v, %v", info, err)
		}
		g.fails(g.head("c", 4).Connect(g.Context(), "b"), device.ErrFenced)
	})
}

func TestOnlyAnAttachToTheRightNodeFences(t *testing.T) {
	inGrid(t, func(g *grid) {
		q := g.head("a", 1, "b")
		_, err := Probe(g.Context(), g.dialer("c"), "b")
		g.must(err)
		misled := g.connect(QueueOptions{Term: 2, Dial: func(ctx context.Context, _ string) (net.Conn, error) { return g.network.Dial(ctx, "c", "b") }})
		g.fails(misled.Connect(g.Context(), "a"), device.ErrUnreachable)
		g.must(q.Do(read(g.open(q, "b:/d1"))))
	})
}

type fullDisk struct{ MemoryTerms }

func (*fullDisk) Save(uint64) error { return syscall.ENOSPC }

func TestTermThatCannotBeSavedIsNotServed(t *testing.T) {
	onBothPaths(t, func(g *grid, node string) {
		q := g.head("a", 1)
		for range 2 {
			g.fails(q.Connect(g.Context(), node), device.ErrUnreachable)
		}
	}, func(o *Options) { o.Terms = new(fullDisk) })
}

func TestTermFile(t *testing.T) {
	file := TermFile(filepath.Join(t.TempDir(), "term"))
	for _, want := range []uint64{0, 17, 1 << 63} {
		if want != 0 {
			if err := file.Save(want); err != nil {
				t.Fatal(err)
			}
		}
		if term, err := file.Load(); term != want || err != nil {
			t.Fatalf("loaded %d, %v; want %d", term, err, want)
		}
	}
	for _, damaged := range []string{"", "17", "16" + termLine(17)[2:]} {
		err := os.WriteFile(string(file), []byte(damaged), 0o600)
		if term, loadErr := file.Load(); err != nil || loadErr == nil {
			t.Errorf("%q loads as %d: %v", damaged, term, errors.Join(err, loadErr))
		}
	}
}
