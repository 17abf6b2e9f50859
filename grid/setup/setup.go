// Package setup makes a machine a node while its daemon is stopped: the first of a new grid, or a further one.
//
// A node's identity is stored last. Until then the machine is no node, and the same command can be run again.
package setup

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/etcd"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// etcdPatience is how long etcd may take to store a new grid.
const etcdPatience = 30 * time.Second

// Machine describes the machine that is to become a node.
type Machine struct {
	Name, Address, Site, Version string
	Folder                       trust.Folder
	// KeyFile is where the master keys belong.
	KeyFile string

	Access engine.Drives
	Drives []pool.NewDrive
	Intake pool.Intake
	Log    *slog.Logger
}

// TermFile returns where a node's gate keeps its highest term.
func TermFile(folder trust.Folder) gate.TermFile {
	return gate.TermFile(filepath.Join(string(folder), "term"))
}

func (m Machine) location() pool.Location { return pool.Location{Node: m.Name, Site: m.Site} }

// CheckNoNode fails for a machine that is a node already.
func CheckNoNode(folder trust.Folder) error {
	id, err := folder.Identity()
	if err == nil {
		return fmt.Errorf("this machine is already the node %s of a grid; start it with `basalt serve`", id.Name)
	} else if !errors.Is(err, trust.ErrNoIdentity) {
		return err
	}
	return nil
}

// Founding describes a new grid.
type Founding struct {
	Parity int
	Etcd   trust.ExternalEtcd
	// Config is the configuration that all nodes share.
	Config []byte
}

// Found formats the machine's drives, and makes a grid with it as the only node. The master key must exist.
func Found(ctx context.Context, m Machine, f Founding) (*trust.Identity, error) {
	if err := m.checkFounding(f); err != nil {
		return nil, err
	}
	id, err := trust.NewGrid("", m.Name)
	if err != nil {
		return nil, err
	}
	return m.found(ctx, id, f, func(grid pool.UUID) ([]byte, uint64, error) {
		return engine.FormatGrid(m.Access, grid, m.location(), pool.FormatOptions{Intake: m.Intake, Drives: m.Drives, Parity: f.Parity})
	})
}

// record stores a new grid in etcd, which it runs for that time if it is embedded.
func (m Machine) record(ctx context.Context, id *trust.Identity, root registry.Root, config []byte) (err error) {
	// Whatever an earlier attempt has left belongs to a grid that never served.
	if err := errors.Join(os.RemoveAll(filepath.Join(string(m.Folder), "etcd")), os.RemoveAll(string(TermFile(m.Folder)))); err != nil {
		return err
	}
	settings := etcd.Config{Identity: id, Folder: m.Folder, Address: m.Address, Log: m.Log}
	if err := errors.Join(m.Folder.SavePeers([]trust.Peer{{Name: m.Name, Address: m.Address}}), etcd.Found(settings)); err != nil {
		return err
	}
	cluster, err := etcd.Open(settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	records := registry.New(cluster.Store(), id.Grid, registry.Options{})
	// An attempt that kept the same grid's id may have left records in the user's own etcd.
	if err = records.EraseUnserved(ctx, id.Pool); err == nil {
		err = records.AddNode(ctx, registry.Node{Name: m.Name, Address: m.Address, Site: m.Site, Version: m.Version, Key: id.KeyFingerprint()})
	}
	if err == nil {
		_, err = records.SetConfig(ctx, id.Secret, config)
	}
	if err == nil {
		err = records.Pool(id.Pool).CreateRoot(ctx, root)
	}
	if err != nil {
		return fmt.Errorf("store the grid in etcd: %w", cmp.Or(cluster.Report(context.WithoutCancel(ctx)).Problem, err))
	}
	return nil
}

// Joined is the outcome of Join.
type Joined struct {
	Grid string
	// Rejoined says that the grid had a node of this name, whose place this one has taken.
	Rejoined bool
	// Formatted lists the drives that were erased. The others were the pool's already.
	Formatted []string
}

// Join admits the machine to the grid that made the token. It spends the token only if the drives are fit.
func Join(ctx context.Context, m Machine, word string) (joined Joined, err error) {
	if err := CheckNoNode(m.Folder); err != nil {
		return joined, err
	}
	joiner := join.Joiner{Name: m.Name, Address: m.Address, Site: m.Site, Version: m.Version}
	if joiner.Token, err = join.ParseToken(word); err != nil {
		return joined, err
	}
	if joiner.Key, err = m.Folder.JoinKey(); err != nil {
		return joined, err
	}
	offer, err := joiner.Look(ctx)
	if err != nil {
		return joined, err
	}
	var invitation node.Invitation
	if err := json.Unmarshal(offer.Description, &invitation); err != nil {
		return joined, fmt.Errorf("the grid's description of its pool: %w", err)
	}
	brand := pool.BrandOptions{Intake: m.Intake, Location: m.location(), Drives: m.Drives, DryRun: true}
	if _, err := engine.Brand(m.Access, invitation.Pool, brand); err != nil {
		return joined, err
	}
	admission, err := joiner.Join(ctx)
	if err != nil {
		return joined, err
	}
	if err := m.keepMasterKey(admission.MasterKey); err != nil {
		return joined, err
	}
	brand.DryRun = false
	joined = Joined{Grid: offer.Grid, Rejoined: offer.Rejoin}
	if joined.Formatted, err = engine.Brand(m.Access, invitation.Pool, brand); err != nil {
		return joined, err
	}
	if err := errors.Join(TermFile(m.Folder).Save(invitation.Term), m.Folder.SavePeers(admission.Peers)); err != nil {
		return joined, err
	}
	return joined, m.Folder.SaveIdentity(admission.Identity)
}

// keepMasterKey never replaces another key, which may be the only one to some other pool.
func (m Machine) keepMasterKey(key []byte) error {
	switch present, err := os.ReadFile(m.KeyFile); {
	case errors.Is(err, fs.ErrNotExist):
		return trust.WriteFile(m.KeyFile, key)
	case err != nil:
		return err
	case !bytes.Equal(present, key):
		return fmt.Errorf("%s holds another master key than the grid's; move it away, and run the same command again", m.KeyFile)
	}
	return nil
}
