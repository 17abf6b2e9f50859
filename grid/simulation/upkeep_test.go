package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/basaltstore/basalt/appliance"
	"github.com/basaltstore/basalt/appliance/keys/keyring"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/registry"
	"github.com/basaltstore/basalt/grid/trust"
	"github.com/basaltstore/basalt/test/seeds"
)

// upkeep runs a scenario on three nodes. BASALT_SEED varies it.
func upkeep(t *testing.T, scenario func(*world)) {
	t.Parallel()
	seed := seeds.Number(t, "BASALT_SEED", 0)
	w := newWorld(t.Context(), seed, t.TempDir(), new(Events))
	w.shape = shape{nodes: 3, drivesPerNode: 2}
	err := w.run(seed, func(w *world) {
		scenario(w)
		w.awaitProgress()
		w.finish("the clients have stopped", w.stopClients)
		w.readAll()
		w.checkPool()
		w.checkHistory()
	})
	if err != nil {
		t.Error(err)
	}
}

func (w *world) headMachine() (m *machine) {
	m = w.machines[0]
	w.onHead("there is a head", func(_ context.Context, h *head) error {
		m = h.process.machine
		return nil
	})
	return m
}

func (w *world) except(but ...*machine) []*machine {
	return slices.DeleteFunc(slices.Clone(w.machines), func(m *machine) bool { return slices.Contains(but, m) })
}

// applyConfig does what `config apply` does.
func (w *world) applyConfig(text string) {
	w.onHead("the configuration is stored", func(ctx context.Context, h *head) error {
		revision, err := h.takeover.StoreConfig(ctx, []byte(text))
		if err != nil {
			return err
		}
		return h.KeepGridConfig(appliance.GridConfig{Revision: revision, Data: []byte(text)})
	})
}

func (w *world) expectConfig(text string) {
	w.onHead("a head serves", func(_ context.Context, h *head) error {
		if got := h.takeover.Config.Data; !bytes.Equal(got, []byte(text)) {
			w.fail(fmt.Errorf("term %d serves with the configuration %q, and not %q", h.takeover.Term(), got, text))
		}
		return nil
	})
}

// beginRecovery does what `grid recover` does on a stopped machine, in the world's present etcd.
func (m *machine) beginRecovery() {
	w := m.world
	m.powerOn()
	w.check("begin the recovery", func() error {
		labels, err := pool.ReadLabels(m.drives, m.drives.Paths(), "", patience)
		if err != nil {
			return err
		}
		description, err := labels.Describe()
		if err != nil {
			return err
		}
		if m.identity, err = trust.RenewGrid(description.Grid, description.Pool.String(), m.name); err != nil {
			return err
		}
		id := m.identity
		records, self := registry.New(w.etcd.View(), id.Grid, registry.Options{}), registry.Node{Name: m.name, Address: m.address(), Key: id.KeyFingerprint()}
		term, _ := m.terms.Load()
		m.peers, err = nil, records.Pool(id.Pool).BeginRecovery(w.ctx, max(term, labels.Epoch()), registry.Recovery{})
		if err == nil {
			_, err = records.SetConfig(w.ctx, id.Secret, []byte("an old file"))
		}
		return errors.Join(err, records.AddNode(w.ctx, self))
	}())
	m.start()
	w.await("one node refuses to go on alone", func(context.Context) error {
		if cause := m.process.node.Setback(); !errors.Is(cause, pool.ErrUnsure) {
			return fmt.Errorf("its last term ended with: %w", cause)
		}
		return nil
	})
}

// missChanges stops a machine, and lets the root, the configuration and the master key change without it.
func (w *world) missChanges(m *machine) {
	m.cutPower()
	w.awaitProgress()
	w.onHead("a snapshot is taken", func(ctx context.Context, h *head) error { return h.engine.Store.Snapshot(ctx) })
	w.applyConfig("the newest")
	w.rotateKey()
	w.awaitProgress()
}

func TestAGridIsRecoveredFromItsDrivesAloneStartingAtANodeThatWasAway(t *testing.T) {
	upkeep(t, func(w *world) {
		first := w.other(w.headMachine())
		w.missChanges(first)
		w.cutAllPower()
		for _, m := range w.machines {
			m.loseState()
		}
		w.etcd = kvtest.New()
		first.beginRecovery()
		rest := w.except(first)
		rest[0].join(first)
		rest[0].start()
		for range 2 { // The recovery's own steps are cut short.
			w.linger(2 * lease)
			victim := pick(w.random, first, rest[0])
			pick(w.random, victim.cutPower, victim.kill)()
			victim.start()
		}
		w.expectConfig("the newest")
		w.awaitProgress()
		rest[1].join(first)
		rest[1].start()
		w.awaitOneKey()
	})
}

// The old head keeps its core open, and has an etcd that answers it: its own, or the one that has been recovered.
func TestAnOldHeadDoesNoHarmToARecoveredGrid(t *testing.T) {
	for name, ownEtcd := range map[string]bool{"with its own etcd": true, "with the same etcd": false} {
		t.Run(name, func(t *testing.T) {
			upkeep(t, func(w *world) {
				w.applyConfig("the newest")
				old := w.headMachine()
				old.keepServing(true)
				old.pause()
				rest := w.except(old)
				for _, m := range rest {
					m.kill()
				}
				if ownEtcd {
					w.etcd = kvtest.New()
				}
				rest[0].beginRecovery()
				rest[1].join(rest[0])
				rest[1].start()
				w.linger(3 * lease)
				old.resume()
				w.awaitProgress()
				w.linger(3 * lease)
				w.awaitProgress()
				if !ownEtcd {
					w.await("the old head refuses to admit a node", func(ctx context.Context) error {
						if _, err := old.process.node.NewToken(ctx, time.Hour); !errors.Is(err, registry.ErrNotMember) {
							return errors.Join(errors.New("it takes itself for a member"), err)
						}
						return nil
					})
				}
				old.kill()
				w.expectConfig("the newest")
				old.join(rest[0])
				old.start()
			})
		})
	}
}

func (w *world) rotateKey() (key string) {
	w.onHead("the master key is rotated", func(ctx context.Context, h *head) error {
		outcome, err := h.takeover.RotateMasterKey(ctx, h.Core)
		key = outcome.Key
		return err
	})
	return key
}

func (m *machine) keys() []string {
	keys, err := keyring.Load(m.keyFile())
	m.world.check("read the keys of "+m.name, err)
	return keys.Fingerprints()
}

// awaitOneKey waits until all files hold the same key and no other, and returns it.
func (w *world) awaitOneKey() (key string) {
	w.await("all nodes have one master key", func(context.Context) error {
		first := w.machines[0].keys()
		for _, m := range w.machines {
			if keys := m.keys(); len(keys) != 1 || !slices.Equal(keys, first) {
				return fmt.Errorf("%s has %v, and %s has %v", m.name, keys, w.machines[0].name, first)
			}
		}
		key = first[0]
		return nil
	})
	return key
}

func TestAMasterKeyIsRetiredOnlyOnceEveryNodeHasTheNewOne(t *testing.T) {
	upkeep(t, func(w *world) {
		away := w.other(w.headMachine())
		old := away.keys()[0]
		away.cutPower()
		key := w.rotateKey()
		w.handOver()
		w.awaitProgress()
		w.rotateKey()
		for _, m := range w.except(away) {
			if keys := m.keys(); !slices.Contains(keys, old) || !slices.Contains(keys, key) || keys[0] == old {
				w.fail(fmt.Errorf("while %s is away with %s, %s has %v", away.name, old, m.name, keys))
			}
		}
		// The node that returns must help to elect a head, or be it.
		w.headMachine().cutPower()
		away.start()
		w.awaitProgress()
		w.heal()
		if last := w.awaitOneKey(); last == old || last == key {
			w.fail(fmt.Errorf("the grid has gone back to the key %s", last))
		}
	})
}

// Any head that can't open the pool with its own file fails the run.
func TestEveryNodeOpensThePoolAfterRotationsThatAreCutShort(t *testing.T) {
	upkeep(t, func(w *world) {
		for _, fault := range []func(*world, *machine){
			func(_ *world, m *machine) { m.cutPower() }, (*world).electEarly, (*world).unsettleEtcd, (*world).delayEtcdWrites,
			func(w *world, _ *machine) { w.cutAllPower() },
		} {
			rotating, stop := context.WithCancel(w.ctx)
			stopped := make(chan struct{})
			go func() {
				defer close(stopped)
				for turns := 0; turns < 10 && rotating.Err() == nil; time.Sleep(glance) {
					if h := w.newestHead(); h != nil {
						turns++
						_ = h.serve(rotating, func(ctx context.Context) error { // It may fail at any step.
							_, err := h.takeover.RotateMasterKey(ctx, h.Core)
							return err
						})
					}
				}
			}()
			w.linger(lease / 2)
			fault(w, w.headMachine())
			w.linger(2 * lease)
			stop()
			w.heal()
			<-stopped
			w.handOver()
			w.awaitProgress()
		}
		w.awaitOneKey()
		for _, m := range w.machines {
			w.onHead("the file of "+m.name+" opens the pool", func(_ context.Context, h *head) error { return h.CheckKeyFile(m.keyFile()) })
		}
	})
}

func TestAGridThatWasOffForYearsComesBackByItself(t *testing.T) {
	upkeep(t, func(w *world) {
		const year = 365 * 24 * time.Hour
		for _, ahead := range []time.Duration{5 * year, -20 * year, 0} {
			w.cutAllPower()
			for _, m := range w.machines {
				m.setClock(ahead)
				m.start()
			}
			w.etcd.SetDown(false)
			w.awaitProgress()
		}
	})
}

// etcd is restored from a backup that is recent enough to have the root, and has missed only a configuration.
func TestAHeadDoesNotServeWithAnOlderConfigurationThanThePools(t *testing.T) {
	upkeep(t, func(w *world) {
		w.onHead("only the pool takes a configuration", func(_ context.Context, h *head) error {
			return h.KeepGridConfig(appliance.GridConfig{Revision: 7, Data: []byte("the newest")})
		})
		w.cutAllPower()
		for _, m := range w.machines {
			w.finish(m.name+" has ended", m.awaitExit)
		}
		w.heal()
		w.expectConfig("the newest")
	})
}
