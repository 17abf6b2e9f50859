package pool_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/basaltstore/basalt/disk/buffer"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

const (
	mib       = 1 << 20
	driveSize = 16 * mib
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("%q doesn't say %q", err, word)
		}
	}
}

// used returns an open pool that has a manifest.
func used(t *testing.T, drives, parity int) (*sim.Machine, *pool.Pool) {
	t.Helper()
	m := sim.New(1)
	p := pooltest.New(t, m, drives, parity, driveSize)
	must(t, p.SetManifest([]byte("first")))
	return m, p
}

func open(m *sim.Machine, paths ...string) (*pool.Pool, error) {
	return pool.Open(pool.Options{Queue: m, Paths: paths})
}

func wantStates(t *testing.T, p *pool.Pool, health pool.Health, states string) {
	t.Helper()
	var got []string
	for _, d := range p.Drives() {
		got = append(got, string(d.State()))
	}
	if strings.Join(got, " ") != states || p.Health() != health {
		t.Fatalf("the pool is %s with %v, want %s with [%s]", p.Health(), got, health, states)
	}
}

func request(p *pool.Pool, id pool.DriveID, op device.Op) error {
	d, data := p.Drive(id), buffer.Aligned(device.BlockSize)
	data[0] = 1
	return p.Do([]device.Request{{Device: d.Device(), Op: op, Offset: d.Data().Start, Data: data}})
}

func writes(m *sim.Machine) (n uint64) {
	for _, path := range m.Paths() {
		n += m.Drive(path).Stats().Writes
	}
	return n
}

func TestFormatWritesNothingIfADriveHoldsSomething(t *testing.T) {
	m, p := used(t, 2, 1)
	must(t, p.Close())
	must(t, m.Create("ext", driveSize))
	m.Drive("ext").Poke([]byte{0x53, 0xef}, 1024+56)
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: 32 * mib}, Drives: []pool.NewDrive{{Path: "new"}, {Path: "d1"}, {Path: "ext"}}, Parity: 1, RingSize: mib}
	before := writes(m)
	wantError(t, pool.Format(m, options), pool.ErrNotEmpty, "d1 holds the pool "+p.ID().String(), "ext holds an ext")
	if writes(m) != before || m.Drive("new") != nil {
		t.Fatal("a refused format left traces")
	}
	options.Force = true
	must(t, pool.Format(m, options))
	forced, err := open(m, m.Paths()...)
	must(t, err)
	wantStates(t, forced, pool.OK, "online online online")
	if refused := forced.Refused(); len(refused) != 1 || refused[0].Path != "d2" || forced.ID() == p.ID() {
		t.Fatalf("refused %v", refused)
	}
}

func TestFormatNamesTheLimitThatIsBroken(t *testing.T) {
	for want, options := range map[string]pool.FormatOptions{
		"needs at least 3": {Drives: pooltest.Drives(2), Parity: 2},
		"from 0 to 8":      {Drives: pooltest.Drives(12), Parity: 9},
		"limit is 1024":    {Drives: pooltest.Drives(pool.MaxDrives + 1)},
		"needs 18 MiB":     {Drives: pooltest.Drives(1), Intake: pool.Intake{ImageSize: 17 * mib}},
		"does not exist":   {Drives: pooltest.Drives(1)},
		"in use":           {Drives: []pool.NewDrive{{Path: "a"}, {Path: "a"}}, Intake: pool.Intake{ImageSize: 32 * mib}},
	} {
		wantError(t, pool.Format(sim.New(1), options), nil, want)
	}
}

func TestAFormatThatWasCutShortCanBeRepeated(t *testing.T) {
	options := pool.FormatOptions{Intake: pool.Intake{ImageSize: driveSize}, Drives: pooltest.Drives(2), Parity: 1, RingSize: mib}
	for cut := 0; ; cut += 2 {
		m := sim.New(uint64(cut))
		m.CutPowerAfter(cut)
		if pool.Format(m, options) == nil {
			return
		}
		m.Crash()
		must(t, pool.Format(m, options))
	}
}

func TestDrivesAreKnownByTheirLabelsUnderAnyName(t *testing.T) {
	m, p := used(t, 3, 1)
	must(t, p.Close())
	first, third := m.Remove("d1"), m.Remove("d3")
	must(t, errors.Join(m.Attach("d3", first), m.Attach("a", third)))
	again := pooltest.Open(t, m)
	wantStates(t, again, pool.OK, "online online online")
	for i, path := range []string{"d3", "d2", "a"} {
		if d := again.Drives()[i]; d.Path() != path || d.UUID() != p.Drives()[i].UUID() {
			t.Errorf("member %d is %s", i, d)
		}
	}
}

func TestBlankDrivesAndBusyDrivesAreToldApart(t *testing.T) {
	m, _ := used(t, 2, 1)
	must(t, m.Create("blank", driveSize))
	_, err := open(m, "blank", "absent")
	wantError(t, err, pool.ErrUnformatted)
	_, err = open(m, m.Paths()...)
	wantError(t, err, device.ErrBusy, "d1")
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	m, p := used(t, 3, 1)
	must(t, p.Close())
	label := make([]byte, device.BlockSize)
	m.Drive("d2").Peek(label, driveSize-mib)
	label = label[:binary.LittleEndian.Uint32(label[12:])]
	label[16]++
	binary.LittleEndian.PutUint32(label[8:], crc32.Checksum(label[12:], crc32.MakeTable(crc32.Castagnoli)))
	m.Drive("d2").Poke(label, driveSize-mib)
	before := writes(m)
	_, err := open(m, m.Paths()...)
	wantError(t, err, pool.ErrNewerFormat, "d2", "version 3")
	if writes(m) != before {
		t.Fatal("it was written to")
	}
}

func TestEitherLabelIsEnoughAndScrubRestoresTheOther(t *testing.T) {
	m, p := used(t, 2, 1)
	damage := func() {
		m.Drive("d1").Corrupt(16, 1)
		m.Drive("d2").MakeUnreadable(driveSize-mib, 1)
	}
	damage()
	for _, want := range []int{2, 0} {
		if damaged, err := p.ScrubLabels(); damaged != want || err != nil {
			t.Fatalf("scrub found %d, %v; want %d", damaged, err, want)
		}
	}
	must(t, p.Close())
	damage()
	wantStates(t, pooltest.Open(t, m), pool.OK, "online online")
}

func TestAMemberThatWasGivenAFileSystemIsLeftAlone(t *testing.T) {
	m, p := used(t, 3, 1)
	must(t, p.Close())
	m.Drive("d2").Poke([]byte("XFSB"), 0)
	p = pooltest.Open(t, m)
	wantStates(t, p, pool.Degraded, "online missing online")
	wantError(t, p.Refused()[0].Err, nil, "XFS")
}

func TestTooManyMissingDrivesAreNamedAndSalvageOnlyReads(t *testing.T) {
	m, p := used(t, 5, 1)
	must(t, p.Close())
	_, err := open(m, "d1", "d3", "d5")
	wantError(t, err, pool.ErrTooFewDrives, "at d2", "at d4")
	before := writes(m)
	p, err = pool.Open(pool.Options{Queue: m, Paths: []string{"d1", "d3", "d5"}, Salvage: true})
	must(t, err)
	wantStates(t, p, pool.ReadOnly, "online missing online missing online")
	must(t, request(p, 1, device.Read))
	wantError(t, request(p, 2, device.Read), device.ErrGone)
	wantError(t, request(p, 1, device.Write), pool.ErrReadOnly)
	wantError(t, p.SetManifest(nil), pool.ErrReadOnly)
	if writes(m) != before {
		t.Fatal("it was written to")
	}
}

func TestHalfOfAMirrorIsReadOnlyUntilADriveIsAdded(t *testing.T) {
	m, p := used(t, 2, 1)
	must(t, p.Close())
	p, err := open(m, "d2")
	must(t, err)
	wantError(t, p.Writable(), pool.ErrReadOnly, "parity 1 needs 2")
	wantError(t, p.SetManifest(nil), pool.ErrReadOnly)
	_, err = p.Add(pool.NewDrive{Path: "new"}, pool.Intake{ImageSize: driveSize})
	must(t, errors.Join(err, p.Remove(1)))
	wantStates(t, p, pool.OK, "online online")
}

func TestWhatFaultsADrive(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*sim.Drive)
		op    device.Op
		state string
	}{
		"failed write":  {func(d *sim.Drive) { d.SetFaults(sim.Faults{FailWrite: 1}) }, device.Write, "faulted"},
		"failed flush":  {func(d *sim.Drive) { d.SetFaults(sim.Faults{FailFlush: 1}) }, device.Flush, "faulted"},
		"hang":          {(*sim.Drive).Stall, device.Read, "faulted"},
		"death":         {(*sim.Drive).Die, device.Read, "faulted"},
		"no read works": {func(d *sim.Drive) { d.SetFaults(sim.Faults{FailRead: 1}) }, device.Read, "faulted"},
		"bad sectors":   {func(d *sim.Drive) { d.MakeUnreadable(0, 3*mib) }, device.Read, "online"},
		"full host":     {func(d *sim.Drive) { d.SetHostFull(true) }, device.Write, "online"},
	} {
		t.Run(name, func(t *testing.T) {
			m, p := used(t, 3, 1)
			m.SetTimeout(time.Millisecond)
			c.spoil(m.Drive("d2"))
			wantError(t, request(p, 2, c.op), nil, "d2")
			if d := p.Drive(2); string(d.State()) != c.state || (d.Errors() == 0) != (name == "full host") || p.Writable() != nil {
				t.Fatalf("it is %s with %d errors; %v", d.State(), d.Errors(), p.Writable())
			}
		})
	}
}

func TestADriveThatFailedAFlushIsStaleAfterACrash(t *testing.T) {
	m, p := used(t, 3, 1)
	m.Drive("d2").SetFaults(sim.Faults{FailFlush: 1})
	var drives pool.Set
	drives.Add(2)
	must(t, p.Flush(drives))
	m.Crash()
	m.Drive("d2").SetFaults(sim.Faults{})
	p = pooltest.Open(t, m)
	wantStates(t, p, pool.Degraded, "online stale online")
	must(t, p.MarkVerified(2))
	must(t, p.Close())
	wantStates(t, pooltest.Open(t, m), pool.OK, "online online online")
}

func TestOldCopiesOfADriveNeverWin(t *testing.T) {
	m, p := used(t, 3, 1)
	old := m.Drive("d1").Clone()
	must(t, p.SetManifest([]byte("second")))
	must(t, errors.Join(p.Close(), m.Attach("a-copy", old)))
	p = pooltest.Open(t, m)
	wantStates(t, p, pool.OK, "online online online")
	wantError(t, p.Refused()[0].Err, nil, "older copy of d1")
	_, err := p.Rejoin("a-copy")
	wantError(t, err, nil, "copy of")
	_, err = p.Add(pool.NewDrive{Path: "a-copy"}, pool.Intake{})
	wantError(t, err, pool.ErrNotEmpty)
	must(t, p.Close())

	m.Drive("a-copy").Restore(m.Drive("d1").Clone())
	_, err = open(m, m.Paths()...)
	wantError(t, err, nil, "a-copy and d1 are the same drive")

	m.Remove("a-copy")
	m.Drive("d1").Restore(old)
	p = pooltest.Open(t, m)
	wantStates(t, p, pool.Degraded, "stale online online")
	if string(p.Manifest()) != "second" {
		t.Fatalf("the manifest is %q", p.Manifest())
	}
}

func TestRejoinEndsReadOnly(t *testing.T) {
	_, p := used(t, 4, 1)
	changed := p.Changed()
	p.Fault(1, errors.New("pulled"))
	p.Fault(2, errors.New("pulled"))
	<-changed
	wantError(t, p.Settle(), pool.ErrReadOnly, "pulled")
	_, err := p.Rejoin("d2")
	must(t, err)
	wantStates(t, p, pool.Degraded, "faulted stale online online")
	must(t, request(p, 2, device.WriteDurable))
}

func TestMembersComeAndGoOnline(t *testing.T) {
	m, p := used(t, 3, 1)
	added, err := p.Add(pool.NewDrive{Path: "big"}, pool.Intake{ImageSize: 2 * driveSize})
	must(t, err)
	must(t, p.SetDraining(1, true))
	must(t, p.Close())

	p, err = open(m, "d1", "d2", "d3")
	must(t, err)
	wantStates(t, p, pool.OK, "draining online online online")
	if d, err := p.Find(added.UUID().String()[:8]); err != nil || d.Data().End != 2*driveSize-mib {
		t.Fatalf("found %v, %v", d, err)
	}
	must(t, p.Remove(1))
	if contents, err := pool.Inspect(m, "d1"); !contents.Blank || err != nil {
		t.Fatalf("the removed drive holds %q, %v", contents.Holds, err)
	}
	m.Drive("d2").Die()
	_, err = p.ScrubLabels()
	must(t, err)
	wantError(t, p.SetDraining(3, true), pool.ErrTooFewDrives)
	again, err := p.Add(pool.NewDrive{Path: "d1"}, pool.Intake{})
	if err != nil || again.ID() != 5 {
		t.Fatalf("added %v, %v", again, err)
	}

	must(t, p.Vacate(2))
	must(t, p.Close())
	m.Remove("d3")
	wantStates(t, pooltest.Open(t, m), pool.Degraded, "vacated missing online online")
}

// Power is cut while labels are written, again and again, and each start lacks other drives.
func TestAFinishedChangeOutranksAllThatCrashesLeave(t *testing.T) {
	m, p := used(t, 5, 2)
	must(t, p.Close())
	possible := [][]byte{[]byte("first")}
	for round := range 400 {
		paths := slices.Concat(m.Paths()[round*3%5:], m.Paths()[:round*3%5])[round%3:]
		m.CutPowerAfter(round * 7 % 53)
		if p, err := open(m, paths...); err == nil {
			if !slices.ContainsFunc(possible, func(b []byte) bool { return bytes.Equal(b, p.Manifest()) }) {
				t.Fatalf("round %d: the manifest is %.20q", round, p.Manifest())
			}
			next := bytes.Repeat(fmt.Append(nil, round, " "), 2000)
			if possible = [][]byte{p.Manifest(), next}; p.SetManifest(next) == nil {
				possible = possible[1:]
			}
		} else if !m.PowerIsCut() {
			t.Fatalf("round %d: %v", round, err)
		}
		m.Crash()
	}
}

// waitsForMutex reports whether a goroutine is blocked on a mutex inside a function.
// synctest.Wait can't tell, because it doesn't count such a goroutine as blocked.
func waitsForMutex(function string) bool {
	stacks := make([]byte, mib)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if strings.Contains(stack, "[sync.Mutex.Lock") && strings.Contains(stack, function) {
			return true
		}
	}
	return false
}

func TestNoRecordMayNameANewDriveBeforeTheLabelsDo(t *testing.T) {
	m, p := used(t, 4, 1)
	m.Drive("d1").Stall()
	joined, added, settled := p.Changed(), make(chan error, 1), make(chan error, 1)
	go func() {
		_, err := p.Add(pool.NewDrive{Path: "new"}, pool.Intake{ImageSize: driveSize})
		added <- err
	}()
	<-joined
	go func() { settled <- p.Settle() }()
	for len(settled) == 0 && !waitsForMutex("(*Pool).Settle") {
		runtime.Gosched()
	}
	if len(settled) > 0 {
		t.Error("the pool settled while its labels were being written")
	}
	m.Drive("d1").Resume()
	must(t, <-added)
	must(t, <-settled)
}

func TestStartsThatFailDontRaiseOneDriveAboveTheRest(t *testing.T) {
	m, p := used(t, 4, 1)
	must(t, p.Close())
	others := []string{"d2", "d3", "d4"}
	for _, path := range others {
		m.Drive(path).Intercept(func(r device.Request) error {
			if r.Op.Writes() {
				return device.ErrGone
			}
			return nil
		})
	}
	for range 10 {
		_, err := open(m, m.Paths()...)
		wantError(t, err, pool.ErrReadOnly)
	}
	for _, path := range others {
		m.Drive(path).Intercept(nil)
	}
	p, err := open(m, others...)
	must(t, err)
	must(t, errors.Join(p.SetManifest([]byte("second")), p.Close()))
	if got := pooltest.Open(t, m).Manifest(); string(got) != "second" {
		t.Fatalf("the manifest is %q", got)
	}
}

func TestAPoolOpenedOnAnOldDriveNeverOverwritesANewerOne(t *testing.T) {
	m, p := used(t, 2, 1)
	p.Fault(1, errors.New("pulled"))
	_, err := p.Add(pool.NewDrive{Path: "new"}, pool.Intake{ImageSize: driveSize})
	must(t, errors.Join(err, p.SetManifest([]byte("second")), p.Close()))

	p, err = open(m, "d1")
	must(t, err)
	_, err = p.Rejoin("d2")
	wantError(t, err, nil, "newer than", "restart")
	must(t, p.Close())
	if got := pooltest.Open(t, m).Manifest(); string(got) != "second" {
		t.Fatalf("the manifest is %q", got)
	}
}

func TestACrashWhileAReplacementJoinsLeavesNoMoreDrivesMissing(t *testing.T) {
	for seed := range uint64(4) {
		for cut, added := 0, false; !added; cut++ {
			m := sim.New(seed)
			p := pooltest.New(t, m, 4, 1, driveSize)
			p.Fault(1, errors.New("dead"))
			must(t, p.Settle())
			m.Remove("d1")
			m.CutPowerAfter(cut)
			_, err := p.Add(pool.NewDrive{Path: "new"}, pool.Intake{ImageSize: driveSize})
			added = err == nil
			m.Crash()
			must(t, pooltest.Open(t, m).Writable())
		}
	}
}
