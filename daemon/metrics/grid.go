package metrics

import (
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device"
)

// member reports what every node of a grid knows, also while there is no head.
func (s series) member(status api.Status) {
	reaches := status.Health != api.HealthUnavailable
	s.put("grid_has_head", "1 while this node reaches a head that serves.", truth(reaches))
	s.put("grid_is_head", "1 while this node serves as the head.", truth(reaches && status.Grid.IsHead()))
	s.put("grid_term", "The number of the head's term, which rises with each takeover.", float64(status.Grid.Term))
}

// grid reports the head's view.
func (s series) grid(status api.Status) {
	grid, away := status.Grid, map[string]bool{}
	g := s.with("grid", grid.ID)
	g.put("grid_can_lose_node", "1 while any one node, or site, can be lost.", truth(grid.CanLoseNode))
	g.put("grid_can_lose_drives", "Drives that can be lost at this moment.", float64(grid.CanLoseDrives))
	g.put("grid_config_revision", "The revision of the grid's configuration.", float64(grid.ConfigRevision))
	g.put("grid_etcd_voters", "Voting members of the embedded etcd, or endpoints of an external one.", float64(grid.Etcd.Voters))
	g.put("grid_etcd_voters_unreachable", "Those of etcd's voters that don't answer the head.", float64(len(grid.Etcd.Unreachable)))
	for _, node := range grid.Nodes {
		away[node.Name] = node.State == api.NodeAway
		n := g.with("node", node.Name)
		n.put("grid_node_up", "1 while the head reaches a node.", truth(!away[node.Name]))
		n.put("grid_node_problems", "Problems of a node, such as a wrong clock.", float64(len(node.Problems)))
		n.put("grid_node_config_differs", "1 while a node's file differs from the grid's configuration.", truth(len(node.ConfigDiffers) > 0))
		if standby := node.Standby; standby != nil {
			n.put("grid_standby_following", "1 while a standby's index follows the head's.", truth(standby.Following))
			n.put("grid_standby_lag_records", "Journal records by which a standby is behind.", float64(standby.LagRecords))
		}
	}
	for _, drive := range status.Drives {
		node, _ := device.SplitNode(drive.Path)
		s.with("drive", drive.ID).with("path", drive.Path).put("drive_node_away", "1 while a drive's node is away.", truth(away[node]))
	}
}
