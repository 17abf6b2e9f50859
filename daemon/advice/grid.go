package advice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device"
)

// fewestDomains is how many nodes, or sites, a grid needs in order to lose one.
const fewestDomains = 3

const addNode = "run `basalt grid token` here, and then `basalt node join TOKEN` and the daemon on the new machine"

// onGrid makes a rule apply only to grids.
func onGrid(rule func(api.Status) string) func(api.Status) string {
	return func(s api.Status) string {
		if s.Grid == nil {
			return ""
		}
		return rule(s)
	}
}

func nodesWhere(g *api.Grid, matches func(api.Node) bool) (names []string) {
	for _, n := range g.Nodes {
		if matches(n) {
			names = append(names, n.Name)
		}
	}
	return names
}

func isAway(n api.Node) bool { return n.State == api.NodeAway }

func list(names []string) string { return strings.Join(names, ", ") }

// domain names what a node is lost with: its site, or else only itself.
func domain(n api.Node) string {
	if n.Site != "" {
		return "the site " + n.Site
	}
	return n.Name
}

func domains(g *api.Grid) (all []string) {
	for _, n := range g.Nodes {
		if !slices.Contains(all, domain(n)) {
			all = append(all, domain(n))
		}
	}
	return all
}

// Succession returns why the grid might be left without a head if it lost a node or a site, or "".
// It counts the votes and the candidates. Whether the drives would suffice is for the pool to say.
func Succession(g *api.Grid) string {
	for _, lost := range domains(g) {
		stays := func(n api.Node) bool { return domain(n) != lost && !isAway(n) && n.State != api.NodeStopping }
		left := func(matches func(api.Node) bool) int {
			return len(nodesWhere(g, func(n api.Node) bool { return stays(n) && matches(n) }))
		}
		votes := func(n api.Node) bool { return n.Voter && !slices.Contains(g.Etcd.Unreachable, n.Name) }
		hasIndex := func(n api.Node) bool { return n.Role == api.RoleHead || n.Standby != nil && n.Standby.Following }
		switch {
		case !quorum(g, func(n api.Node) bool { return stays(n) && !n.WrongClock }):
			return fmt.Sprintf("without %s, too few nodes would be left to elect a head", lost)
		case g.Etcd.External && len(g.Etcd.Unreachable) == g.Etcd.Voters:
			return "etcd doesn't answer"
		case !g.Etcd.External && 2*left(votes) <= g.Etcd.Voters:
			return fmt.Sprintf("without %s, etcd would lack a majority", lost)
		case left(func(n api.Node) bool { return hasIndex(n) && !n.WrongClock && !n.NoMasterKey }) == 0:
			return fmt.Sprintf("without %s, no standby would be ready to take over", lost)
		}
	}
	return ""
}

// whyFragile is the reason for the health of a grid that can't lose a node.
func whyFragile(g *api.Grid) string {
	if away := nodesWhere(g, isAway); len(away) > 0 {
		return "the grid is without " + list(away) + ", and can't lose another " + unitOfLoss(g)
	}
	if why, _ := lackingSites(g); why != "" {
		return "the grid can't lose a " + unitOfLoss(g) + ": " + why
	}
	return "the grid can't lose a " + unitOfLoss(g)
}

// headless is for a node that reaches no head. It can't tell whether it is cut off or the others are down.
func headless(s api.Status) string {
	if s.Health != api.HealthUnavailable {
		return ""
	}
	g := s.Grid
	away, majority := nodesWhere(g, isAway), len(g.Nodes)/2+1
	switch {
	case g.RecordsLost:
		return "etcd has no records of this grid. Check grid.etcd, and if they are lost, see `basalt grid recover --help`."
	case g.Recovering:
		return "The grid is being recovered. On each node that has yet to, stop the daemon, run `basalt node join TOKEN` with a token from `basalt grid token` here, and start it."
	case len(g.Nodes) == 0:
		return "This node has not reached etcd since it started. Start the other nodes, or check the network to them and to etcd."
	case hasSites(g) && !quorum(g, func(n api.Node) bool { return !isAway(n) }):
		return fmt.Sprintf("This node can't reach %s, and a head needs most of the sites. Start those that are stopped. If they run, this site is cut off: check its network and firewall.", list(away))
	case !hasSites(g) && len(g.Nodes)-len(away) < majority:
		return fmt.Sprintf("This node can't reach %s, and a head needs %d of the %d nodes. Start those that are stopped. If they run, this node is cut off: check its network and firewall.",
			list(away), majority, len(g.Nodes))
	case slices.Contains(away, g.Head):
		return fmt.Sprintf("This node can't reach the head, %s. If no other node takes over within seconds, check the network between the two.", g.Head)
	case g.Etcd.External && g.Etcd.Voters > 0 && len(g.Etcd.Unreachable) == g.Etcd.Voters:
		return "No head can be elected, because etcd doesn't answer. Check that cluster, and the keys grid.etcd*."
	case !g.Etcd.External && g.Etcd.Voters > 0 && 2*len(g.Etcd.Unreachable) >= g.Etcd.Voters:
		return fmt.Sprintf("No head can be elected, because etcd lacks a majority without %s. Check the daemon there, and the two ports after its grid.listen. "+
			"If their state directories are lost, see `basalt grid recover --help`.", list(g.Etcd.Unreachable))
	case g.Head != "":
		return fmt.Sprintf("%s is taking over as the head. If that lasts, its log says what it is doing.", g.Head)
	}
	if next := unfitNode(s); next != "" {
		return "The grid has no head. " + next
	}
	return "The grid has no head, and should elect one within seconds. If it doesn't, `basalt status` on each node says why that one is not the head."
}

// nodeAway outranks all advice on drives, since a node's drives are down with it and come back with it.
func nodeAway(s api.Status) string {
	away := nodesWhere(s.Grid, func(n api.Node) bool { return isAway(n) && n.Departure == nil })
	if len(away) == 0 {
		return ""
	}
	next := fmt.Sprintf("Bring back %s: start the daemon, or else mend the network, clock or version that `basalt node list` names. A node's drives rejoin with it. If it is gone for good, run `basalt node remove NAME`.", list(away))
	if s.Health == api.HealthReadOnly {
		return next + " Writes are refused until then."
	} else if !s.Grid.CanLoseNode {
		return next + " Until then, leave the other nodes running."
	}
	return next
}

func awaitsNodes(s api.Status) string {
	switch {
	case !s.Grid.AwaitsNodes:
		return ""
	case len(nodesWhere(s.Grid, func(n api.Node) bool { return n.Role != api.RoleWitness })) == 1:
		return "The grid takes writes once it has a second node with drives. To add one, " + addNode + "."
	}
	return fmt.Sprintf("The grid has too few drives to take writes at parity %d. Run `basalt drive add PATH`, or add a node: %s.", s.Parity, addNode)
}

// unfitNode is for a node that answers, but can't do all that the grid may need of it.
func unfitNode(s api.Status) string {
	g := s.Grid
	if wrong := nodesWhere(g, func(n api.Node) bool { return n.WrongClock }); len(wrong) > 0 {
		// Clocks are compared with that of the node that reports, which may be the odd one.
		if 2*len(wrong) >= len(g.Nodes) {
			return "The nodes' clocks disagree, and a node with a wrong clock can't be the head. Run NTP on every node."
		}
		return fmt.Sprintf("Set the clock of %s, and run NTP there. A node with a wrong clock can't be the head.", list(wrong))
	}
	if keyless := nodesWhere(g, func(n api.Node) bool { return n.NoMasterKey }); len(keyless) > 0 {
		return fmt.Sprintf("Copy the master key, the file at encryption.key_file, from another node or your backup to %s. A node without it can't be the head.", list(keyless))
	}
	for _, n := range g.Nodes {
		if len(n.Problems) > 0 {
			return fmt.Sprintf("Look into this on %s: %s.", n.Name, n.Problems[0])
		}
	}
	if silent := g.Etcd.Unreachable; len(silent) > 0 && g.Etcd.External {
		return fmt.Sprintf("etcd doesn't answer at %s. Check that cluster: without it the grid has no head.", list(silent))
	} else if len(silent) > 0 {
		return fmt.Sprintf("etcd doesn't answer on %s. Check that the two ports after its grid.listen are open to the other nodes.", list(silent))
	}
	return ""
}

// nodeAlarm names the node that is on battery or too hot. It stops its daemon if that gets worse.
func nodeAlarm(s api.Status) string {
	for _, n := range s.Grid.Nodes {
		switch machine := n.Machine; {
		case machine == nil:
		case machine.Power.Alarmed():
			return fmt.Sprintf("The node %s is %s. Restore its power.", n.Name, machine.Power.Detail)
		case machine.Temperature.Alarmed():
			return fmt.Sprintf("Check the cooling of the node %s: %s.", n.Name, machine.Temperature.Detail)
		}
	}
	return ""
}

// nodeDisk is for the file systems that a node writes to.
func nodeDisk(s api.Status) string {
	for _, n := range s.Grid.Nodes {
		if n.StateDirFreeBytes != nil && *n.StateDirFreeBytes < lowHostBytes {
			return fmt.Sprintf("Make room on the file system of %s on %s, which needs it for the index and for etcd.", n.StateDir, n.Name)
		}
		if n.Audit != nil && n.Audit.Failing {
			return fmt.Sprintf("The audit log of %s can't be written. Check the file system of audit.dir there.", n.Name)
		}
	}
	return ""
}

// fragile is for a grid that has all its nodes and drives, and yet can't lose a node.
func fragile(s api.Status) string {
	g := s.Grid
	if g.CanLoseNode {
		return ""
	}
	if _, next := lackingSites(g); next != "" {
		return next
	}
	if len(domains(g)) < fewestDomains {
		return "The grid stops if it loses a node, until it has three nodes. To add one, " + addNode + "."
	}
	if why := Succession(g); why != "" {
		return "Leave all nodes running: " + why + ". That passes by itself after a node has joined or returned."
	}
	if _, busy := find(s, func(d api.Drive) bool { return d.Leaving || d.State == api.StateStale }); busy {
		return "Leave all nodes running until the drives that came back or are leaving have been dealt with, which happens in the background."
	}
	return fmt.Sprintf("Without one of its %ss, the grid would have too few drives. Run `basalt drive add PATH` until each node has at least %d.", unitOfLoss(g), s.Parity)
}

func filesDiffer(s api.Status) string {
	for _, n := range s.Grid.Nodes {
		if len(n.ConfigDiffers) > 0 {
			return fmt.Sprintf("The file of %s differs from the grid's configuration in %s. If the file is right, run `basalt config apply` there; otherwise correct it, and run `basalt reload` there.",
				n.Name, list(n.ConfigDiffers))
		}
	}
	return ""
}

// newDriveBeside names a successor on the node of the drive that it replaces. A plain path
// would mean the node on which the command is run.
func newDriveBeside(s api.Status, old api.Drive) string {
	node, _ := device.SplitNode(old.Path)
	for _, spare := range s.Spares {
		if on, _ := device.SplitNode(spare); on == node {
			return spare
		}
	}
	return device.OnNode(node, "/NEW-DRIVE")
}
