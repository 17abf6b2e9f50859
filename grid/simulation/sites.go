package simulation

import (
	"context"
	"fmt"
	"slices"
)

// witnessSite is the site of a node that has no drives.
const witnessSite = "witness"

// siteOf returns the site of a node, which is empty in a grid without sites.
func (w *world) siteOf(index int) string {
	if w.sites == nil {
		return ""
	}
	return w.sites[index]
}

// drives returns how many the pool has.
func (w *world) drives() int {
	nodes := w.shape.nodes
	if slices.Contains(w.sites, witnessSite) {
		nodes--
	}
	return nodes * w.shape.drivesPerNode
}

func (w *world) machinesIn(site string) []*machine {
	return slices.DeleteFunc(slices.Clone(w.machines), func(m *machine) bool { return m.site != site })
}

// siteFaults are the ways in which a site is lost. Heal undoes each.
func siteFaults() []mishap {
	return []mishap{
		{name: "power cut of a site", inject: func(_ *world, m *machine) { m.cutPower() }},
		{name: "isolation of a site", inject: (*world).isolateWithSite},
		{name: "pause of a site", inject: func(_ *world, m *machine) { m.pause() }},
	}
}

// isolateWithSite leaves a node its links within its site.
func (w *world) isolateWithSite(m *machine) {
	m.keepServing(true)
	m.process.etcd.SetCut(true)
	for _, other := range w.machines {
		if other.site != m.site {
			w.network.Partition(m.name, other.name)
			w.network.Partition(other.name, m.name)
		}
	}
}

// loseSite strikes the nodes of a site one after another, and waits until the others serve.
func (w *world) loseSite(site string, fault mishap) {
	w.trace.note(fault.name, "%s", site)
	w.snapshot()
	for _, m := range w.machinesIn(site) {
		w.linger(lease / 4)
		fault.inject(w, m)
	}
	w.awaitProgress()
}

// awaitSafe waits until the pool is whole, and says that all its data would outlive any one site.
func (w *world) awaitSafe() {
	w.awaitWhole()
	w.onHead("any site can be lost", func(_ context.Context, h *head) error {
		if s := h.Drives.Status(); !s.Margin.Domain || !s.Margin.WritesWithoutDomain || !h.engine.Journal.RingSpansSites() {
			return fmt.Errorf("the margin is %+v, and the jobs are %+v", s.Margin, h.Drives.Jobs())
		}
		return h.whole()
	})
}

// sufferSiteLoss loses a site. While it is away the head is killed, and while it catches up the head loses its power.
func (w *world) sufferSiteLoss(site string, fault mishap) {
	w.awaitSafe()
	w.loseSite(site, fault)
	w.linger(2 * lease)
	if h := w.newestHead(); h != nil && h.process.machine.site != site {
		h.process.machine.kill()
		h.process.machine.start()
	}
	w.awaitProgress()
	w.heal()
	w.linger(2 * lease)
	if h := w.newestHead(); h != nil {
		h.process.machine.cutPower()
	}
	w.heal()
	w.awaitProgress()
	w.checkHistory()
}

// concludeBySite has a new head, whose caches are empty, read everything without each site in turn.
func (w *world) concludeBySite() {
	w.finish("the clients have stopped", w.stopClients)
	for _, site := range slices.Compact(slices.Clone(w.sites)) {
		w.awaitSafe()
		w.trace.note("read without", "%s", site)
		for _, m := range w.machinesIn(site) {
			m.cutPower()
		}
		w.handOver()
		w.readAll()
		w.heal()
	}
	w.checkPool()
	w.checkHistory()
}
