package pool

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/disk/device"
)

// Domain names drives of a grid that may be lost together: those of a site, or those of a node
// that has no site. A domain holds no more of a stripe's shards than the stripe has parity.
//
// Where the drives that a stripe can use are all in one site, that site's nodes are its domains.
type Domain string

// Location says where in a grid some drives are.
type Location struct {
	Node string
	Site string // may be empty
}

func (at Location) check() error {
	if at.Node == "" || len(at.Node) > maxName || strings.ContainsAny(at.Node, ":/") {
		return fmt.Errorf("%q can't be a node's name: it needs 1 to %d bytes, without a colon or a slash", at.Node, maxName)
	}
	if len(at.Site) > maxName {
		return fmt.Errorf("the site's name has over %d bytes", maxName)
	}
	return nil
}

// member describes a new drive that was opened on its own machine.
func (at Location) member(id UUID, dev device.Device, class string) member {
	m := member{memberHeader: memberHeader{UUID: id, Size: dev.Size()}, class: cmp.Or(class, StandardClass), path: dev.Path(), node: at.Node, site: at.Site}
	if at.Node != "" {
		m.path = device.OnNode(at.Node, m.path)
	}
	return m
}

func (m *member) domain() Domain {
	switch {
	case m.site != "":
		return Domain("site " + m.site)
	case m.node != "":
		return Domain("node " + m.node)
	}
	return ""
}

// locate returns where a drive that is to be added lies. It shares the site of its node's other drives.
func (p *Pool) locate(path string) (Location, error) {
	if !p.InGrid() {
		return Location{}, nil
	}
	node, _ := device.SplitNode(path)
	if node == "" {
		return Location{}, fmt.Errorf("%s names no node: in a grid a drive is given as NODE:PATH", path)
	}
	at := Location{Node: node}
	if i := slices.IndexFunc(p.Drives(), func(d *Drive) bool { return d.node == node }); i >= 0 {
		at.Site = p.Drives()[i].site
	}
	return at, at.check()
}

// NodesAway lists, in order, the nodes whose drives are away.
func (p *Pool) NodesAway() (nodes []string) {
	for _, d := range p.Drives() {
		if d.Away() {
			nodes = append(nodes, d.node)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// DomainsOf returns the function that gives a drive's failure domain, for stripes that may use only the members that match.
func (p *Pool) DomainsOf(match func(*Drive) bool) func(*Drive) Domain {
	var first *Drive
	for _, d := range p.Drives() {
		switch {
		case !match(d):
		case first == nil:
			first = d
		case d.domain != first.domain:
			return (*Drive).Domain
		}
	}
	return func(d *Drive) Domain {
		if p.Confined(d) {
			return d.ownDomain()
		}
		return Domain(d.node)
	}
}

// ownDomain is for a drive whose node may have any number of a stripe's shards.
func (d *Drive) ownDomain() Domain { return Domain(fmt.Sprint("drive ", d.id)) }

func (d *Drive) holdsData() bool { return !d.Vacated() }

// shardsOn returns the most shards that a stored stripe with the least parity can have on the members that match.
func (p *Pool) shardsOn(match func(*Drive) bool) int {
	now, domainOf := p.protection.Load(), p.DomainsOf((*Drive).holdsData)
	return p.countShards(match, now.covered, func(d *Drive) Domain {
		if d.node == now.crowded {
			return d.ownDomain()
		}
		return domainOf(d)
	})
}

// Width returns the most shards that a new stripe with the pool's parity could have, if it might use only the members that match.
func (p *Pool) Width(match func(*Drive) bool) int {
	return p.countShards(match, p.Parity(), p.DomainsOf(match))
}

func (p *Pool) countShards(match func(*Drive) bool, parity int, domainOf func(*Drive) Domain) (shards int) {
	held := map[Domain]int{}
	for _, d := range p.Drives() {
		if match(d) && (!p.InGrid() || held[domainOf(d)] < parity) {
			held[domainOf(d)]++
			shards++
		}
	}
	return shards
}

// widthWithout returns the most shards that a new stripe could have on the other drives of d's class.
func (p *Pool) widthWithout(d *Drive) int {
	return p.Width(func(other *Drive) bool { return other != d && other.Accepts() && other.class == d.class })
}

// unsound reports whether the drive may fail to deliver shards that are needed.
func (d *Drive) unsound() bool { return !d.Vacated() && (!d.Up() || d.Stale()) }

// beyondParity reports whether so many drives are lost that the pool must stop.
//
// A grid's head judges absent nodes and failed drives separately. With a node and a drive down some
// stripes are out of reach, but they come back with the node, and the root rules out a second writer.
func (p *Pool) beyondParity(lost []*Drive) bool {
	if len(lost) <= p.Covered() {
		return false
	}
	if p.root == nil {
		return p.shardsOn(func(d *Drive) bool { return slices.Contains(lost, d) }) > p.Covered()
	}
	away := p.shardsOn(func(d *Drive) bool { return d.Away() && slices.Contains(lost, d) })
	failed := p.shardsOn(func(d *Drive) bool { return !d.Away() && slices.Contains(lost, d) })
	return max(away, failed) > p.Covered()
}

// whyTooNarrow fails if the drives that are up can't hold the journal so that it survives the loss of a node.
func (p *Pool) whyTooNarrow(lost []*Drive) error {
	if p.Width(func(d *Drive) bool { return d.Up() && d.class == p.journal }) > p.Parity() {
		return nil
	}
	need := fmt.Sprintf("parity %d needs %d drives of the class %q, on at least two nodes", p.Parity(), p.Parity()+1, p.journal)
	if len(lost) == 0 {
		return fmt.Errorf("%w: %w: %s; join a node, or %w", ErrAwaitingNodes, ErrTooFewDrives, need, errAddDrive)
	}
	if away := p.NodesAway(); len(away) > 0 {
		return fmt.Errorf("%w: %s; bring back %s, or %w", ErrTooFewDrives, need, strings.Join(away, " or "), errAddDrive)
	}
	return fmt.Errorf("%w: %s; %w", ErrTooFewDrives, need, errAddDrive)
}

// Margin is what a pool could lose at one moment, with all data of the pool's parity still readable.
type Margin struct {
	// Drives is how many more drives may fail, whichever they are. It is negative if some data may be out of reach already.
	Drives int
	// Domain says that any one node may be lost instead, or any one site if the drives are in several. It is false outside a grid.
	Domain bool
	// WritesWithoutDomain says that the pool would then still take writes.
	WritesWithoutDomain bool
}

// Margin reports what the pool could lose now. A stale drive counts as lost.
func (p *Pool) Margin() Margin {
	m := Margin{Drives: p.Covered() - p.shardsOn((*Drive).unsound)}
	domains, domainOf := map[Domain]bool{}, p.DomainsOf((*Drive).holdsData)
	for _, d := range p.Drives() {
		if d.holdsData() {
			domains[domainOf(d)] = true
		}
	}
	m.Domain = len(domains) > 1 && p.InGrid() && p.Crowded() == ""
	for gone := range domains {
		m.Domain = m.Domain && p.shardsOn(func(d *Drive) bool { return d.unsound() || domainOf(d) == gone && d.holdsData() }) <= p.Covered()
	}
	m.WritesWithoutDomain = m.Domain && p.WritesWithoutDomain(p.Parity())
	return m
}

// WritesWithoutDomain reports whether a grid would have the drives to write at a parity without any one node, or site.
func (p *Pool) WritesWithoutDomain(parity int) bool {
	domainOf := p.DomainsOf((*Drive).holdsData)
	judged := map[Domain]bool{}
	for _, d := range p.Drives() {
		gone := domainOf(d)
		if !d.holdsData() || judged[gone] {
			continue
		}
		judged[gone] = true
		left := func(d *Drive) bool {
			return domainOf(d) != gone && d.Accepts() && d.class == p.journal && !p.Confined(d)
		}
		if p.countShards(left, parity, p.DomainsOf(left)) <= parity {
			return false
		}
	}
	return p.InGrid()
}
