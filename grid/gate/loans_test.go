package gate

import (
	"bytes"
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// lent is a loan of one drive by the head a to the node c.
type lent struct {
	*grid
	queue    *Queue
	device   device.Device
	loan     Loan
	borrower *Borrower
	freed    atomic.Bool
}

func (g *grid) lend(drive string) *lent {
	l := &lent{grid: g, queue: g.head("a", 1, "a", "b", "c"), borrower: g.nodes["c"].gate.NewBorrower(g.dialer("c"))}
	g.Cleanup(l.borrower.CloseIdle)
	l.device = g.open(l.queue, drive)
	l.loan, _ = l.queue.Lend([]device.Device{l.device})
	return l
}

func (l *lent) write(b byte) error {
	return l.borrower.Do(l.Context(), l.loan.ID, l.loan.Drives[0], device.Write, 0, filled(b, block))
}

// startWrite returns when the write has got as far as it can without time passing.
func (l *lent) startWrite(b byte) <-chan error {
	defer synctest.Wait()
	outcome := make(chan error, 1)
	go func() { outcome <- l.write(b) }()
	return outcome
}

func (l *lent) recall() {
	l.queue.Recall(l.loan.ID, func() { l.freed.Store(true) })
	synctest.Wait()
}

// onEachNode lends a drive of the head, of a third node and of the borrower.
func onEachNode(t *testing.T, test func(l *lent, drive string)) {
	for _, drive := range []string{"a:/d1", "b:/d1", "c:/d1"} {
		t.Run(drive[:1], func(t *testing.T) { inGrid(t, func(g *grid) { test(g.lend(drive), drive) }) })
	}
}

func TestBorrowedWriteIsDurableAndCanBeRead(t *testing.T) {
	onEachNode(t, func(l *lent, drive string) {
		l.must(l.write(7))
		got := filled(0, block)
		l.must(l.borrower.Do(l.Context(), l.loan.ID, l.loan.Drives[0], device.Read, 0, got))
		if time.Sleep(time.Second); l.device.Stats() != (device.Stats{Reads: 1, Writes: 1, ReadBytes: block, WrittenBytes: block}) {
			l.Errorf("the head counts %+v", l.device.Stats())
		}
		l.nodes[drive[:1]].machine.Crash()
		if !bytes.Equal(got, filled(7, block)) || !l.holds(drive, 7) {
			l.Fatal("the write is not on the drive")
		}
	})
}

func TestRecalledLoanIsRefusedAndNoOtherIs(t *testing.T) {
	onEachNode(t, func(l *lent, drive string) {
		first := l.loan
		second, _ := l.queue.Lend([]device.Device{l.device})
		third, _ := l.queue.Lend([]device.Device{l.device})
		l.recall()
		// This makes the gate forget the first by its number.
		l.loan = third
		l.recall()
		for _, l.loan = range []Loan{first, third} {
			l.fails(l.write(1), device.ErrUnreachable)
		}
		if !l.freed.Load() || !l.holds(drive, 0) || l.queue.Loans() != 1 {
			l.Fatalf("freed: %v; %d loans are left", l.freed.Load(), l.queue.Loans())
		}
		l.loan = second
		l.must(l.write(2))
	})
}

func TestRecallWaitsForAWriteThatIsWithTheDrive(t *testing.T) {
	onEachNode(t, func(l *lent, drive string) {
		l.drive(drive).Stall()
		outcome := l.startWrite(1)
		l.recall()
		if time.Sleep(10 * time.Second); l.freed.Load() {
			l.Fatal("the space is free while a write may land on it")
		}
		if timing := l.device.TakeTiming(); timing.Waiting == 0 {
			l.Fatalf("the head can't see that the drive hangs: %+v", timing)
		}
		l.drive(drive).Resume()
		l.must(<-outcome)
		if synctest.Wait(); !l.freed.Load() {
			l.Fatal("the space is not free")
		}
	})
}

func TestWriteThatWasHeldBackNeverLandsAfterTheRecall(t *testing.T) {
	inGrid(t, func(g *grid) {
		l := g.lend("b:/d1")
		g.must(l.write(1))
		g.network.Partition("c", "b")
		g.fails(l.write(2), device.ErrUnreachable)
		if l.recall(); !l.freed.Load() || l.borrower.Reaches(l.loan.Drives[0]) {
			g.Fatal("the space is not free, or the gate is still asked")
		}
		g.must(l.queue.Do(write(l.device, 3)))
		g.network.HealAll()
		if time.Sleep(time.Second); !g.holds("b:/d1", 3) {
			g.Fatal("the late write has landed")
		}
	})
}

func TestLoanIsVoidAtAGateThatMissedItsRecall(t *testing.T) {
	inGrid(t, func(g *grid) {
		l := g.lend("b:/d1")
		g.must(l.write(1))
		g.network.Partition("a", "b")
		l.recall()
		if time.Sleep(4 * time.Second); !l.freed.Load() {
			g.Fatal("a gate that is away keeps the space from being freed")
		}
		g.network.Reset("a", "b")
		g.network.HealAll()
		g.must(l.queue.Connect(g.Context(), "b"))
		g.must(l.queue.Do(write(g.open(l.queue, "b:/d1"), 3)))
		if g.fails(l.write(2), device.ErrUnreachable); !g.holds("b:/d1", 3) {
			g.Fatal("the late write has landed")
		}
	})
}

func TestNewTermVoidsAllLoans(t *testing.T) {
	onEachNode(t, func(l *lent, drive string) {
		l.must(l.write(1))
		l.open(l.head("b", 2, "a", "b", "c"), drive)
		if l.fails(l.write(2), device.ErrUnreachable); !l.holds(drive, 1) {
			l.Fatal("the write has landed")
		}
	})
}

func TestBorrowerLearnsOfTheDrivesOwnFailure(t *testing.T) {
	onEachNode(t, func(l *lent, drive string) {
		l.drive(drive).Intercept(func(device.Request) error { return syscall.EIO })
		if l.fails(l.write(1), syscall.EIO); !l.borrower.Reaches(l.loan.Drives[0]) {
			l.Fatal("the node is blamed for its drive")
		}
	})
}

func TestConnectionThatCannotBeMadeIsTriedAgainWhileItsGateAnswersOthers(t *testing.T) {
	inGrid(t, func(g *grid) {
		l, dials := g.lend("b:/d1"), 0
		l.borrower.dial = func(ctx context.Context, node string) (net.Conn, error) {
			if dials++; dials == 1 {
				<-ctx.Done()
				return nil, ctx.Err()
			}
			return g.dialer("c")(ctx, node)
		}
		unlucky := l.startWrite(1)
		g.must(l.write(1))
		if g.must(<-unlucky); !l.borrower.Reaches(l.loan.Drives[0]) {
			g.Fatal("the gate is left alone")
		}
	})
}
