package simulation

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/device/sim"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/gate"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/node"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
)

// found makes the grid as an admin does: the first node runs, and the others join it.
func (w *world) found() {
	for i := range w.shape.nodes {
		name := string(rune('a' + i))
		m := &machine{world: w, name: name, drives: sim.New(w.random.Uint64()), stateDir: filepath.Join(w.dir, name), terms: new(gate.MemoryTerms)}
		for m.site = w.siteOf(i); m.site != witnessSite && m.paths < w.shape.drivesPerNode; {
			m.addDrive()
		}
		w.machines = append(w.machines, m)
	}
	_, err := keyring.Create(w.machines[0].keyFile())
	w.check("make the master key", err)
	w.check("found the grid", w.machines[0].found())
	w.machines[0].start()
	if !w.converted {
		for _, m := range w.machines[1:] {
			m.join(w.machines[0])
			m.start()
		}
		w.awaitWhole()
	}
	w.onHead("the bucket is made", func(_ context.Context, h *head) error {
		if _, err := h.Objects.CreateBucket(call(""), record.Bucket{}); !errors.Is(err, fault.BucketOwned) {
			return err
		}
		return nil
	})
}

func (m *machine) address() string { return m.name + ":7000" }

// addDrive puts a blank drive into the machine, and returns its path.
func (m *machine) addDrive() string {
	w := m.world
	m.paths++
	path, random := fmt.Sprintf("/d%d", m.paths), rand.New(rand.NewPCG(w.random.Uint64(), 0))
	if w.check("make a drive", m.drives.Create(path, driveBytes)); w.latency > 0 {
		m.drives.Drive(path).SetDelay(func(op device.Op) time.Duration {
			if !op.Writes() {
				return 0
			}
			return time.Duration(random.Int64N(int64(w.latency)))
		})
	}
	return path
}

func (m *machine) allDrives() (drives []pool.NewDrive) {
	for _, path := range m.drives.Paths() {
		drives = append(drives, pool.NewDrive{Path: path})
	}
	return drives
}

// found formats this machine's drives, and records it in etcd as the only node.
func (m *machine) found() (err error) {
	if m.identity, err = trust.NewGrid("", m.name); err != nil {
		return err
	}
	id, ctx := m.identity, m.world.ctx
	var grid pool.UUID
	if _, err := hex.Decode(grid[:], []byte(id.Grid)); err != nil {
		return err
	}
	var root registry.Root
	options := pool.FormatOptions{Drives: m.allDrives(), Parity: parity, RingSize: ringBytes}
	if m.world.converted {
		root.Data, root.Epoch, err = m.convert(grid, options)
	} else {
		root.Data, root.Epoch, err = pool.FormatGrid(m.drives, grid, pool.Location{Node: m.name, Site: m.site}, options)
	}
	if err != nil {
		return err
	}
	description, err := pool.Describe(root.Data)
	if err != nil {
		return err
	}
	id.Pool = description.Pool.String()
	records := registry.New(m.world.etcd.View(), id.Grid, registry.Options{})
	_, err = records.SetConfig(ctx, id.Secret, []byte("# The simulation keeps its settings to itself.\n"))
	return errors.Join(err,
		records.AddNode(ctx, registry.Node{Name: m.name, Address: m.address(), Site: m.site, Key: id.KeyFingerprint()}),
		records.Pool(id.Pool).CreateRoot(ctx, root))
}

// join makes a stopped machine a node, with a token from one that runs.
func (m *machine) join(sponsor *machine) {
	w := m.world
	m.powerOn()
	key, err := trust.NewKey()
	w.check("make a key", err)
	w.await(m.name+" joins", func(ctx context.Context) error {
		word, err := sponsor.process.node.NewToken(ctx, time.Hour)
		if err != nil {
			return err
		}
		joiner := join.Joiner{Key: key, Name: m.name, Address: m.address(), Site: m.site, Link: link.Options{
			Dial: func(ctx context.Context, address string) (net.Conn, error) {
				return w.network.Dial(ctx, m.name, address)
			},
		}}
		if joiner.Token, err = join.ParseToken(word); err != nil {
			return err
		}
		return m.joinWith(ctx, joiner)
	})
}

func (m *machine) joinWith(ctx context.Context, joiner join.Joiner) error {
	offer, err := joiner.Look(ctx)
	if err != nil {
		return err
	}
	var invitation node.Invitation
	if err := json.Unmarshal(offer.Description, &invitation); err != nil {
		return err
	}
	admission, err := joiner.Join(ctx)
	if err != nil {
		return err
	}
	m.identity, m.peers = admission.Identity, admission.Peers
	if !invitation.Recovering {
		_, err = pool.Brand(m.drives, invitation.Pool, pool.BrandOptions{Location: pool.Location{Node: m.name, Site: m.site}, Drives: m.allDrives()})
	}
	seen, _ := m.terms.Load()
	return errors.Join(err, m.keepKeys(admission.MasterKey), m.terms.Save(max(seen, invitation.Term)))
}

// keepKeys adds the grid's master keys to those that the machine has.
func (m *machine) keepKeys(text []byte) error {
	given, err := keyring.Parse(text)
	if err == nil {
		_, err = keyring.Edit(m.keyFile(), func(present keyring.Keys) keyring.Keys { return given.With(present...) })
	}
	if errors.Is(err, fs.ErrNotExist) {
		return os.WriteFile(m.keyFile(), text, 0o600)
	}
	return err
}
