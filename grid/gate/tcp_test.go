package gate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/sim"
)

// patient timeouts keep a loaded machine from ending a session.
func patient() Timeouts {
	return Timeouts{Silence: time.Minute, Connect: time.Minute, Idle: time.Minute, Release: time.Minute}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// listenTCP serves a queue's drives as those of node b, on loopback.
func listenTCP(tb testing.TB, drives device.Queue) (*Gate, Dialer) {
	tb.Helper()
	gate, err := New(Options{
		Node: "b", Queue: drives, Paths: func() []string { return nil }, Terms: TermFile(filepath.Join(tb.TempDir(), "term")), Timeouts: patient(),
	})
	check(tb, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(tb, err)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		serveAll(gate, listener)
	}()
	tb.Cleanup(func() {
		check(tb, listener.Close())
		<-stopped
		check(tb, errors.Join(gate.Close(), drives.Close()))
	})
	return gate, func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String())
	}
}

func connected(tb testing.TB, options QueueOptions) *Queue {
	tb.Helper()
	options.Timeouts = patient()
	q := NewQueue(options)
	tb.Cleanup(func() { check(tb, q.Close()) })
	check(tb, q.Connect(tb.Context(), "b"))
	return q
}

func TestImagesOverTCPPassFromHeadToHead(t *testing.T) {
	drives, err := host.NewQueue(host.Options{})
	check(t, err)
	name := device.OnNode("b", filepath.Join(t.TempDir(), "image"))
	gate, dial := listenTCP(t, drives)
	old := connected(t, QueueOptions{Term: 1, Dial: dial})
	check(t, old.Create(name, driveBytes))
	oldDrive, err := old.Open(name)
	check(t, err)
	exercise(t, old, []device.Device{oldDrive})
	check(t, old.Do(write(oldDrive, 7)))

	q := connected(t, QueueOptions{Term: 2, Local: gate})
	dev, err := q.Open(name)
	check(t, err)
	if err := old.Do(write(oldDrive, 8)); !errors.Is(err, device.ErrFenced) {
		t.Fatalf("the old head's write ended with %v", err)
	}
	first := read(dev)
	if err := q.Do(first); err != nil || first[0].Data[0] != 7 {
		t.Fatalf("the new head reads %d, %v", first[0].Data[0], err)
	}
	exercise(t, q, []device.Device{dev})
}

// instant is a queue whose requests take no work, so that only the gate's is measured.
type instant struct{ device.Queue }

func (instant) Do([]device.Request) error { return nil }

func BenchmarkRequests(b *testing.B) {
	for _, op := range []device.Op{device.Read, device.Write} {
		for _, size := range []int{block, 1 << 20} {
			b.Run(fmt.Sprintf("%v/%dKiB", op, size>>10), func(b *testing.B) {
				_, dial := listenTCP(b, instant{sim.New(1)})
				q := connected(b, QueueOptions{Term: 1, Dial: dial})
				check(b, q.Create("b:/d1", driveBytes))
				dev, err := q.Open("b:/d1")
				check(b, err)
				b.SetBytes(int64(size))
				b.ReportAllocs()
				b.SetParallelism(16)
				b.ResetTimer()
				b.RunParallel(func(pb *testing.PB) {
					requests := []device.Request{{Device: dev, Op: op, Data: buffer.Aligned(size)}}
					for pb.Next() {
						if err := q.Do(requests); err != nil {
							b.Error(err)
						}
					}
				})
			})
		}
	}
}

func BenchmarkLeaseCheck(b *testing.B) {
	gate, _ := listenTCP(b, sim.New(1))
	lease := connected(b, QueueOptions{Term: 1, Local: gate}).Lease()
	lease.Require([]string{"b"})
	for b.Loop() {
		if err := lease.Check(); err != nil {
			b.Fatal(err)
		}
	}
}
