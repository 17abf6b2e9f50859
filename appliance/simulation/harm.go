package simulation

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/disk/device/sim"
)

// harm does something to a drive, whether or not the core is running. No more
// than parity drives are harmed from one healing to the next. A tight pool has no
// room to heal, and is left alone.
func (w *world) harm() {
	if w.tight {
		return
	}
	path := pick(w.random, w.machine.Paths()...)
	if len(w.harmed) >= w.parity {
		path = pick(w.random, slices.Sorted(maps.Keys(w.harmed))...)
	}
	d := w.machine.Drive(path)
	if image, ok := w.images[path]; ok && w.random.IntN(2) == 0 {
		w.harmed[path] = true
		w.trace.note("drive rolled back", "%s", path)
		d.Restore(image)
		return
	}
	w.images[path] = d.Clone()
	w.harmed[path] = true
	switch w.random.IntN(8) {
	case 0:
		w.trace.note("drive dies", "%s", path)
		d.Die()
	case 1:
		w.trace.note("drive hangs", "%s", path)
		d.Stall()
	case 2:
		w.trace.note("drive fails requests", "%s", path)
		d.SetFaults(sim.Faults{FailRead: w.chance(), FailWrite: w.chance(), FailFlush: w.chance()})
	case 3, 4:
		w.trace.note("drive lies", "%s", path)
		d.SetFaults(sim.Faults{
			CorruptRead: w.chance(), CorruptWrite: w.chance(), MisdirectWrite: w.chance(), DropWrite: w.chance(), DropFlush: w.chance(),
		})
	case 5:
		w.trace.note("bad sectors", "%s", path)
		w.somewhere(d, d.MakeUnreadable)
	default:
		w.trace.note("rot", "%s", path)
		w.somewhere(d, d.Corrupt)
	}
}

func (w *world) chance() float64 { return pick(w.random, 0, 0, 0.02, 0.3, 1) }

// somewhere spoils a little or all of what has been written to a drive.
func (w *world) somewhere(d *sim.Drive, spoil func(offset, length int64)) {
	whole := w.random.IntN(5) == 0
	for _, e := range d.Written() {
		if whole {
			spoil(e.Offset, e.Length)
			continue
		}
		for range w.random.IntN(4) {
			offset := w.random.Int64N(e.Length)
			spoil(e.Offset+offset, 1+w.random.Int64N(min(e.Length-offset, pick[int64](w.random, 1, 100_000))))
		}
	}
}

// cure makes the harmed drives behave from now on. What they have lost stays lost,
// and so does what a drive that ignored flushes had in its cache.
func (w *world) cure() {
	for _, path := range slices.Sorted(maps.Keys(w.harmed)) {
		d := w.machine.Drive(path)
		d.SetFaults(sim.Faults{})
		d.Resume()
		if d.Die(); w.random.IntN(3) > 0 {
			d.Revive()
		}
	}
}

// suspectDownDrives counts the members that are down as harmed.
func (w *world) suspectDownDrives(core *assembly.Parts) {
	for _, d := range core.Pool.Drives() {
		if !d.Up() {
			w.harmed[d.Path()] = true
		}
	}
}

// meddleWithIndex does to the state directory what a power cut, a bad disk or an admin might.
func (w *world) meddleWithIndex() error {
	index, earlier := filepath.Join(w.stateDir(), "index"), filepath.Join(w.dir, "earlier")
	checkpoint, err := os.ReadFile(filepath.Clean(filepath.Join(earlier, "CHECKPOINT")))
	if errors.Is(err, fs.ErrNotExist) { // nothing to roll back to yet
		if err := os.CopyFS(earlier, os.DirFS(index)); err != nil || w.random.IntN(3) > 0 {
			return err
		}
		return w.spoilFile(index)
	}
	switch w.random.IntN(5) {
	case 0:
		w.trace.note("index deleted", "")
		return os.RemoveAll(w.stateDir())
	case 1, 2:
		w.trace.note("index rolled back", "")
		return errors.Join(os.RemoveAll(index), os.Rename(earlier, index))
	case 3:
		w.trace.note("checkpoint rolled back", "")
		return errors.Join(err, os.WriteFile(filepath.Join(index, "CHECKPOINT"), checkpoint, 0o600))
	}
	return w.spoilFile(index)
}

func (w *world) spoilFile(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	path := filepath.Clean(filepath.Join(dir, pick(w.random, entries...).Name()))
	data, err := os.ReadFile(path)
	if err != nil || len(data) == 0 {
		return err
	}
	at := w.random.IntN(len(data))
	w.trace.note("index spoilt", "%s at %d of %d", filepath.Base(path), at, len(data))
	if data[at] ^= 1 << w.random.IntN(8); w.random.IntN(4) == 0 {
		data = data[:at]
	}
	return os.WriteFile(path, data, 0o600)
}
