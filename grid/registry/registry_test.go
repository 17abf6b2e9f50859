package registry_test

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
	"github.com/basaltstore/basalt/grid/kv/kvtest"
	"github.com/basaltstore/basalt/grid/registry"
)

// simulate runs a test in simulated time.
func simulate(t *testing.T, test func(*testing.T, *kvtest.Cluster)) {
	synctest.Test(t, func(t *testing.T) { test(t, kvtest.New()) })
}

func open(store kv.Store) *registry.Registry { return registry.New(store, "g", registry.Options{}) }

func expect(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func elect(t *testing.T, r *registry.Registry, node string) *registry.Term {
	t.Helper()
	term, err := r.Pool("p").Campaign(t.Context(), node, 0)
	expect(t, err, nil)
	t.Cleanup(term.Abandon)
	return term
}

func deposed(term *registry.Term) bool {
	select {
	case <-term.Deposed():
		return true
	default:
		return false
	}
}

// failWrites gives the next writes these faults.
func failWrites(view *kvtest.View, faults ...kvtest.Fault) {
	view.SetFaults(func(writes bool) (fault kvtest.Fault) {
		if writes && len(faults) > 0 {
			fault, faults = faults[0], faults[1:]
		}
		return fault
	})
}

func TestAHeadStaysUntilItResigns(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view := c.View()
		failWrites(view, kvtest.LoseRequest, kvtest.LoseReply, kvtest.NoFault, kvtest.LoseReply)
		first, other := elect(t, open(view), "a"), open(c.View())
		expect(t, first.Commit(0, 1, []byte("one")), nil)
		time.Sleep(time.Minute)
		_, err := other.Pool("p").Campaign(t.Context(), "b", 0)
		expect(t, err, registry.ErrLost)
		expect(t, first.Resign(t.Context()), nil)
		expect(t, first.Commit(1, 2, nil), registry.ErrDeposed)
		second := elect(t, other, "b")
		if first.Number() != 1 || second.Number() != 2 || string(second.Root().Data) != "one" {
			t.Errorf("terms %d and %d, root %+v", first.Number(), second.Number(), second.Root())
		}
		expect(t, second.Commit(0, 2, nil), registry.ErrRootChanged)
		third, err := other.Pool("another").Campaign(t.Context(), "c", 40)
		expect(t, err, nil)
		if third.Abandon(); third.Number() != 41 || third.Root().Epoch != 0 {
			t.Errorf("another pool has term %d and root %+v", third.Number(), third.Root())
		}
	})
}

func TestACutOffHeadIsDeposedOnlyByAHigherTerm(t *testing.T) {
	for _, planted := range []bool{false, true} {
		simulate(t, func(t *testing.T, c *kvtest.Cluster) {
			view, other := c.View(), open(c.View())
			head := elect(t, registry.New(view, "g", registry.Options{UnconditionalCommit: planted}), "a")
			view.SetCut(true)
			time.Sleep(time.Minute)
			view.SetCut(false)
			time.Sleep(time.Minute)
			if state, _ := other.Pool("p").State(t.Context()); deposed(head) || state.Head != "a" || state.Term != 1 {
				t.Fatalf("deposed: %v, state %+v", deposed(head), state)
			}
			view.SetCut(true)
			time.Sleep(4 * time.Second)
			elect(t, other, "b")
			view.SetCut(false)
			<-head.Deposed()
			expect(t, head.SetStandbys(t.Context(), []string{"c"}), registry.ErrDeposed)
			err := head.Commit(0, 1, []byte("stale"))
			if root, _ := other.Pool("p").Root(t.Context()); (err == nil) != planted || (root.Epoch == 1) != planted {
				t.Errorf("planted: %v, but the commit gave %v and the root is %+v", planted, err, root)
			}
		})
	}
}

func TestALateCommitChangesNothing(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view := c.View()
		head := elect(t, open(view), "a")
		delay := func(epoch uint64) {
			failWrites(view, slices.Repeat([]kvtest.Fault{kvtest.DelayRequest}, 1000)...)
			expect(t, head.Commit(epoch-1, epoch, []byte("late")), kv.ErrUnavailable)
			view.SetFaults(nil)
		}
		delay(1)
		view.DeliverDelayed()
		expect(t, head.Commit(0, 2, []byte("replaces it")), nil)
		delay(3)
		expect(t, head.Commit(2, 3, []byte("kept")), nil)
		view.DeliverDelayed()
		delay(4)
		expect(t, head.Resign(t.Context()), nil)
		elect(t, open(c.View()), "b")
		view.DeliverDelayed()
		if root, err := open(view).Pool("p").Root(t.Context()); string(root.Data) != "kept" {
			t.Errorf("the root is %+v, %v", root, err)
		}
	})
}

func TestRivalsOnABadNetworkNeverShareATermOrLoseACommit(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		var mu sync.Mutex
		started, committed := map[uint64]uint64{}, map[uint64]uint64{} // epochs by term
		var group sync.WaitGroup
		for seed := range uint64(3) {
			view, random := c.View(), rand.New(rand.NewPCG(seed, 0))
			view.SetFaults(func(bool) kvtest.Fault { return kvtest.Fault(max(0, random.IntN(8)-4)) })
			group.Go(func() {
				for range 100 {
					view.DeliverDelayed()
					term, err := open(view).Pool("p").Campaign(t.Context(), "n", 0)
					c.ExpireLeases()
					if err != nil {
						continue
					}
					epoch := term.Root().Epoch
					for range 3 {
						if term.Commit(epoch, epoch+1, []byte{byte(seed)}) == nil {
							epoch++
						}
					}
					term.Abandon()
					mu.Lock()
					if _, twice := started[term.Number()]; twice {
						t.Errorf("term %d was won twice", term.Number())
					}
					started[term.Number()], committed[term.Number()] = term.Root().Epoch, epoch
					mu.Unlock()
				}
			})
		}
		group.Wait()
		if len(started) < 10 {
			t.Errorf("only %d terms", len(started))
		}
		for earlier, epoch := range committed {
			for later, start := range started {
				if later > earlier && start < epoch {
					t.Fatalf("term %d committed epoch %d, but term %d began at %d", earlier, epoch, later, start)
				}
			}
		}
	})
}

func TestATokenAdmitsOneNodeOnce(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view, ctx := c.View(), t.Context()
		r, node := open(view), registry.Node{Name: "a", Address: "a:1", Key: "k"}
		spend := func(secret string, n registry.Node) error {
			return r.SpendToken(ctx, []byte(secret), n, registry.Admission{})
		}
		expect(t, spend("one", node), registry.ErrTokenUnknown)
		failWrites(view, kvtest.LoseReply, kvtest.NoFault, kvtest.LoseReply)
		expect(t, r.AddToken(ctx, []byte("one"), time.Hour), nil)
		expect(t, r.AddToken(ctx, []byte("two"), time.Hour), nil)
		expect(t, spend("one", node), nil)
		expect(t, spend("one", node), nil)
		twin := registry.Node{Name: "a", Address: "a:1", Key: "other"}
		expect(t, spend("one", twin), registry.ErrTokenUsed)
		expect(t, r.UpdateNode(ctx, twin), registry.ErrNotMember)
		if spend("two", twin) == nil || spend("two", registry.Node{Name: "b", Address: "a:1"}) == nil {
			t.Error("a node took another's name or address")
		}
		expect(t, r.RemoveNode(ctx, node), nil)
		expect(t, spend("one", node), registry.ErrTokenUsed)
		expect(t, r.UpdateNode(ctx, node), registry.ErrNotMember)
		time.Sleep(time.Hour)
		expect(t, spend("two", node), registry.ErrTokenExpired)
		time.Sleep(8 * 24 * time.Hour)
		expect(t, r.AddToken(ctx, []byte("three"), time.Hour), nil)
		expect(t, spend("two", node), registry.ErrTokenUnknown)
	})
}

func TestTheConfigurationIsSealed(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view, secret := c.View(), bytes.Repeat([]byte{1}, 32)
		r := open(view)
		_, err := r.Config(t.Context(), secret)
		expect(t, err, registry.ErrNoConfig)
		failWrites(view, kvtest.LoseReply)
		revision, err := r.SetConfig(t.Context(), secret, []byte("password"))
		expect(t, err, nil)
		if got, err := r.Config(t.Context(), secret); revision != 1 || got.Revision != 1 || string(got.Data) != "password" {
			t.Errorf("revision %d, then %+v, %v", revision, got, err)
		}
		if _, err := r.Config(t.Context(), make([]byte, 32)); err == nil {
			t.Error("another secret opened it")
		}
		all, _ := view.Do(t.Context(), kv.Txn{Read: []kv.Span{{Key: "/", Prefix: true}}})
		if slices.ContainsFunc(all.Entries, func(e kv.Entry) bool { return bytes.Contains(e.Value, []byte("password")) }) {
			t.Error("it is stored in the clear")
		}
	})
}

func TestAHeadCannotChangeTheConfigurationBehindItsSuccessor(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view, other, secret := c.View(), open(c.View()), bytes.Repeat([]byte{1}, 32)
		head := elect(t, open(view), "a")
		failWrites(view, kvtest.LoseReply)
		if revision, err := head.SetConfig(t.Context(), secret, []byte("first")); revision != 1 || err != nil {
			t.Fatalf("revision %d, %v", revision, err)
		}
		view.SetCut(true)
		time.Sleep(4 * time.Second)
		elect(t, other, "b")
		if deposed(head) {
			t.Fatal("the head knows of its successor already")
		}
		view.SetCut(false)
		_, err := head.SetConfig(t.Context(), secret, []byte("second"))
		expect(t, err, registry.ErrDeposed)
		if got, err := other.Config(t.Context(), secret); string(got.Data) != "first" {
			t.Errorf("etcd has %q, %v", got.Data, err)
		}
	})
}

func TestAnObserverFollowsAtOnceAndSaysWhenItCannot(t *testing.T) {
	simulate(t, func(t *testing.T, c *kvtest.Cluster) {
		view, r := c.View(), open(c.View())
		observer := open(view).Pool("p").Observer()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		go observer.Run(ctx)
		head := elect(t, r, "a")
		expect(t, head.SetStandbys(ctx, []string{"b"}), nil)
		expect(t, r.AddNode(ctx, registry.Node{Name: "a"}), nil)
		synctest.Wait()
		state, changed := observer.State()
		if _, found := state.Node("a"); !found || state.Head != "a" || state.Term != 1 || len(state.Standbys) != 1 || state.Err != nil {
			t.Fatalf("%+v", state)
		}
		view.SetCut(true)
		head.Abandon()
		<-changed
		time.Sleep(time.Minute)
		if state, changed = observer.State(); state.Head != "a" || state.Err == nil {
			t.Fatalf("while cut off: %+v", state)
		}
		view.SetCut(false)
		<-changed
		if state, _ = observer.State(); state.Head != "" || state.Err != nil {
			t.Fatalf("afterwards: %+v", state)
		}
	})
}
