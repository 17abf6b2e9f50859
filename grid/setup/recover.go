package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/storage/engine"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/etcd"
	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	// answerPatience is how long etcd may be silent before it counts as gone.
	answerPatience = 8 * time.Second
	// knockPatience is how long a machine without an identity listens for a head. One calls several times a lease.
	knockPatience = 4 * time.Second
)

// ErrAlive means that a grid needs no recovery.
var ErrAlive = errors.New("the grid is alive")

// Recovering describes the recovery of a grid.
type Recovering struct {
	// Etcd is the user's own cluster. If it is zero, the one in the node's identity counts.
	Etcd trust.ExternalEtcd
	// Config is the grid's configuration in case the pool keeps none that can be read.
	Config []byte
	// KeyLost gives up the master key. The key file is created if it is missing.
	KeyLost bool
	// AcceptLoss gives up whatever the nodes that don't join may have written by themselves.
	AcceptLoss bool
}

// Recovered describes a recovery that has begun.
type Recovered struct {
	Grid string
	// Others are the nodes that this one's drives know of.
	Others []string
}

func (m Machine) readLabels(id string) (pool.Labels, error) {
	var paths []string
	for _, drive := range m.Drives {
		paths = append(paths, drive.Path)
	}
	labels, err := engine.ReadLabels(m.Access, paths, id)
	if err == nil {
		err = labels.BelongTo(m.Name)
	}
	return labels, err
}

// Recover makes this machine the first node of a grid whose etcd is gone, with a new authority. It writes to no
// drive. The other nodes then join it, and the grid serves once enough of them have.
func Recover(ctx context.Context, m Machine, r Recovering) (done Recovered, _ error) {
	labels, err := m.readLabels("")
	if errors.Is(err, pool.ErrUnformatted) {
		return done, errors.New("none of this machine's drives is a member of a grid's pool")
	} else if err != nil {
		return done, err
	}
	description, err := labels.Describe()
	if err != nil {
		return done, err
	}
	id, err := trust.RenewGrid(description.Grid, description.Pool.String(), m.Name)
	if err != nil {
		return done, err
	}
	if id.Etcd, err = m.checkGone(ctx, id, r.Etcd, labels.Epoch()); err != nil {
		return done, err
	}
	if _, err = keyring.Load(m.KeyFile); r.KeyLost && errors.Is(err, fs.ErrNotExist) {
		if err = os.MkdirAll(string(m.Folder), 0o700); err == nil {
			_, err = keyring.Create(m.KeyFile)
		}
	}
	if err != nil {
		return done, fmt.Errorf("%w\nCopy the file from another node or from your backup. If it is lost for good, see `basalt grid recover --help`", err)
	}
	term, err := TermFile(m.Folder).Load()
	if err != nil || term == 0 {
		// Every term that has served has raised the epoch, which makes that the best guess.
		if term = labels.Epoch(); err != nil {
			err = TermFile(m.Folder).Save(term)
		}
	}
	if err == nil {
		err = m.recordRecovery(ctx, id, term, r)
	}
	if err != nil {
		return done, err
	}
	done.Grid = id.Grid
	for _, member := range description.Members {
		if member.Node != m.Name && !slices.Contains(done.Others, member.Node) {
			done.Others = append(done.Others, member.Node)
		}
	}
	return done, m.Folder.SaveIdentity(id)
}

// checkGone fails with ErrAlive if the grid shows signs of life, and otherwise returns the etcd that it is to use.
func (m Machine) checkGone(ctx context.Context, renewed *trust.Identity, configured trust.ExternalEtcd, epoch uint64) (trust.ExternalEtcd, error) {
	asking, lost := m.Folder.Identity()
	if lost != nil {
		asking = new(*renewed)
	} else if asking.Pool != renewed.Pool {
		return configured, fmt.Errorf("this machine is a node of the grid %s, and its drives are those of the grid %s", asking.Grid, renewed.Grid)
	}
	if len(configured.Endpoints) > 0 {
		asking.Etcd = configured
	}
	const advice = "so nothing was changed. If this node is not part of it, use `basalt node join`"
	if lost != nil && len(asking.Etcd.Endpoints) == 0 {
		switch called, err := link.AwaitCall(ctx, m.Address, renewed.Grid, node.GateService, knockPatience); {
		case err != nil:
			return configured, fmt.Errorf("grid.listen: %w", err)
		case called:
			return configured, fmt.Errorf("%w: another node has just asked for this one's drives, %s", ErrAlive, advice)
		}
		return configured, nil
	}
	found, err := m.askEtcd(ctx, asking, epoch)
	// Records are of no use if no node has its identity, or the master key that they name. Only a head shows that another has.
	usable := lost == nil && m.hasMasterKey(found.masterKey) || found.Head != ""
	switch {
	case errors.Is(err, kv.ErrUnavailable) && len(asking.Etcd.Endpoints) == 0:
	case err != nil:
		return configured, fmt.Errorf("ask etcd: %w", err)
	case found.current && usable:
		return configured, fmt.Errorf("%w: etcd answers and has its records, %s", ErrAlive, advice)
	}
	return asking.Etcd, nil
}

// hasMasterKey reports whether the machine's file has a key. No fingerprint, as before the first rotation, asks for none.
func (m Machine) hasMasterKey(fingerprint string) bool {
	keys, err := keyring.Load(m.KeyFile)
	return fingerprint == "" || err != nil || slices.Contains(keys.Fingerprints(), fingerprint) // An unread file proves nothing.
}

// etcdRecords is what etcd says of a grid.
type etcdRecords struct {
	registry.State
	current   bool   // the root is no older than this node's drives
	masterKey string // the fingerprint of the one that a head must have
}

// askEtcd reads the grid's records, given the epoch of this node's drives. It
// runs the node's own member meanwhile, which may be the one that a quorum needs.
func (m Machine) askEtcd(ctx context.Context, id *trust.Identity, epoch uint64) (found etcdRecords, err error) {
	cluster, err := etcd.Open(etcd.Config{Identity: id, Folder: m.Folder, Address: m.Address})
	if err != nil {
		if len(id.Etcd.Endpoints) == 0 {
			err = fmt.Errorf("%w: %w", kv.ErrUnavailable, err) // its files are damaged
		}
		return found, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	asking, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	records := registry.New(cluster.Store(), id.Grid, registry.Options{})
	recovery, err := records.Recovery(asking)
	if err != nil || recovery.Pending {
		return found, cmp.Or(ctx.Err(), err)
	}
	// Now that it has answered, it is given more time.
	asking, cancel = context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	root, err := records.Pool(id.Pool).Root(asking)
	if err == nil {
		found.State, err = records.Pool(id.Pool).State(asking)
	}
	var keys registry.MasterKeys
	if err == nil {
		keys, err = records.Pool(id.Pool).MasterKeys(asking)
	}
	if err != nil && !errors.Is(err, kv.ErrUnavailable) {
		return found, ctx.Err() // A damaged record is a reason to recover.
	}
	found.current, found.masterKey = root.Epoch > 0 && root.Epoch >= epoch, keys.Current
	return found, cmp.Or(ctx.Err(), err)
}

func (m Machine) forgetEtcd() error { return os.RemoveAll(filepath.Join(string(m.Folder), "etcd")) }

// recordRecovery stores the beginning of a recovery in etcd.
func (m Machine) recordRecovery(ctx context.Context, id *trust.Identity, term uint64, r Recovering) error {
	if err := m.forgetEtcd(); err != nil {
		return err
	}
	return m.foundEtcd(ctx, id, func(ctx context.Context, records *registry.Registry, self registry.Node) error {
		if err := records.Pool(id.Pool).BeginRecovery(ctx, term, registry.Recovery{KeyLost: r.KeyLost, AcceptLoss: r.AcceptLoss}); err != nil {
			return err
		}
		if _, err := records.SetConfig(ctx, id.Secret, r.Config); err != nil {
			return err
		}
		return records.AddNode(ctx, self)
	})
}

// checkFreeToJoin returns the machine's identity, if it has one. It fails if etcd confirms that as the one of a
// member, since only a node that has been removed, or whose grid is gone, may join again.
func (m Machine) checkFreeToJoin(ctx context.Context) (*trust.Identity, error) {
	id, err := m.Folder.Identity()
	if errors.Is(err, trust.ErrNoIdentity) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var epoch uint64
	if labels, err := m.readLabels(id.Pool); err == nil {
		epoch = labels.Epoch()
	}
	found, _ := m.askEtcd(ctx, id, epoch) // Without an answer, nothing confirms it.
	if member, _ := found.Node(id.Name); found.current && member.Key == id.KeyFingerprint() {
		return nil, CheckNoNode(m.Folder)
	}
	return id, ctx.Err()
}
