package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/appliance/objects"
)

// client is one user, with keys of its own. It makes one request at a time.
type client struct {
	*world
	*node  // of the present life
	ctx    context.Context
	random *rand.Rand
	prefix string
	steps  int
	// states are those that a crash may leave: the last acknowledged, and all since.
	states []state
}

// operation is one thing that a client may do. It does nothing if the model offers no occasion.
type operation struct {
	weight int
	run    func(*client) error
	// frees says that it must work in a full pool, and at a quota.
	frees bool
}

func newClient(w *world, number int, seed uint64) *client {
	return &client{world: w, random: rand.New(rand.NewPCG(seed, 2)), prefix: fmt.Sprintf("c%d/", number), states: []state{{}}}
}

func (c *client) now() state { return c.states[len(c.states)-1] }

// expect notes the state that the request about to be made leads to.
func (c *client) expect(change func(state)) {
	next := maps.Clone(c.now())
	change(next)
	c.states = append(c.states, next)
}

// acknowledge notes that the present state has been promised to last.
func (c *client) acknowledge() { c.states = []state{c.now()} }

// acknowledged is acknowledge if a request has succeeded.
func (c *client) acknowledged(err error) error {
	if err == nil {
		c.acknowledge()
	}
	return err
}

func (c *client) anyKey() string {
	return c.prefix + pick(c.random, "", "", "a/", "b/", "a/deep/") + pick(c.random, "x", "y", "z")
}

// any returns a random item of some kinds, if there is one.
func (c *client) any(of ...kind) (item, bool) {
	if items := c.now().items(of...); len(items) > 0 {
		return pick(c.random, items...), true
	}
	return item{}, false
}

// work makes requests until the power is cut. No other failure is allowed, except that a tight
// pool is full or a quota is reached.
func (c *client) work(ctx context.Context, n *node, steps int) error {
	c.ctx, c.node = ctx, n
	var choices []operation
	for _, op := range slices.Concat(objectOperations(c.tight), fileOperations(), versionOperations()) {
		choices = append(choices, slices.Repeat([]operation{op}, op.weight)...)
	}
	for range steps {
		c.steps++
		op := pick(c.random, choices...)
		err := op.run(c)
		switch {
		case err == nil:
			err = c.checkQuota()
		case op.frees:
		case c.tight && errors.Is(err, fault.Full):
			c.trace.note("full", "%s %v", c.prefix, err)
			err = c.reconcile(ctx, n)
		case errors.Is(err, fault.Quota) && c.quota.bytes > 0:
			err = c.overQuota(err)
		}
		switch {
		case err != nil && (!c.machine.PowerIsCut() || errors.Is(err, errWrongBytes)):
			return fmt.Errorf("%s: %w", c.prefix, err)
		case c.machine.PowerIsCut():
			return nil
		}
	}
	return nil
}

// errWrongBytes is not excused by a power cut.
var errWrongBytes = errors.New("wrong bytes were served")

// sameBytes checks a range that was read from an item. Once the power is cut,
// the writes that weren't acknowledged may be gone already.
func (c *client) sameBytes(it item, offset int, got []byte) error {
	states := c.states
	if !c.machine.PowerIsCut() {
		states = states[len(states)-1:]
	}
	for _, s := range states {
		if b := s[it]; b != nil && bytes.HasPrefix(b.data[min(offset, len(b.data)):], got) {
			return nil
		}
	}
	return fmt.Errorf("%w: %d at %d of %v", errWrongBytes, len(got), offset, it)
}

// reconcile reads all of the client's keys, and goes on from the state that they are in.
// All that S3 shows is durable.
func (c *client) reconcile(ctx context.Context, n *node) error {
	c.ctx, c.node = ctx, n
	found := state{}
	err := errors.Join(c.findObjects(found), c.findVersions(versionedBucket, found), c.findVersions(lockedBucket, found), c.findParts(found), n.Store.Sync())
	if err != nil {
		return fmt.Errorf("read back %s: %w", c.prefix, err)
	}
	if c.machine.PowerIsCut() { // a write that has failed is hidden now, and may be found on the drives later
		return nil
	}
	var report strings.Builder
	for i, s := range slices.Backward(c.states) {
		differences := s.differences(found)
		if len(differences) == 0 {
			if i < len(c.states)-1 {
				c.trace.note("unacknowledged write undone", "%s is in state %d of %d", c.prefix, i+1, len(c.states))
			}
			c.states = []state{s}
			return nil
		}
		fmt.Fprintf(&report, "\n  against state %d: %s", i+1, strings.Join(differences, "; "))
	}
	return fmt.Errorf("%s is in none of its %d states since the last acknowledged one:%s", c.prefix, len(c.states), &report)
}

func (c *client) listing() objects.Listing {
	return objects.Listing{Prefix: c.prefix, Max: objects.MaxPage}
}

func (c *client) readAll(at objects.Call) (*blob, error) {
	o, err := c.Objects.Open(at, nil)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", at.Key, err)
	}
	defer o.Close()
	data := bytes.NewBuffer(make([]byte, 0, o.Version.Size))
	if err := o.Send(c.ctx, data, 0, o.Version.Size); err != nil {
		return nil, fmt.Errorf("read %s: %w", at.Key, err)
	}
	if c.encrypt && data.Len() > 0 && o.Version.Encryption.Cipher != record.MasterKey {
		return nil, fmt.Errorf("%s is not encrypted", at.Key)
	}
	if o.Version.Remote.Only {
		c.trace.events.add("read from the cloud")
	}
	return &blob{data.Bytes(), c.lockOf(o.Version)}, nil
}

func (c *client) findObjects(found state) error {
	page, err := c.Objects.List(call(plainBucket, ""), c.listing())
	if err != nil {
		return err
	}
	inodes := map[record.ID]*blob{}
	for _, each := range page.Items {
		if strings.HasSuffix(each.Key, "/") {
			continue
		}
		b, err := c.readAll(call(plainBucket, each.Key))
		if err != nil {
			return err
		}
		if other := inodes[each.Inode]; other != nil && other.equal(b) {
			b = other
		}
		found[objectAt(each.Key)], inodes[each.Inode] = b, b
	}
	return nil
}

// versions returns the versions and markers of the client's keys, named as in the model.
func (c *client) versions(bucket string) (map[item]objects.Call, error) {
	page, err := c.Objects.ListVersions(call(bucket, ""), c.listing())
	if err != nil {
		return nil, err
	}
	calls, counts := map[item]objects.Call{}, map[string]int{}
	for _, each := range slices.Backward(page.Items) {
		if strings.HasSuffix(each.Key, "/") {
			continue
		}
		it, at := item{version, each.Key, counts[each.Key]}, call(bucket, each.Key)
		if at.Version = each.ID(); each.DeleteMarker {
			it.kind = marker
		}
		calls[it] = at
		counts[each.Key]++
	}
	return calls, nil
}

func (c *client) findVersions(bucket string, found state) error {
	calls, err := c.versions(bucket)
	for it, at := range calls {
		if found[it] = new(blob); it.kind == marker {
			continue
		}
		if found[it], err = c.readAll(at); err != nil {
			break
		}
	}
	return err
}

// uploads returns the id of each key's upload.
func (c *client) uploads() (map[string]record.ID, error) {
	page, err := c.Objects.ListUploads(call(plainBucket, ""), c.listing())
	if err != nil {
		return nil, err
	}
	ids := map[string]record.ID{}
	for _, each := range page.Items {
		if ids[each.Key] != 0 {
			return nil, fmt.Errorf("%s has two uploads", each.Key)
		}
		ids[each.Key] = each.ID
	}
	return ids, nil
}

func (c *client) findParts(found state) error {
	ids, err := c.uploads()
	for key, id := range ids {
		page, err := c.Objects.ListParts(call(plainBucket, key), id, 0, objects.MaxPage)
		if err != nil {
			return err
		}
		found[item{part, key, 0}] = new(blob)
		for _, p := range page.Parts {
			found[item{part, key, p.Number}] = &blob{data: p.ETag.Sum[:]}
		}
	}
	return err
}
