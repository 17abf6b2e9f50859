package setup

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/grid/etcd"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A backup of etcd from before a rotation may well have the newest root, but no node can be the head with it.
func TestAGridIsNotAliveIfEtcdNamesARetiredMasterKey(t *testing.T) {
	ctx, dir, id := t.Context(), t.TempDir(), must(trust.NewGrid("pool", "n1"))
	m := Machine{
		Name: id.Name, Folder: trust.Folder(dir), KeyFile: filepath.Join(dir, "master.key"),
		Address: fmt.Sprintf("127.%d.%d.1:9400", 1+rand.IntN(250), rand.IntN(250)), // so that the ports after it are free too
	}
	first := must(keyring.Create(m.KeyFile))[0].String()
	if err := errors.Join(m.record(ctx, id, registry.Root{Epoch: 1, Data: []byte("root")}, nil), m.Folder.SaveIdentity(id)); err != nil {
		t.Fatal(err)
	}
	cluster := must(etcd.Open(etcd.Config{Identity: id, Folder: m.Folder, Address: m.Address}))
	term := must(registry.New(cluster.Store(), id.Grid, registry.Options{}).Pool(id.Pool).Campaign(ctx, id.Name, 0))
	err := term.ChangeMasterKeys(ctx, func(registry.MasterKeys) (registry.MasterKeys, error) {
		return registry.MasterKeys{Current: first}, nil
	})
	if err := errors.Join(err, term.Resign(ctx), cluster.Close()); err != nil {
		t.Fatal(err)
	}
	if _, err := m.checkGone(ctx, id, trust.ExternalEtcd{}, 1); !errors.Is(err, ErrAlive) {
		t.Errorf("with the key that etcd names, got %v", err)
	}
	must(keyring.Rotate(m.KeyFile))
	must(keyring.Retire(m.KeyFile))
	if _, err := m.checkGone(ctx, id, trust.ExternalEtcd{}, 1); err != nil {
		t.Errorf("without that key, got %v", err)
	}
}
