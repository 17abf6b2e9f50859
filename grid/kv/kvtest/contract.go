package kvtest

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/basaltstore/basalt/grid/kv"
)

// Contract checks that a healthy, empty store behaves as kv.Store says.
func Contract(t *testing.T, store kv.Store) {
	for name, check := range map[string]func(contract){
		"ReadsKeysAndPrefixes":     contract.reads,
		"WritesOnlyIfUnchanged":    contract.conditions,
		"OneOfManyCreatorsWins":    contract.race,
		"HoldsAMebibyte":           contract.large,
		"RevokingDeletesKeys":      contract.revoke,
		"ExpiryDeletesKeys":        contract.expiry,
		"WaitSeesOnlyLaterChanges": contract.wait,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			check(contract{t, ctx, store, "/" + name + "/"})
		})
	}
}

type contract struct {
	*testing.T
	ctx    context.Context
	store  kv.Store
	prefix string
}

func (c contract) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c contract) do(txn kv.Txn) kv.Result {
	c.Helper()
	result, err := c.store.Do(c.ctx, txn)
	c.must(err)
	return result
}

func (c contract) put(key string, value []byte, lease kv.Lease) kv.Revision {
	c.Helper()
	return c.do(kv.Txn{Write: []kv.Write{{Key: key, Value: value, Lease: lease}}}).Revision
}

func (c contract) get(key string) kv.Entry {
	c.Helper()
	return c.do(kv.Txn{Read: []kv.Span{{Key: key}}}).Get(key)
}

func (c contract) reads() {
	for _, key := range []string{"a/2", "a/1", "a0", "a"} {
		c.put(c.prefix+key, []byte(key), 0)
	}
	var got []string
	spans := []kv.Span{{Key: c.prefix + "a/", Prefix: true}, {Key: c.prefix + "none"}, {Key: c.prefix + "a"}}
	for _, e := range c.do(kv.Txn{Read: spans}).Entries {
		got = append(got, string(e.Value))
	}
	if want := []string{"a/1", "a/2", "a"}; !slices.Equal(got, want) {
		c.Errorf("read %q, want %q", got, want)
	}
}

func (c contract) conditions() {
	a, b := c.prefix+"a", c.prefix+"b"
	create := kv.Txn{If: []kv.Unchanged{{Key: a}}, Write: []kv.Write{{Key: a}, {Key: b}}, Read: []kv.Span{{Key: a}, {Key: b}}}
	first := c.do(create)
	if !first.Succeeded || first.Get(a).Revision != first.Revision || first.Get(b).Revision != first.Revision {
		c.Fatalf("creating gave %+v", first)
	}
	if again := c.do(create); again.Succeeded || again.Get(a).Revision != first.Revision {
		c.Fatalf("creating again gave %+v", again)
	}
	c.put(b, nil, 0)
	remove := kv.Txn{If: []kv.Unchanged{first.Get(a).Unchanged(), first.Get(b).Unchanged()}, Write: []kv.Write{{Key: a, Delete: true}}}
	if c.do(remove).Succeeded || !c.get(a).Exists() {
		c.Fatal("a transaction ran although one of its conditions failed")
	}
	remove.If = remove.If[:1]
	if !c.do(remove).Succeeded || !c.do(create).Succeeded {
		c.Error("a deleted key doesn't count as absent")
	}
}

func (c contract) race() {
	var winners atomic.Int32
	var group sync.WaitGroup
	for range 8 {
		group.Go(func() {
			result, err := c.store.Do(c.ctx, kv.Txn{If: []kv.Unchanged{{Key: c.prefix}}, Write: []kv.Write{{Key: c.prefix}}})
			if err != nil {
				c.Error(err)
			} else if result.Succeeded {
				winners.Add(1)
			}
		})
	}
	group.Wait()
	if winners.Load() != 1 {
		c.Errorf("%d transactions created the key", winners.Load())
	}
}

func (c contract) large() {
	value := bytes.Repeat([]byte{0, 1, 254, 255}, 1<<18)
	c.put(c.prefix, value, 0)
	if !bytes.Equal(c.get(c.prefix).Value, value) {
		c.Error("the value changed")
	}
}

func (c contract) revoke() {
	lease, err := c.store.Grant(c.ctx, time.Hour)
	c.must(err)
	c.put(c.prefix, nil, lease)
	c.must(c.store.KeepAlive(c.ctx, lease))
	if got := c.get(c.prefix).Lease; got != lease {
		c.Errorf("the key has lease %d, want %d", got, lease)
	}
	c.must(c.store.Revoke(c.ctx, lease))
	c.must(c.store.Revoke(c.ctx, lease))
	if err := c.store.KeepAlive(c.ctx, lease); !errors.Is(err, kv.ErrNoLease) {
		c.Errorf("renewing a revoked lease: %v", err)
	}
	_, err = c.store.Do(c.ctx, kv.Txn{Write: []kv.Write{{Key: c.prefix + "a"}, {Key: c.prefix, Lease: lease}}})
	if !errors.Is(err, kv.ErrNoLease) || c.get(c.prefix).Exists() || c.get(c.prefix+"a").Exists() {
		c.Errorf("a revoked lease has keys, or writing under it gave %v", err)
	}
}

func (c contract) expiry() {
	for ttl := time.Second; ; ttl *= 2 {
		lease, err := c.store.Grant(c.ctx, ttl)
		c.must(err)
		result, err := c.store.Do(c.ctx, kv.Txn{Write: []kv.Write{{Key: c.prefix, Lease: lease}}})
		if errors.Is(err, kv.ErrNoLease) {
			continue // The machine is slow.
		}
		c.must(err)
		c.must(c.store.Wait(c.ctx, c.prefix, result.Revision))
		if c.get(c.prefix).Exists() {
			c.Error("the key outlived its lease")
		}
		return
	}
}

func (c contract) wait() {
	revision := c.put(c.prefix+"in/a", nil, 0)
	c.must(c.store.Wait(c.ctx, c.prefix+"in/", revision-1))
	c.put(c.prefix+"out", nil, 0)
	brief, cancel := context.WithTimeout(c.ctx, 300*time.Millisecond)
	defer cancel()
	if err := c.store.Wait(brief, c.prefix+"in/", revision); !errors.Is(err, kv.ErrUnavailable) {
		c.Errorf("waiting without a change gave %v", err)
	}
	woken := make(chan error)
	go func() { woken <- c.store.Wait(c.ctx, c.prefix+"in/", revision) }()
	c.put(c.prefix+"in/b", nil, 0)
	c.must(<-woken)
}
