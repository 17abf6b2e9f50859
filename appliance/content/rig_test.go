package content

import (
	"bytes"
	"context"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/appliance/base/table"
	"github.com/basaltstore/basalt/appliance/content/frame"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/appliance/storage/fsck"
	"github.com/basaltstore/basalt/appliance/storage/store"
	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
)

const (
	largeDrives = 1 << 30
	smallDrives = 32 << 20
	budget      = 128 << 20
)

// rig is a Store on simulated drives, with a table of named records. When the
// test ends it drops them all, and demands that nothing is left.
type rig struct {
	*Store
	t      testing.TB
	pool   *enginetest.Pool
	engine *engine.Engine
	budget int64
	master keyring.Keys
	held   []*Pinned
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t testing.TB) *rig { return newRigOf(t, largeDrives, budget) }

func newRigOf(t testing.TB, driveSize, budget int64) *rig {
	r := &rig{t: t, pool: enginetest.Format(t, enginetest.Options{DriveSize: driveSize}), budget: budget, master: keyring.Keys{keyring.NewKey()}}
	r.start(r.pool.Open(t))
	return r
}

func (r *rig) start(e *engine.Engine) {
	buffers := buffer.NewPool(r.budget)
	r.engine, r.held = e, nil
	r.Store = New(Config{Store: e.Store, Chunks: e.Chunks, Buffers: buffers, Compression: frame.Fast})
	if r.master != nil {
		must(r.t, r.UseMasterKeys(r.master))
	}
	r.t.Cleanup(func() {
		if r.engine == e && !r.t.Failed() {
			r.expectNoLeak()
		}
		buffers.Close()
	})
}

func (r *rig) crash() {
	r.pool.Crash(r.engine)
	r.start(r.pool.Open(r.t))
}

func (r *rig) expectNoLeak() {
	r.releasePins()
	must(r.t, r.check())
	must(r.t, r.db.Update(func(tx *store.Tx) error {
		var names []string
		err := eachRecord(tx, func(name string, _ Content) error {
			names = append(names, name)
			return nil
		})
		for _, name := range names {
			err = errors.Join(err, r.replace(tx, name, nil))
		}
		return err
	}))
	must(r.t, r.Reap(context.Background()))
	must(r.t, r.check())
	if n, pins, memory := r.chunkCount(), r.pins.size(), r.memory.pool.Stats().InUse; n+pins > 0 || memory+r.memory.leased.Load() != 0 {
		r.t.Errorf("%d chunks, %d pins and %d bytes of buffers are left", n, pins, memory)
	}
}

func recordKey(name string) []byte { return append(table.Entries.Key(), name...) }

func recordOf(tx *store.Tx, name string) (Content, error) {
	b, err := tx.Get(recordKey(name))
	if b == nil {
		return Content{}, err
	}
	return Decode(b)
}

func eachRecord(tx *store.Tx, visit func(string, Content) error) error {
	cursor := tx.Scan(recordKey(""), table.End(recordKey("")))
	defer cursor.Close()
	for cursor.Next() {
		c, err := Decode(cursor.Value())
		if err = errors.Join(err, visit(string(cursor.Key()[1:]), c)); err != nil {
			return err
		}
	}
	return cursor.Err()
}

func (r *rig) replace(tx *store.Tx, name string, c *Content) error {
	old, err := recordOf(tx, name)
	if c == nil {
		tx.Delete(recordKey(name))
	} else {
		tx.Put(recordKey(name), c.Append(nil))
	}
	return errors.Join(err, r.Drop(tx, old))
}

func (r *rig) publish(name string, staged *Staged) {
	r.t.Helper()
	defer staged.Discard()
	must(r.t, r.db.Update(func(tx *store.Tx) error {
		c, err := staged.Commit(tx)
		return errors.Join(err, r.replace(tx, name, &c))
	}))
}

func (r *rig) put(name string, data []byte, sealing Sealing) {
	r.t.Helper()
	staged, err := r.Ingest(r.t.Context(), bytes.NewReader(data), int64(len(data)), Options{Sealing: sealing})
	must(r.t, err)
	r.publish(name, staged)
}

func (r *rig) remove(name string) {
	r.t.Helper()
	must(r.t, r.db.Update(func(tx *store.Tx) error { return r.replace(tx, name, nil) }))
}

func (r *rig) repeat(piece Piece, n int) *Staged {
	r.t.Helper()
	staged, err := r.Compose(r.t.Context(), slices.Repeat([]Piece{piece}, n))
	must(r.t, err)
	return staged
}

// save returns the draft's MD5, if it has one.
func (r *rig) save(d *Draft, name string) (digest *[md5.Size]byte, err error) {
	err = d.Save(r.t.Context(), func(change *Change) error {
		if sum, known := change.MD5(); known {
			digest = &sum
		}
		return r.db.Update(func(tx *store.Tx) error {
			c, err := change.Begin(tx)
			if err != nil {
				return err
			}
			if err := r.replace(tx, name, &c); err != nil {
				return err
			}
			return change.Finish(tx)
		})
	})
	return digest, err
}

func (r *rig) open(name string) (p *Pinned, err error) {
	err = r.View(func(tx *store.Tx) error {
		c, err := recordOf(tx, name)
		if err == nil {
			p, err = r.Pin(tx, c)
		}
		return err
	})
	return p, err
}

// pin is open until releasePins. A name without a record is empty.
func (r *rig) pin(name string) *Pinned {
	r.t.Helper()
	p, err := r.open(name)
	must(r.t, err)
	r.held = append(r.held, p)
	return p
}

func (r *rig) releasePins() {
	for _, p := range r.held {
		p.Release()
	}
	r.held = nil
}

func (r *rig) check() error { return r.db.View(r.checkIn) }

func (r *rig) checkIn(tx *store.Tx) error {
	var problems fsck.List
	k := r.NewChecker(tx, problems.Add)
	held := eachRecord(tx, func(_ string, c Content) error { return k.Hold(c) })
	_, err := k.Finish()
	return errors.Join(held, err, problems.Err())
}

func (r *rig) expect(p *Pinned, want []byte, sealing Sealing) {
	r.t.Helper()
	reader := p.NewReader(r.t.Context(), 0, p.Size(), sealing)
	defer reader.Close()
	got := bytes.NewBuffer(make([]byte, 0, len(want)))
	if _, err := io.Copy(struct{ io.Writer }{got}, reader); err != nil || !bytes.Equal(got.Bytes(), want) {
		r.t.Fatalf("a reader gave %d bytes that aren't the %d wanted, and %v", got.Len(), len(want), err)
	}
	r.expectRange(p, want, 0, len(want), sealing)
}

func (r *rig) expectRange(p *Pinned, whole []byte, from, to int, sealing Sealing) {
	r.t.Helper()
	sent, read := bytes.NewBuffer(make([]byte, 0, to-from)), bytes.Repeat([]byte{0xee}, to-from)
	must(r.t, p.Send(r.t.Context(), sent, int64(from), int64(to-from), sealing))
	_, err := p.ReadAt(r.t.Context(), read, int64(from), sealing)
	must(r.t, err)
	if !bytes.Equal(sent.Bytes(), whole[from:to]) || !bytes.Equal(read, whole[from:to]) {
		r.t.Fatalf("bytes %d to %d of %d differ", from, to, len(whole))
	}
}

func (r *rig) chunkCount() (n int) {
	must(r.t, r.db.View(func(tx *store.Tx) error {
		return r.chunks.Each(tx, func(chunks.ID, int64) error {
			n++
			return nil
		})
	}))
	return n
}

func (r *rig) storedBytes() int64 {
	var totals chunks.Totals
	must(r.t, r.db.View(func(tx *store.Tx) (err error) {
		totals, err = r.chunks.Totals(tx)
		return err
	}))
	return totals.Stored
}

func (r *rig) driveStats() (sum device.Stats) {
	for _, path := range r.pool.Machine.Paths() {
		s := r.pool.Machine.Drive(path).Stats()
		sum.Reads, sum.ReadBytes, sum.WrittenBytes = sum.Reads+s.Reads, sum.ReadBytes+s.ReadBytes, sum.WrittenBytes+s.WrittenBytes
	}
	return sum
}

// rawBytes returns all that the drives and the state directory hold after a clean stop.
func (r *rig) rawBytes() (raw []byte) {
	must(r.t, r.engine.Close())
	for _, path := range r.pool.Machine.Paths() {
		drive := r.pool.Machine.Drive(path)
		for _, e := range drive.Written() {
			raw = append(raw, make([]byte, e.Length)...)
			drive.Peek(raw[len(raw)-int(e.Length):], e.Offset)
		}
	}
	must(r.t, filepath.WalkDir(r.pool.Config.StateDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var b []byte
			b, err = os.ReadFile(path)
			raw = append(raw, b...)
		}
		return err
	}))
	r.start(r.pool.Open(r.t))
	return raw
}

func noise(seed uint64, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(b)
	return b
}

func text(seed uint64, n int) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	b := make([]byte, 0, n+100)
	for len(b) < n {
		b = fmt.Appendf(b, "%d GET /photos/%d/thumbnail.jpg answered with 200 in %d ms\n", len(b), random.IntN(1000), random.IntN(50))
	}
	return b[:n]
}

// mixed is noise with stretches of text, so that some frames compress and others don't.
func mixed(seed uint64, n int) []byte {
	b, words := noise(seed, n), text(seed, min(n, 100_000))
	for at := int(seed%2) * 70_000; at < n; at += 170_000 {
		copy(b[at:], words)
	}
	return b
}
