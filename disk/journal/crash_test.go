package journal_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/stripe"
)

func TestNoCrashLosesAnAcknowledgedRecord(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { must(t, crashRepeatedly(newFixture(t, seed), 8)) })
	}
}

func TestTheCrashTestNoticesDrivesThatDropFlushes(t *testing.T) {
	f := newFixture(t, 1)
	for _, path := range f.machine.Paths() {
		f.machine.Drive(path).SetFaults(sim.Faults{DropFlush: 1})
	}
	if crashRepeatedly(f, 50) == nil {
		t.Fatal("nothing was lost")
	}
}

// crashRepeatedly works until the power fails, and starts again with up to two drives away.
func crashRepeatedly(f *fixture, rounds int) error {
	for round := range rounds {
		f.machine.CutPowerAfter(f.random.IntN(400))
		data, err := f.work()
		if !f.machine.PowerIsCut() {
			return fmt.Errorf("round %d: with the power on: %w", round, err)
		}
		if err = f.comeBack(); err == nil {
			err = errors.Join(f.verify(), f.verifyData(data))
		}
		if err == nil {
			err = f.heal()
		}
		if err != nil {
			return fmt.Errorf("round %d: %w", round, err)
		}
	}
	return nil
}

// work appends overlapping records until something fails. It returns the data that they wait for, by number.
func (f *fixture) work() (data map[int]stripe.Stripe, err error) {
	data = map[int]stripe.Stripe{}
	buffers := buffer.NewPool(mib)
	defer buffers.Close()
	for err == nil {
		var waits []func() error
		for range 1 + f.random.IntN(4) {
			var flush pool.Set
			if f.random.IntN(3) == 0 {
				if data[len(f.records)+1], flush, err = f.writeData(buffers); err != nil {
					break
				}
			}
			waits = append(waits, f.start(f.random.IntN(1<<f.random.IntN(16)), flush))
		}
		if f.random.IntN(15) == 0 && f.failing == "" {
			f.failing = f.machine.Paths()[f.random.IntN(6)]
			f.machine.Drive(f.failing).Die()
		}
		for _, wait := range waits {
			err = errors.Join(err, wait())
		}
		if err == nil && f.random.IntN(20) == 0 {
			err = f.snapshot()
		}
	}
	return data, err
}

// comeBack crashes, often during recovery too, and opens the pool without two
// drives. The one that died is among them, since it may lack what was flushed.
func (f *fixture) comeBack() error {
	paths := f.machine.Paths()
	f.random.Shuffle(len(paths), func(i, j int) { paths[i], paths[j] = paths[j], paths[i] })
	if i := slices.Index(paths, f.failing); i >= 0 {
		paths[0], paths[i] = paths[i], paths[0]
		f.machine.Drive(f.failing).Revive()
		f.failing = ""
	}
	for {
		f.machine.CutPower()
		_ = f.close()
		if f.random.IntN(3) == 0 {
			f.machine.KillProcess()
		} else {
			f.machine.Crash()
		}
		f.machine.CutPowerAfter(f.random.IntN(100))
		err := f.open(pool.Options{Paths: paths[1+f.random.IntN(2):]})
		f.machine.CutPowerAfter(-1)
		if !f.machine.PowerIsCut() {
			return err
		}
	}
}

// verifyData reads the data of the records that came back.
func (f *fixture) verifyData(data map[int]stripe.Stripe) error {
	for number, s := range data {
		if number > f.acked {
			continue
		}
		image, err := f.stripes.Load(f.t.Context(), s, s.DataShards())
		if err != nil {
			return fmt.Errorf("the data of record %d: %w", number, err)
		}
		image.Release()
	}
	return nil
}

// heal takes the absent drives back, and mends what they have missed.
func (f *fixture) heal() error {
	for _, d := range f.pool.Drives() {
		if !d.Up() {
			if _, err := f.pool.Rejoin(d.Path()); err != nil {
				return err
			}
		}
	}
	_, err := f.Scrub(f.t.Context())
	return err
}
