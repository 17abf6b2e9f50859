// Package chassis watches the drives of one machine: their devices, health and lights, and the spares.
// It tells the machine's hooks what becomes of them. It has no pool and decides nothing: package
// monitor sends it a Roster, and acts on the View that it gets back.
//
// On a grid's node a Chassis lives as long as the process. So what it knows outlasts a change of
// head, and no event is told twice.
//
// Everything is found by comparing what is there with what was there at the last look. A uevent
// only makes the next look come at once, so a lost event, or a container that gets none, costs
// seconds and nothing else.
package chassis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/basaltstore/basalt/appliance/base/fault"
	"github.com/basaltstore/basalt/disk/device"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/firmware-hooks/event"
	"github.com/basaltstore/basalt/firmware-hooks/health"
	"github.com/basaltstore/basalt/firmware-hooks/sysfs"
)

// LookInterval is the longest that a change goes unnoticed.
const LookInterval = 2 * time.Second

// Policy is what this machine's configuration asks for. It may change at any time.
type Policy struct {
	Paths        []string // where members may appear
	Spares       []string
	DrainFailing bool
}

// Config is what a Chassis needs.
type Config struct {
	Node           string // empty outside a grid
	Policy         func() Policy
	Sysfs          sysfs.Dir
	Health         health.Reader
	HealthInterval time.Duration
	StateDir       string
	Inspect        func(path string) (pool.Contents, error)
	Emit           func(event.Event) // must not block
	Log            *slog.Logger
}

// Chassis is safe for concurrent use.
type Chassis struct {
	config     Config
	life       string
	poll, news chan struct{}

	// looking is a lock, held while a roster is taken in. Callers can give up on it, as a file system may hang.
	looking chan struct{}
	saving  sync.Mutex // held while the drained drives are saved

	mu      sync.Mutex // never held over I/O, so that a hung drive can't hold up a report
	roster  Roster     // the last one; changed under looking too
	bays    map[string]bay
	spares  map[string]spareCheck
	drained []Drained
}

// New returns a chassis that knows of no member yet. Call Run.
func New(config Config) *Chassis {
	c := &Chassis{
		config: config, life: rand.Text(), poll: make(chan struct{}, 1), news: make(chan struct{}, 1), looking: make(chan struct{}, 1),
		bays: map[string]bay{}, spares: map[string]spareCheck{},
	}
	c.loadDrained()
	return c
}

// Run watches until ctx ends.
func (c *Chassis) Run(ctx context.Context) {
	var helpers sync.WaitGroup
	helpers.Go(func() { c.hearUevents(ctx) })
	helpers.Go(func() { c.pollHealth(ctx) })
	helpers.Go(func() { c.survey(ctx) })
	helpers.Wait()
	for _, b := range c.all() {
		b.seat.close()
	}
}

// Look takes in a roster, emits an event for each change in it, sets the lights, and describes the machine.
func (c *Chassis) Look(ctx context.Context, roster Roster) (View, error) {
	select {
	case c.looking <- struct{}{}:
		defer func() { <-c.looking }()
	case <-ctx.Done():
		return View{}, ctx.Err()
	}
	last := c.roster
	if cmp.Or(cmp.Compare(roster.Term, last.Term), cmp.Compare(roster.Sequence, last.Sequence)) <= 0 {
		return View{}, errors.New("a later list of the members has come already")
	}
	c.mu.Lock()
	c.roster = roster
	c.mu.Unlock()
	for _, member := range roster.Members {
		c.follow(member, roster.Term, last.Sequence > 0)
	}
	for _, member := range last.Members {
		if !slices.ContainsFunc(roster.Members, func(other Member) bool { return other.ID == member.ID }) {
			c.dismiss(member.ID)
		}
	}
	c.findPulled(func(sysfs.Number) bool { return false })
	c.showFaults()
	return c.view(), nil
}

func (c *Chassis) view() View {
	policy := c.config.Policy()
	paths := slices.Concat(policy.Paths, policy.Spares)
	v := View{Life: c.life, Devices: map[string]Hardware{}, Media: map[string]Medium{}, Spares: c.Spares(), DrainFailing: policy.DrainFailing}
	for _, path := range c.unused(paths) {
		v.Unused = append(v.Unused, c.name(path))
	}
	for _, b := range c.all() {
		v.Devices[b.ID], paths = b.hardware(), append(paths, b.path)
	}
	for _, path := range paths {
		if found, ok := c.mediumAt(path); ok {
			v.Media[c.name(path)] = found
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	v.Drained = slices.Clone(c.drained)
	return v
}

// Await returns when another Look is due, because something has changed or LookInterval has passed.
func (c *Chassis) Await(ctx context.Context) error {
	select {
	case <-c.news:
	case <-time.After(LookInterval):
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Do carries out an order.
func (c *Chassis) Do(ctx context.Context, order Order) error {
	b, known := c.bay(order.Member)
	switch action := order.Action; {
	case action == Vet:
		return c.vet(ctx, c.path(order.Spare))
	case action == KeepDrained:
		return c.saveDrained(order.Drained)
	case !known:
		return fault.Newf(fault.Unavailable, "the drive's machine has not heard of the drive %s", order.Member)
	case action == LocateOn, action == LocateOff:
		return c.locate(b, action == LocateOn)
	case action == Examine:
		c.examine(ctx, b.ID)
	case action == Hold:
		c.change(b.ID, func(b *bay) { b.offline, b.barred = true, true })
	case action == Release:
		return c.release(ctx, b)
	default:
		return fault.Newf(fault.NotSupported, "the drive's machine doesn't know the action %q", action)
	}
	return nil
}

// name returns the pool's name for a path of this machine, and path undoes that.
func (c *Chassis) name(path string) string {
	if c.config.Node == "" {
		return path
	}
	return device.OnNode(c.config.Node, path)
}

func (c *Chassis) path(name string) string {
	if c.config.Node != "" {
		_, name = device.SplitNode(name)
	}
	return name
}

func nudge(signal chan struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
