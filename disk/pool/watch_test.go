package pool_test

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

// The tests in this file run on a simulated clock, so their times are exact and cost nothing.

const (
	longestWait = 5 * time.Second
	allOnline   = "online online online online online online"
)

func onSixDrives(t *testing.T, test func(*testing.T, *sim.Machine, *pool.Pool)) {
	synctest.Test(t, func(t *testing.T) {
		m, p := used(t, 6, 2)
		test(t, m, p)
	})
}

func takes(delay time.Duration) func(device.Op) time.Duration {
	return func(device.Op) time.Duration { return delay }
}

func within(t *testing.T, limit time.Duration, do func()) {
	t.Helper()
	began := time.Now()
	do()
	if took := time.Since(began); took > limit {
		t.Fatalf("it took %v, and the limit is %v", took, limit)
	}
}

// toEach sends one request to each of the drives, all at once, and returns the number that failed.
func toEach(p *pool.Pool, op device.Op, ids ...pool.DriveID) (failed int) {
	errs := make([]error, len(ids))
	var all sync.WaitGroup
	for i, id := range ids {
		all.Go(func() { errs[i] = request(p, id, op) })
	}
	all.Wait()
	return len(slices.DeleteFunc(errs, func(err error) bool { return err == nil }))
}

// load keeps sending such requests for a time, and returns the drives that were slow at any moment of it.
func load(p *pool.Pool, length time.Duration, op device.Op, ids ...pool.DriveID) (slow []pool.DriveID) {
	for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		toEach(p, op, ids...)
		for _, d := range p.Drives() {
			if d.Slow() != nil && !slices.Contains(slow, d.ID()) {
				slow = append(slow, d.ID())
			}
		}
	}
	slices.Sort(slow)
	return slow
}

func TestNothingWaitsLongForAHungDrive(t *testing.T) {
	for name, wait := range map[string]func(*pool.Pool) error{
		"read":    func(p *pool.Pool) error { toEach(p, device.Read, 2, 5); return nil },
		"write":   func(p *pool.Pool) error { toEach(p, device.Write, 2, 5); return nil },
		"flush":   func(p *pool.Pool) error { return p.Flush(pool.Set{1<<2 | 1<<5}) },
		"labels":  func(p *pool.Pool) error { return p.SetManifest([]byte("second")) },
		"scrub":   func(p *pool.Pool) error { _, err := p.ScrubLabels(); return err },
		"in turn": func(p *pool.Pool) error { toEach(p, device.WriteDurable, 2); return p.Settle() },
	} {
		t.Run(name, func(t *testing.T) {
			onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
				m.Drive("d2").Stall()
				m.Drive("d5").Stall()
				within(t, longestWait, func() { must(t, wait(p)) })
				wantStates(t, p, pool.Degraded, "online faulted online online faulted online")
			})
		})
	}
}

func TestAHungDriveIsRecalledOnlyAfterItsLateWritesHaveLanded(t *testing.T) {
	onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
		m.Drive("d2").Stall()
		must(t, p.SetManifest([]byte("second")))
		must(t, p.SetManifest([]byte("third")))
		if !p.Drive(2).MayReturn() {
			t.Fatal("it isn't expected back")
		}
		wantError(t, p.Recall(t.Context(), p.Drive(2)), device.ErrBusy)
		m.Drive("d2").Resume()
		must(t, p.Recall(t.Context(), p.Drive(2)))
		wantStates(t, p, pool.Degraded, "online stale online online online online")
		if damaged, err := p.ScrubLabels(); damaged != 0 || err != nil {
			t.Errorf("%d labels are wrong: %v", damaged, err)
		}
		p.Fault(2, errors.New("pulled"))
		if p.Drive(2).MayReturn() {
			t.Error("a drive that was taken out is expected back")
		}
	})
}

func TestDrivesThatWakeUpAreLeftAlone(t *testing.T) {
	for name, c := range map[string]struct {
		idle    time.Duration
		seconds []int // until each drive answers
		asked   []pool.DriveID
	}{
		"together":           {0, []int{10, 10, 10, 10, 10, 11}, []pool.DriveID{1, 2, 3, 4, 5, 6}},
		"one after another":  {0, []int{0, 3, 6, 9, 12, 15}, []pool.DriveID{1, 2, 3, 4, 5, 6}},
		"only one is asked":  {0, []int{12, 10, 10, 10, 10, 10}, []pool.DriveID{1}},
		"half of them":       {0, []int{0, 0, 0, 8, 10, 14}, []pool.DriveID{1, 2, 3, 4, 5, 6}},
		"one, after a sleep": {10 * time.Minute, []int{15}, []pool.DriveID{1, 2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
				time.Sleep(c.idle)
				for i, seconds := range c.seconds {
					d := m.Drive(m.Paths()[i])
					d.Stall()
					time.AfterFunc(time.Duration(seconds)*time.Second, d.Resume)
				}
				if slow := load(p, 30*time.Second, device.WriteFlush, c.asked...); slow != nil {
					t.Errorf("the drives %v were called slow", slow)
				}
				wantStates(t, p, pool.OK, allOnline)
			})
		})
	}
}

func TestBusyDrivesAreLeftAlone(t *testing.T) {
	for name, asked := range map[string][]pool.DriveID{
		"all with long queues":  slices.Repeat([]pool.DriveID{1, 2, 3, 4, 5, 6}, 64),
		"one that is read most": slices.Repeat([]pool.DriveID{1}, 64),
	} {
		t.Run(name, func(t *testing.T) {
			onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
				for i, path := range m.Paths() {
					m.Drive(path).SetDelay(takes(time.Duration(70-5*i) * time.Millisecond))
				}
				if slow := load(p, 15*time.Second, device.Read, asked...); slow != nil {
					t.Errorf("the drives %v were called slow", slow)
				}
				wantStates(t, p, pool.OK, allOnline)
			})
		})
	}
}

func TestAHungDriveIsKeptIfParityCannotSpareIt(t *testing.T) {
	for name, c := range map[string]struct {
		drives  int
		prepare func(*testing.T, *pool.Pool)
	}{
		"too few would be left": {3, func(*testing.T, *pool.Pool) {}},
		"one is down and one stale": {6, func(t *testing.T, p *pool.Pool) {
			p.Fault(2, errors.New("pulled"))
			p.Fault(3, errors.New("pulled"))
			_, err := p.Rejoin("d3")
			must(t, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m, p := used(t, c.drives, 2)
				c.prepare(t, p)
				m.Drive("d1").Stall()
				time.AfterFunc(time.Minute, m.Drive("d1").Resume)
				must(t, request(p, 1, device.Write))
				if d := p.Drive(1); d.State() != pool.Online || d.Slow() == nil || p.Writable() != nil {
					t.Errorf("it is %s and slow by %v; %v", d.State(), d.Slow(), p.Writable())
				}
			})
		})
	}
}

func TestAHedgedReadIsGivenUpWithoutHarmToItsDrive(t *testing.T) {
	onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
		d := p.Drive(1)
		m.Drive("d1").Stall()
		var err error
		within(t, time.Second, func() {
			err = p.Do([]device.Request{{Device: d.Device(), Hedged: true, Data: buffer.Aligned(device.BlockSize)}})
		})
		abandoned, ok := errors.AsType[*device.AbandonedError](err)
		if !ok || d.Prompt() {
			t.Fatalf("the read's outcome is %v, and the drive's promptness %v", err, d.Prompt())
		}
		m.Drive("d1").Resume()
		<-abandoned.Ended
		time.Sleep(time.Second)
		if wantStates(t, p, pool.OK, allOnline); !d.Prompt() || d.Errors() != 0 {
			t.Errorf("it has %d errors, and its promptness is %v", d.Errors(), d.Prompt())
		}
	})
}

func TestASlowDriveIsNamedUntilItRecovers(t *testing.T) {
	const latency = 200 * time.Millisecond
	onlyWrites := func(op device.Op) time.Duration {
		if op == device.Read {
			return 0
		}
		return latency
	}
	for name, c := range map[string]struct {
		delay func(device.Op) time.Duration
		op    device.Op
		asked []pool.DriveID
	}{
		"among busy peers": {takes(latency), device.Write, []pool.DriveID{1, 2, 3, 4, 5, 6}},
		"among idle peers": {takes(latency), device.Read, []pool.DriveID{1}},
		"with a queue":     {takes(latency), device.Read, slices.Repeat([]pool.DriveID{1, 2, 3}, 32)},
		"only at writing":  {onlyWrites, device.WriteDurable, []pool.DriveID{1, 2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
				m.Drive("d1").SetDelay(c.delay)
				if slow := load(p, 6*time.Second, c.op, c.asked...); !slices.Equal(slow, []pool.DriveID{1}) {
					t.Fatalf("the slow drives are %v", slow)
				}
				since := p.Drive(1).Slow().Since
				time.Sleep(time.Minute)
				if slow := p.Drive(1).Slow(); slow == nil || slow.Latency != latency || slow.Peers != 0 || slow.Since != since {
					t.Fatalf("after a minute's rest its slowness is %+v", slow)
				}
				m.Drive("d1").SetDelay(nil)
				time.Sleep(10 * time.Second)
				if wantStates(t, p, pool.OK, allOnline); !p.Drive(1).Prompt() {
					t.Error("it is still avoided")
				}
			})
		})
	}
}

func TestNoMoreDrivesAreAvoidedThanParityCovers(t *testing.T) {
	for count, want := range map[int][]pool.DriveID{2: {1, 2}, 3: nil} {
		onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
			for _, path := range m.Paths()[:count] {
				m.Drive(path).SetDelay(takes(200 * time.Millisecond))
			}
			if slow := load(p, 20*time.Second, device.Write, 1, 2, 3, 4, 5, 6); !slices.Equal(slow, want) {
				t.Errorf("of %d slow drives, %v are avoided", count, slow)
			}
		})
	}
}

func TestAStartWaitsOnlyForTheDrivesThatItNeeds(t *testing.T) {
	onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
		must(t, p.Close())
		for _, path := range []string{"d1", "d2", "d3"} {
			m.Drive(path).Stall()
			time.AfterFunc(20*time.Second, m.Drive(path).Resume)
		}
		p = pooltest.Open(t, m)
		wantStates(t, p, pool.OK, allOnline)
		must(t, p.Close())

		m.Drive("d1").Stall()
		m.Drive("d4").Stall()
		within(t, longestWait, func() { p = pooltest.Open(t, m) })
		wantStates(t, p, pool.Degraded, "missing online online missing online online")
		m.Drive("d1").Resume()
		if !p.Drive(1).MayReturn() || p.Recall(t.Context(), p.Drive(1)) != nil {
			t.Errorf("it doesn't come back: %s", p.Drive(1).Reason())
		}
	})
}

func TestLabelsThatFindNoRoomOnTheHostCostNoDrive(t *testing.T) {
	m, p := used(t, 6, 2)
	for _, path := range m.Paths()[1:] {
		m.Drive(path).Intercept(func(device.Request) error { return device.ErrNoSpace })
	}
	for range 3 {
		wantError(t, p.SetManifest([]byte("second")), device.ErrNoSpace)
	}
	for _, path := range m.Paths() {
		m.Drive(path).Intercept(nil)
	}
	m.Crash()
	wantStates(t, pooltest.Open(t, m), pool.OK, allOnline)
}

func TestADriveThatWasSlowWhenItHungReturnsAsASlowOne(t *testing.T) {
	onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
		m.Drive("d1").SetDelay(takes(200 * time.Millisecond))
		load(p, 6*time.Second, device.Write, 1, 2, 3)
		m.Drive("d1").Stall()
		within(t, longestWait, func() { must(t, p.SetManifest([]byte("second"))) })
		m.Drive("d1").Resume()
		must(t, p.Recall(t.Context(), p.Drive(1)))
		if p.Drive(1).Slow() == nil {
			t.Error("it is in full use again")
		}
	})
}

func TestMoreHungDrivesThanParityAreNamedAndInTheEndExpectedBack(t *testing.T) {
	onSixDrives(t, func(t *testing.T, m *sim.Machine, p *pool.Pool) {
		for _, path := range m.Paths()[:3] {
			m.Drive(path).Stall()
		}
		failed := make(chan int)
		go func() { failed <- toEach(p, device.Write, 1, 2, 3) }()
		time.Sleep(time.Minute)
		for _, d := range p.Drives() {
			if d.State() != pool.Online || (d.Slow() != nil) != (d.ID() <= 3) {
				t.Errorf("after a minute %s is %s, and slow by %v", d, d.State(), d.Slow())
			}
		}
		if n := <-failed; n != 3 || slices.ContainsFunc(p.Drives()[:3], func(d *pool.Drive) bool { return !d.MayReturn() }) {
			t.Errorf("%d writes failed, or a drive isn't expected back", n)
		}
	})
}
