package pool_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/disk/pool/pooltest"
)

func smallPool(drives, parity int) pool.FormatOptions {
	return pool.FormatOptions{Intake: pool.Intake{ImageSize: driveSize}, Drives: pooltest.Drives(drives), Parity: parity, RingSize: mib}
}

func firstNode(t *testing.T) (*sim.Machine, pool.Description) {
	t.Helper()
	m := sim.New(1)
	root, _, err := pool.FormatGrid(m, pool.UUID{1}, pool.Location{Node: "n1"}, smallPool(2, 2))
	must(t, err)
	description, err := pool.Describe(root)
	must(t, err)
	return m, description
}

func TestAGridNeedsParity(t *testing.T) {
	_, _, err := pool.FormatGrid(sim.New(1), pool.UUID{1}, pool.Location{Node: "n1"}, smallPool(2, 0))
	wantError(t, err, nil, "parity of at least 1")
}

func TestBrandWritesNothingInADryRunOrIfADriveIsUnfit(t *testing.T) {
	_, description := firstNode(t)
	m := sim.New(2)
	must(t, m.Create("d2", driveSize))
	m.Drive("d2").Poke([]byte{0x53, 0xef}, 1024+56)
	options := pool.BrandOptions{Intake: pool.Intake{ImageSize: driveSize}, Location: pool.Location{Node: "n2"}, Drives: pooltest.Drives(2)}
	_, err := pool.Brand(m, description, options)
	wantError(t, err, pool.ErrNotEmpty, "d2 holds an ext")
	options.Force, options.DryRun = true, true
	branded, err := pool.Brand(m, description, options)
	must(t, err)
	if !slices.Equal(branded, []string{"d1", "d2"}) || writes(m) > 0 || m.Drive("d1") != nil {
		t.Fatalf("%v, after %d writes", branded, writes(m))
	}

	options.DryRun = false
	_, err = pool.Brand(m, description, options)
	must(t, err)
	before := writes(m)
	if again, err := pool.Brand(m, description, options); err != nil || len(again) > 0 || writes(m) != before {
		t.Fatalf("a second call branded %v: %v", again, err)
	}
	wantError(t, pool.Format(m, smallPool(2, 1)), pool.ErrNotEmpty, "d1 holds the pool")
}

func TestBrandLeavesMembersAloneEvenWithForce(t *testing.T) {
	m, description := firstNode(t)
	options := pool.BrandOptions{Intake: pool.Intake{ImageSize: driveSize, Force: true}, Location: pool.Location{Node: "n2"}, Drives: pooltest.Drives(3)}
	_, err := pool.Brand(m, description, options)
	wantError(t, err, pool.ErrNotEmpty, "belongs in the node n1")
	options.Node = "n1"
	before := writes(m)
	branded, err := pool.Brand(m, description, options)
	if err != nil || !slices.Equal(branded, []string{"d3"}) || writes(m)-m.Drive("d3").Stats().Writes != before {
		t.Fatalf("it branded %v: %v", branded, err)
	}
}

// labelVersions lists the formats that the drives' labels claim.
func labelVersions(m *sim.Machine) (versions []int) {
	label := make([]byte, device.BlockSize)
	for _, path := range m.Paths() {
		for _, offset := range []int64{0, driveSize - mib} {
			m.Drive(path).Peek(label, offset)
			versions = append(versions, int(binary.LittleEndian.Uint32(label[16:])))
		}
	}
	slices.Sort(versions)
	return slices.Compact(versions)
}

func TestAPoolKeepsItsFormatUntilAnUpgradeThatSurvivesEveryPowerCut(t *testing.T) {
	for cut, done := 0, false; !done; cut++ {
		m, options := sim.New(uint64(cut)), smallPool(3, 1)
		options.Version = 1
		must(t, pool.Format(m, options))
		p, err := open(m, m.Paths()...)
		must(t, err)
		must(t, p.SetManifest([]byte("first")))
		if got := labelVersions(m); !slices.Equal(got, []int{1}) {
			t.Fatal(got)
		}
		m.CutPowerAfter(cut)
		done = p.Upgrade() == nil && !m.PowerIsCut()
		_ = p.Close() // the power may be off
		m.Crash()

		p, err = open(m, m.Paths()...)
		must(t, err)
		if got := labelVersions(m); !slices.Equal(got, []int{p.Version()}) || done && p.Version() != 2 || string(p.Manifest()) != "first" {
			t.Fatalf("after cut %d the pool is at %d, and its labels at %v", cut, p.Version(), got)
		}
		must(t, p.Close())
	}
}
