// Package setup makes a machine a node while its daemon is stopped: the first of a new grid, or a further one.
//
// A node's identity is stored last. Until then the machine is no node, and the same command can be run again.
package setup

import (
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

	"github.com/basaltstore/basalt/appliance/keys/keyring"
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

// record stores a new grid in etcd.
func (m Machine) record(ctx context.Context, id *trust.Identity, root registry.Root, config []byte) error {
	// Whatever an earlier attempt has left belongs to a grid that never served.
	if err := errors.Join(m.forgetEtcd(), os.RemoveAll(string(TermFile(m.Folder)))); err != nil {
		return err
	}
	return m.foundEtcd(ctx, id, func(ctx context.Context, records *registry.Registry, self registry.Node) error {
		// An attempt that kept the same grid's id may have left records in the user's own etcd.
		if err := records.EraseUnserved(ctx, id.Pool); err != nil {
			return err
		}
		if err := records.AddNode(ctx, self); err != nil {
			return err
		}
		if _, err := records.SetConfig(ctx, id.Secret, config); err != nil {
			return err
		}
		return records.Pool(id.Pool).CreateRoot(ctx, root)
	})
}

// foundEtcd makes the machine its own only peer and lets write fill etcd, which it runs for that time if it is embedded.
func (m Machine) foundEtcd(ctx context.Context, id *trust.Identity, write func(ctx context.Context, records *registry.Registry, self registry.Node) error) (err error) {
	self := registry.Node{Name: m.Name, Address: m.Address, Site: m.Site, Version: m.Version, Key: id.KeyFingerprint()}
	settings := etcd.Config{Identity: id, Folder: m.Folder, Address: m.Address, Log: m.Log}
	if err := errors.Join(m.Folder.SavePeers([]trust.Peer{self.Peer()}), etcd.Found(settings)); err != nil {
		return err
	}
	cluster, err := etcd.Open(settings)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	if err := write(ctx, registry.New(cluster.Store(), id.Grid, registry.Options{}), self); err != nil {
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
// A machine that was a node of that grid gets a new identity, which cuts it off from all that knew the old one.
func Join(ctx context.Context, m Machine, word string) (joined Joined, err error) {
	former, err := m.checkFreeToJoin(ctx)
	if err != nil {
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
	if former != nil && former.Grid != offer.Grid {
		return joined, CheckNoNode(m.Folder)
	}
	var invitation node.Invitation
	if err := json.Unmarshal(offer.Description, &invitation); err != nil {
		return joined, fmt.Errorf("the grid's description of its pool: %w", err)
	}
	_, unread := m.readLabels(offer.Pool)
	if invitation.Recovering && unread != nil && len(m.Drives) > 0 {
		return joined, fmt.Errorf("the grid is being recovered, and until then takes only nodes that have its drives: %w", unread)
	}
	if _, err := m.brand(invitation, true); err != nil {
		return joined, err
	}
	admission, err := joiner.Join(ctx)
	if err != nil {
		return joined, err
	}
	if err := m.keepMasterKey(admission.MasterKey, unread == nil || former != nil); err != nil {
		return joined, err
	}
	joined = Joined{Grid: offer.Grid, Rejoined: offer.Rejoin || unread == nil}
	if joined.Formatted, err = m.brand(invitation, false); err != nil {
		return joined, err
	}
	seen, _ := TermFile(m.Folder).Load() // A damaged file is replaced.
	if former == nil {
		seen = 0 // It may be that of another grid.
	}
	if err := cmp.Or(TermFile(m.Folder).Save(max(seen, invitation.Term)), m.forgetEtcd(), m.Folder.SavePeers(admission.Peers)); err != nil {
		return joined, err
	}
	return joined, m.Folder.SaveIdentity(admission.Identity)
}

// brand prepares the drives that are not yet the pool's. Without a root, nothing tells which those are.
func (m Machine) brand(invitation node.Invitation, dryRun bool) ([]string, error) {
	if invitation.Recovering {
		return nil, nil
	}
	return engine.Brand(m.Access, invitation.Pool, pool.BrandOptions{Intake: m.Intake, Location: m.location(), Drives: m.Drives, DryRun: dryRun})
}

// keepMasterKey never drops a key, which may be the only one to this pool or to another. A machine that has been
// in the grid may have missed a rotation, or know of one that its sponsor has missed.
func (m Machine) keepMasterKey(text []byte, returning bool) error {
	given, err := keyring.Parse(text)
	if err != nil {
		return fmt.Errorf("the grid's master key: %w", err)
	}
	switch present, err := keyring.Load(m.KeyFile); {
	case errors.Is(err, fs.ErrNotExist):
		return trust.WriteFile(m.KeyFile, text)
	case err != nil || !returning && len(given.With(present...)) > len(given):
		return errors.Join(fmt.Errorf("%s holds another master key than the grid's; move it away, and run the same command again", m.KeyFile), err)
	}
	_, err = keyring.Edit(m.KeyFile, func(present keyring.Keys) keyring.Keys { return given.With(present...) })
	return err
}
