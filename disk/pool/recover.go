package pool

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/basaltstore/basalt/disk/device"
)

// recoveryLead is how many epochs a recovered root skips. A drive that was not read may have a few epochs
// on whose strength nothing was acknowledged, and it must not outrank the root when it returns.
const recoveryLead = 1000

// ErrUnsure means that drives which were not read may have a newer root than those that were.
var ErrUnsure = errors.New("too few of the pool's drives have been read to be sure of the newest root")

// Labels is what some drives say about a grid's pool.
type Labels struct {
	newest *label          // a whole one, if there is any
	epochs map[UUID]uint64 // of each drive that was read
}

// ReadLabels reads the labels at some paths, and changes nothing. It leaves out the drives that don't answer in
// time, and those of any other pool than the one named. If that is empty, they must all be of one pool. It
// fails with ErrUnformatted if no drive is a member of a grid's pool.
func ReadLabels(queue device.Queue, paths []string, pool string, patience time.Duration) (Labels, error) {
	s := &survey{queue: queue}
	defer s.release()
	visits := startVisits(queue, paths)
	awaitVisits(visits, patience)
	s.collect(visits)
	for _, r := range s.refused {
		if errors.Is(r.Err, ErrNewerFormat) || errors.Is(r.Err, device.ErrFenced) {
			return Labels{}, fmt.Errorf("%s: %w", r.Path, r.Err)
		}
	}
	s.sortByEpoch()
	found := Labels{epochs: map[UUID]uint64{}}
	for _, seen := range s.seen {
		switch l := seen.label; {
		case !l.inGrid() || pool != "" && l.Pool.String() != pool:
		case found.newest != nil && l.Pool != found.newest.Pool:
			return Labels{}, fmt.Errorf("the drives belong to two pools, %s and %s: list only one pool's drives", found.newest.Pool, l.Pool)
		case l.Epoch > 0 && (found.newest == nil || found.newest.abridged && !l.abridged):
			found.newest = l
			fallthrough
		default:
			found.epochs[l.Drive] = max(found.epochs[l.Drive], l.Epoch)
		}
	}
	if found.newest == nil {
		return Labels{}, s.explainNothingFound()
	}
	return found, nil
}

// Epoch returns that of the newest label.
func (ls Labels) Epoch() uint64 { return slices.Max(slices.Collect(maps.Values(ls.epochs))) }

// Describe returns the pool as the newest label has it.
func (ls Labels) Describe() (Description, error) { return Describe(ls.encode(ls.Epoch())) }

func (ls Labels) encode(epoch uint64) []byte {
	l := *ls.newest
	l.Epoch = epoch
	return l.encodeRoot()
}

// BelongTo fails unless all the members that were read are those of one node.
func (ls Labels) BelongTo(node string) error {
	for _, m := range ls.newest.members {
		if _, read := ls.epochs[m.UUID]; read && m.node != node {
			return fmt.Errorf("the drive %s belongs to the node %s, and this machine is named %s", m.path, m.node, node)
		}
	}
	return nil
}

// Root returns a root in the place of one that is lost, or fails with ErrUnsure. No head of the lost root may
// be able to reach the drives that were read, now or later.
//
// Nothing is acknowledged on the strength of a root before every live drive has it in a label. So the newest
// label will do, unless the drives that were not read could have taken writes by themselves. With acceptLoss
// it is enough that those which were read hold all that this label names.
func (ls Labels) Root(acceptLoss bool) (root []byte, epoch uint64, _ error) {
	if ls.newest.abridged || ls.newest.Epoch < ls.Epoch() {
		return nil, 0, fmt.Errorf("%w; none of them has the newest list of the grid's drives, so join more nodes", ErrUnsure)
	}
	p := newPool(Options{ReadOnly: true}, ls.newest)
	unread := func(d *Drive) bool { // A drive that has been rolled back may have forgotten a newer label.
		epoch, found := ls.epochs[d.uuid]
		return !found || epoch < d.reached
	}
	domainOf, heard := p.DomainsOf(func(*Drive) bool { return true }), map[Domain]bool{}
	var missing []string
	for _, d := range p.Drives() {
		if heard[domainOf(d)] = heard[domainOf(d)] || !unread(d); unread(d) {
			missing = append(missing, d.Path())
		}
	}
	silent := slices.DeleteFunc(slices.Collect(maps.Values(heard)), func(heard bool) bool { return heard })
	// A pool takes writes with more than parity shards up, as many away, and as many again failed.
	couldWrite := p.Width(unread) > p.Covered() && p.shardsOn(func(d *Drive) bool { return !unread(d) && d.holdsData() }) <= 2*p.Covered()
	sure := 2*len(silent) < len(heard) && !couldWrite
	if !sure && (!acceptLoss || p.shardsOn(func(d *Drive) bool { return unread(d) && d.holdsData() }) > p.Covered()) {
		return nil, 0, fmt.Errorf("%w; join the nodes that have %s", ErrUnsure, strings.Join(missing, ", "))
	}
	return ls.encode(ls.Epoch() + recoveryLead), ls.Epoch() + recoveryLead, nil
}
