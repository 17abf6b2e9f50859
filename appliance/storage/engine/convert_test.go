package engine_test

import (
	"errors"
	"os"
	"testing"

	"github.com/basaltstore/basalt/appliance/storage/chunks"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/pool"
)

// single returns a machine's pool, and a grid without nodes that keeps track of the chunks.
func single(t *testing.T, options enginetest.Options) (*enginetest.Pool, *grid, *engine.Engine) {
	p := enginetest.Format(t, options)
	return p, &grid{t: t, sizes: map[chunks.ID]int{}}, p.Open(t)
}

func (g *grid) convert(p *enginetest.Pool) *engine.Engine {
	g.t.Helper()
	var err error
	g.Grid, err = p.Convert(g.t)
	must(g.t, err)
	return g.takeOver()
}

func TestAConvertedPoolTakesWritesAsBeforeAndCountsItsDrives(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 4)
	must(t, e.Close())
	e = g.convert(p)
	id, err := g.write(e, large, chunks.Placement{})
	must(t, err)
	g.wantShape(e, id, "4+2")
	if s := e.Status(); s.Health != pool.Degraded || s.Margin != (pool.Margin{Drives: 2}) {
		t.Fatalf("it is %s, and can lose %+v", s.Health, s.Margin)
	}
	for id := range pool.DriveID(3) {
		must(t, g.readAll(e))
		e.Pool.Fault(id+1, os.ErrInvalid)
	}
	if err := e.Pool.Writable(); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatalf("without three drives of its only node: %v", err)
	}
}

func TestAConvertedPoolRebalancesOntoANewDrive(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	must(t, e.Close())
	e = g.convert(p)
	for range 12 {
		g.put(e, chunks.Placement{Data: 2, Parity: 2}) // which no respread widens
	}
	d, err := e.Repair.Add(pool.NewDrive{Path: "n1:d7"}, pool.Intake{ImageSize: 1 << 30})
	must(t, errors.Join(err, e.Repair.WaitIdle(t.Context()), g.readAll(e)))
	if added := e.Status().Drives[6]; added.Drive != d || added.Used == 0 {
		t.Fatalf("%s holds %d bytes", added.Drive, added.Used)
	}
}

func TestAConversionCanBeRepeatedAfterAPowerCutAtAnyStep(t *testing.T) {
	p, g, e := single(t, enginetest.Options{})
	g.fill(e, 4)
	p.Crash(e)
	for step := 0; ; step += 3 {
		p.Machine.CutPowerAfter(step)
		_, err := p.Convert(t)
		cut := p.Machine.PowerIsCut()
		if p.Machine.Crash(); !cut {
			must(t, err)
			break
		}
	}
	if _, err := engine.Open(t.Context(), p.Config); !errors.Is(err, pool.ErrConverting) {
		t.Fatalf("a single machine opens the marked pool: %v", err)
	}
	e = g.convert(p)
	must(t, errors.Join(g.readAll(e), e.Repair.WaitIdle(t.Context()), e.Check(t.Context()), e.Close()))
	g.Nodes[0].Disconnect()
	if _, err := p.Convert(t); !errors.Is(err, pool.ErrInGrid) {
		t.Fatalf("a pool that has had a head is converted again: %v", err)
	}
}

func TestAPoolThatLacksADriveIsNotConverted(t *testing.T) {
	p, _, e := single(t, enginetest.Options{})
	must(t, e.Close())
	p.Machine.Remove("d1")
	if _, err := p.Convert(t); !errors.Is(err, pool.ErrTooFewDrives) {
		t.Fatal(err)
	}
	must(t, p.Open(t).Pool.Writable())
}
