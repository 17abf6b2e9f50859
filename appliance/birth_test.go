package appliance_test

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/coretest"
	"github.com/basaltstore/basalt/appliance/internal/assembly"
	"github.com/basaltstore/basalt/appliance/jobs/scanner"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
	"github.com/basaltstore/basalt/appliance/storage/engine/enginetest"
	"github.com/basaltstore/basalt/disk/pool"
)

func TestTheCoreOfANewGridTakesWritesOnceASecondNodeHasJoined(t *testing.T) {
	g := enginetest.FormatGrid(t, enginetest.GridOptions{Drives: []int{2, 2}})
	var parts *assembly.Parts
	config := appliance.Config{
		Storage: g.Elect(t), KeyFile: filepath.Join(t.TempDir(), "master.key"),
		Stepped: func(p *assembly.Parts, _ *scanner.Scanner) { parts = p },
	}
	if _, err := keyring.Create(config.KeyFile); err != nil {
		t.Fatal(err)
	}
	core, err := appliance.Open(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	defer core.Close()
	create := func() error {
		_, err := core.Objects.CreateBucket(objects.Call{Actor: coretest.Root{}, Bucket: "first"}, record.Bucket{})
		return err
	}
	if err := create(); !errors.Is(err, fault.ReadOnly) || !errors.Is(err, pool.ErrAwaitingNodes) {
		t.Fatal(err)
	}
	if _, err := parts.Welcome(g.Nodes[1].Paths...); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(parts.Journal.Evacuate(t.Context()), create()); err != nil {
		t.Fatal(err)
	}
}
