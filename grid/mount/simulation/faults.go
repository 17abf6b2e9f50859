package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/disk/device/sim"
)

// seedsPerSet is how many seeds it takes to have every kind of fault.
const seedsPerSet = 2

// mishap is one kind of fault. When cause returns, there is a head, and nothing is left to heal but the network.
type mishap struct {
	name  string
	cause func(*world)
}

func mishaps() []mishap {
	return []mishap{
		{"crash", (*world).crash},
		{"crash at a request", (*world).crashAtRequest},
		{"crash in a replay", (*world).crashInReplay},
		{"clean stop", (*world).restartCleanly},
		{"resets", (*world).resetConnections},
		{"resets in a replay", (*world).resetReplay},
		{"short cut", func(w *world) { w.cutOffFor(lease / 2) }},
		{"cut beyond the lease", func(w *world) { w.cutOffFor(2 * lease) }},
		{"cut beyond the grace", func(w *world) { w.cutOffUntilEvicted(func() {}) }},
		{"cut across a crash", (*world).cutOffAcrossCrash},
		{"cut beyond the grace across a crash", func(w *world) { w.cutOffUntilEvicted(w.crash) }},
		{"death", func(w *world) { w.kill(func() {}) }},
		{"death in a crash", func(w *world) { w.kill(w.crash) }},
		{"full pool", (*world).fillPool},
	}
}

// mishapsOf deals every kind out to the seeds of a set, and adds some crashes.
func mishapsOf(seed uint64) []mishap {
	all := mishaps()
	random := rand.New(rand.NewPCG(seed/seedsPerSet, 0))
	random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	share := len(all) / seedsPerSet
	return append(mishaps()[:3], all[int(seed%seedsPerSet)*share:][:share]...)
}

func (w *world) suffer(m mishap) {
	if w.ctx.Err() != nil {
		return
	}
	w.linger(lease)
	w.trace.note(m.name, "")
	m.cause(w)
	w.network.HealAll()
	w.awaitProgress()
}

// crash stalls the drives before it cuts their power, so that changes which have been answered are lost.
func (w *world) crash() {
	w.stallDrives()
	w.linger(lease / 4)
	w.powerDown()
	w.startHead()
}

func (w *world) stallDrives() { w.eachDrive((*sim.Drive).Stall) }

// powerDown ends the head's life as a power cut or a kill does.
func (w *world) powerDown() {
	w.drives.CutPower()
	w.eachDrive((*sim.Drive).Resume)
	killed := w.random.IntN(3) == 0
	if !killed {
		w.network.PowerOff(headName)
	}
	if w.stopHead(); killed {
		w.drives.KillProcess()
	} else {
		w.drives.Crash()
	}
	w.network.PowerOn(headName)
	w.trace.note("head down", "killed: %t", killed)
}

// failAfter has the power fail at a random request among the next, or else after a lease.
func (w *world) failAfter(requests int) {
	w.drives.CutPowerAfter(w.random.IntN(requests))
	for began := time.Now(); !w.drives.PowerIsCut() && time.Since(began) < lease; {
		time.Sleep(glance)
	}
	w.powerDown()
	w.startHead()
}

func (w *world) crashAtRequest() { w.failAfter(200) }

func (w *world) crashInReplay() {
	w.crash()
	for range 1 + w.random.IntN(2) {
		w.failAfter(30)
	}
}

func (w *world) restartCleanly() {
	w.stopHead()
	w.drives.Crash()
	w.startHead()
}

// resetAfter has a connection reset at a random frame among the next, unless none comes for a lease.
func (w *world) resetAfter(frames int64) {
	w.fuse.Store(1 + w.random.Int64N(frames))
	for began := time.Now(); w.fuse.Load() > 0 && time.Since(began) < lease; {
		time.Sleep(time.Millisecond)
	}
}

func (w *world) resetConnections() {
	for range 15 {
		w.resetAfter(150)
	}
}

func (w *world) resetReplay() {
	w.crash()
	for range 6 {
		w.resetAfter(30)
	}
}

// cutOff holds back what a client sends, what it is sent, or both.
func (w *world) cutOff() *machine {
	m, ways := pick(w.random, w.clients...), 1+w.random.IntN(3)
	if ways&1 != 0 {
		w.network.Partition(m.name, headName)
	}
	if ways&2 != 0 {
		w.network.Partition(headName, m.name)
	}
	w.trace.note("cut off", "%s, ways %d", m.name, ways)
	return m
}

func (w *world) cutOffFor(span time.Duration) {
	w.cutOff()
	pause.For(w.ctx, span)
}

func (w *world) cutOffAcrossCrash() {
	w.cutOff()
	w.crash()
	pause.For(w.ctx, lease)
	w.linger(lease)
}

func (w *world) cutOffUntilEvicted(meanwhile func()) {
	m := w.cutOff()
	meanwhile()
	w.awaitEviction(m.name)
	w.linger(lease / 2)
}

func (w *world) awaitEviction(name string) {
	w.await(name+" is evicted", func() error {
		for _, s := range w.head.Load().host.Sessions() {
			if s.Holder == name {
				return fmt.Errorf("it is %s", s.State)
			}
		}
		return nil
	})
}

// kill ends a client's machine, and starts it again before or after its session has been evicted.
func (w *world) kill(meanwhile func()) {
	m := pick(w.random, w.clients...)
	w.trace.note("killed", "%s", m.name)
	m.off.Store(true)
	defer m.off.Store(false)
	b := m.boot.Load()
	if b == nil {
		return
	}
	b.die()
	b.client.Abandon()
	if meanwhile(); w.random.IntN(3) == 0 {
		w.awaitEviction(m.name)
	}
}

// fillPool has S3 take all the room for a while, sometimes across a crash.
func (w *world) fillPool() {
	w.fleet.squeezes.Add(1)
	ballast, count := make([]byte, 4*mib), 0
	_, _ = rand.NewChaCha8([32]byte{}).Read(ballast) // it never fails
	name := func(i int) string { return fmt.Sprint(plainBucket, "/ballast-", i) }
	for len(ballast) > pageBytes && w.ctx.Err() == nil {
		err := w.s3(func(ctx context.Context, s3 *objects.Service) error {
			_, err := put(ctx, s3, name(count), ballast)
			return err
		})
		if errors.Is(err, fault.Full) {
			ballast = ballast[:len(ballast)/4]
		} else if count++; err != nil {
			w.fail(err)
		}
	}
	if pause.For(w.ctx, lease); w.random.IntN(2) == 0 {
		w.crash()
		w.linger(lease)
	}
	for i := range count {
		w.fleet.insist("the ballast is deleted", func(_ context.Context, s3 *objects.Service) error {
			_, err := s3.Delete(object(name(i)), objects.Condition{}, false)
			return err
		})
	}
	w.await("the pool has room", func() error {
		if total, free := w.head.Load().Drives.UsableSpace(); free < total/4 {
			return fmt.Errorf("%d of %d bytes are free", free, total)
		}
		return nil
	})
	// A write that has failed may be reported only by a later call, so the programs first start over.
	w.fleet.squeezes.Add(2)
	w.awaitProgress()
	w.fleet.squeezes.Add(1)
}
