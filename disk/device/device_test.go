package device_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/host"
	"github.com/basaltstore/basalt/disk/device/looptest"
	"github.com/basaltstore/basalt/disk/device/sim"
)

const (
	block     = device.BlockSize
	driveSize = 8 << 20
)

// rig is one implementation with two blank drives open.
type rig struct {
	device.Queue
	drives [2]device.Device
	folder string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// onEveryQueue holds all implementations to the same behaviour.
func onEveryQueue(t *testing.T, test func(*testing.T, *rig)) {
	t.Run("sim", func(t *testing.T) { test(t, newRig(t, sim.New(1), false)) })
	for _, mode := range []host.Mode{host.Uring, host.Sync} {
		for _, medium := range []string{"image", "loop"} {
			t.Run(fmt.Sprint(mode, "-", medium), func(t *testing.T) {
				queue, err := host.NewQueue(host.Options{Mode: mode})
				must(t, err)
				if queue.Name() != string(mode) {
					t.Fatalf("the queue calls itself %q", queue.Name())
				}
				test(t, newRig(t, queue, medium == "loop"))
			})
		}
	}
}

func newRig(t *testing.T, queue device.Queue, loops bool) *rig {
	r := &rig{Queue: queue, folder: t.TempDir()}
	t.Cleanup(func() { must(t, queue.Close()) })
	for i, sectorSize := range []uint32{512, 4096} {
		path := filepath.Join(r.folder, fmt.Sprint(i))
		must(t, queue.Create(path, driveSize))
		if loops {
			path = looptest.Attach(t, path, sectorSize).Path
		}
		var err error
		r.drives[i], err = queue.Open(path)
		must(t, err)
		t.Cleanup(func() { must(t, r.drives[i].Close()) })
	}
	return r
}

func noise(seed byte, length int) []byte {
	data := buffer.Aligned(length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (r *rig) read(t *testing.T, drive device.Device, offset int64, length int) []byte {
	t.Helper()
	data := noise(0, length)
	must(t, r.Do([]device.Request{{Device: drive, Op: device.Read, Offset: offset, Data: data}}))
	return data
}

func TestConcurrentCallersReadWhatTheyWrote(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		const callers, region = 8, 64 * block
		var group sync.WaitGroup
		for caller := range callers {
			group.Go(func() {
				if err := r.exercise(uint64(caller), int64(caller)*region, region); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
	})
}

// exercise compares one region of both drives with a model under random requests.
func (r *rig) exercise(seed uint64, base int64, size int) error {
	random := rand.New(rand.NewPCG(seed, 0))
	model := [2][]byte{make([]byte, size), make([]byte, size)}
	ops := []device.Op{device.Read, device.Read, device.Read, device.Write, device.Write, device.WriteDurable, device.WriteFlush}
	for range 40 {
		var requests [2]device.Request
		for i := range requests {
			length := (1 + random.IntN(8)) * block
			offset := base + int64(random.IntN((size-length)/block+1))*block
			requests[i] = device.Request{Device: r.drives[i], Op: ops[random.IntN(len(ops))], Offset: offset, Data: noise(byte(random.Int()), length)}
		}
		if err := r.Start(requests[:]).Wait(); err != nil {
			return err
		}
		for i, request := range requests {
			if want := model[i][request.Offset-base:]; request.Op.Writes() {
				copy(want, request.Data)
			} else if !bytes.HasPrefix(want, request.Data) {
				return fmt.Errorf("seed %d: wrong bytes at %d", seed, request.Offset)
			}
		}
	}
	return nil
}

func TestOneCallMayHoldMoreThanAnyQueueIsDeep(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		data := noise(1, 600*block)
		var requests []device.Request
		for at := 0; at < len(data); at += block {
			for _, drive := range r.drives {
				requests = append(requests, device.Request{Device: drive, Op: device.Write, Offset: int64(at), Data: data[at : at+block]})
			}
		}
		must(t, r.Do(requests))
		must(t, r.Do(nil))
		for _, drive := range r.drives {
			if !bytes.Equal(r.read(t, drive, 0, len(data)), data) {
				t.Errorf("%s holds other bytes", drive.Path())
			}
		}
	})
}

func TestAnInvalidRequestFailsAlone(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		drive, data := r.drives[0], noise(1, 2*block)
		for name, bad := range map[string]device.Request{
			"misaligned offset":  {Device: drive, Offset: 512, Data: data},
			"misaligned length":  {Device: drive, Data: data[:512]},
			"misaligned address": {Device: drive, Data: data[512 : 512+block]},
			"no data":            {Device: drive, Op: device.Write},
			"negative offset":    {Device: drive, Offset: -block, Data: data},
			"across the end":     {Device: drive, Op: device.Write, Offset: driveSize - block, Data: data},
			"overflowing length": {Device: drive, Op: device.Discard, Offset: block, Length: 1<<63 - block},
			"unknown operation":  {Device: drive, Op: 99, Data: data},
			"no drive":           {Data: data},
		} {
			requests := []device.Request{{Device: drive, Op: device.Write, Offset: driveSize - 2*block, Data: data}, bad}
			if err := r.Do(requests); !errors.Is(err, device.ErrInvalid) || requests[0].Err != nil {
				t.Errorf("%s: %v, and beside it %v", name, err, requests[0].Err)
			}
		}
	})
}

func TestADriveHasOneUserAndKeepsItsBytesForTheNext(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		first, data := r.drives[0], noise(1, block)
		must(t, r.Do([]device.Request{{Device: first, Op: device.WriteDurable, Data: data}}))
		if _, err := r.Open(first.Path()); !errors.Is(err, device.ErrBusy) {
			t.Fatalf("a second opening: %v", err)
		}
		must(t, first.Close())
		if err := r.Do([]device.Request{{Device: first, Op: device.Flush}}); !errors.Is(err, device.ErrGone) {
			t.Errorf("a request after Close: %v", err)
		}
		var err error
		r.drives[0], err = r.Open(first.Path())
		must(t, err)
		if r.drives[0].Size() != driveSize || !bytes.Equal(r.read(t, r.drives[0], 0, block), data) {
			t.Error("the drive changed")
		}
	})
}

func TestCreateNeverOverwritesAndOpenNeverCreates(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		if err := r.Create(r.drives[0].Path(), driveSize); !errors.Is(err, fs.ErrExist) {
			t.Errorf("Create: %v", err)
		}
		if _, err := r.Open(filepath.Join(r.folder, "absent")); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("Open: %v", err)
		}
	})
}

func TestDiscardSparesItsNeighboursAndAllIsCounted(t *testing.T) {
	onEveryQueue(t, func(t *testing.T, r *rig) {
		drive, data := r.drives[0], noise(1, 3*block)
		must(t, r.Do([]device.Request{{Device: drive, Op: device.WriteFlush, Data: data}}))
		must(t, r.Do([]device.Request{{Device: drive, Op: device.Discard, Offset: block, Length: block}, {Device: drive, Op: device.Flush}}))
		got := r.read(t, drive, 0, len(data))
		if !bytes.Equal(got[:block], data[:block]) || !bytes.Equal(got[2*block:], data[2*block:]) {
			t.Error("the discard reached its neighbours")
		}
		_ = r.Do([]device.Request{{Device: drive, Offset: 1, Data: data}})
		want := device.Stats{Reads: 1, Writes: 1, Flushes: 2, Discards: 1, ReadBytes: 3 * block, WrittenBytes: 3 * block, DiscardedBytes: block, Errors: 1}
		if drive.Stats() != want || r.drives[1].Stats() != (device.Stats{}) {
			t.Errorf("counts: %+v and %+v", drive.Stats(), r.drives[1].Stats())
		}
	})
}
