package journal_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/journal"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
	"github.com/basaltstore/basalt/disk/stripe"
)

const (
	mib       = 1 << 20
	ringStart = mib
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is a journal on a machine, with a model of what it must hold.
type fixture struct {
	*journal.Journal
	t       *testing.T
	machine *sim.Machine
	pool    *pool.Pool
	stripes *stripe.IO
	random  *rand.Rand

	records [][]byte // all that were appended; a snapshot is those before it, joined
	acked   int
	failing string // the drive that has died since the last start
}

func newFixture(t *testing.T, seed uint64) *fixture {
	t.Helper()
	f := &fixture{t: t, machine: sim.New(seed), random: rand.New(rand.NewPCG(seed, 1))}
	must(t, pooltest.New(t, f.machine, 6, 2, 32*mib).Close())
	must(t, f.open(pool.Options{}))
	t.Cleanup(func() { _ = f.close() })
	return f
}

func (f *fixture) open(options pool.Options) (err error) {
	if options.Queue = f.machine; options.Paths == nil {
		options.Paths = f.machine.Paths()
	}
	if f.pool, err = pool.Open(options); err != nil {
		return err
	}
	f.stripes = stripe.New(f.pool, 64*mib)
	if f.Journal, err = journal.Open(f.t.Context(), f.stripes, journal.Options{Salvage: options.Salvage}); err != nil {
		return errors.Join(err, f.close())
	}
	f.stripes.Space().Loaded()
	return nil
}

func (f *fixture) close() (err error) {
	if f.Journal != nil {
		err = f.Close()
	}
	if f.pool != nil {
		f.stripes.Close()
		err = errors.Join(err, f.pool.Close())
	}
	f.Journal, f.pool = nil, nil
	return err
}

func (f *fixture) crash() {
	f.machine.CutPower()
	_ = f.close()
	f.machine.Crash()
}

// restart crashes, loses drives, and checks what comes back.
func (f *fixture) restart(lose ...string) {
	f.t.Helper()
	f.crash()
	for _, path := range lose {
		f.machine.Remove(path)
	}
	must(f.t, f.open(pool.Options{}))
	must(f.t, f.verify())
}

// start appends a record of random bytes.
func (f *fixture) start(size int, flush pool.Set) (wait func() error) {
	payload := bytes.Repeat(binary.LittleEndian.AppendUint64(nil, f.random.Uint64()), size/8+1)[:size]
	f.records = append(f.records, payload)
	number, durable := len(f.records), f.Append(payload, flush)
	return func() error {
		err := durable()
		if err == nil {
			f.acked = number
		}
		return err
	}
}

func (f *fixture) append(count, size int) {
	f.t.Helper()
	for range count {
		must(f.t, f.start(size, pool.Set{})())
	}
}

func (f *fixture) snapshot() error {
	return f.WriteSnapshot(uint64(f.acked), func(w io.Writer) error {
		_, err := w.Write(bytes.Join(f.records[:f.acked], nil))
		return err
	})
}

// verify compares a journal that was just opened with the model, which then takes what it has as acknowledged.
func (f *fixture) verify() error {
	snapshot, last := f.Bounds()
	if int(last) < f.acked || int(last) > len(f.records) {
		return fmt.Errorf("it ends at %d, with %d acknowledged of %d", last, f.acked, len(f.records))
	}
	f.records, f.acked = f.records[:last], int(last)
	next := snapshot + 1
	return errors.Join(
		f.ReadSnapshot(func(r io.Reader) error {
			got, err := io.ReadAll(r)
			if err == nil && !bytes.Equal(got, bytes.Join(f.records[:snapshot], nil)) {
				err = errors.New("the snapshot differs")
			}
			return err
		}),
		f.Replay(snapshot, func(number uint64, payload []byte) error {
			if next++; number != next-1 || !bytes.Equal(payload, f.records[number-1]) {
				return fmt.Errorf("record %d differs, or isn't next", number)
			}
			return nil
		}),
	)
}

// leak returns how much more space is in use than the journal's stripes take.
func (f *fixture) leak() (bytes int64) {
	for _, u := range f.stripes.Space().Usage() {
		bytes += u.Used
	}
	for _, s := range f.Stripes() {
		bytes -= s.Bytes(s.All())
	}
	return bytes
}
