package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/pool"
	"github.com/basaltstore/basalt/grid/join"
)

type joinReport struct {
	Node      string   `json:"node"`
	GridID    string   `json:"grid_id"`
	Rejoined  bool     `json:"rejoined"`  // it has taken the place of a node with its name
	Formatted []string `json:"formatted"` // the drives that were not the pool's already
	Witness   bool     `json:"witness"`   // its file has no drives
}

func (a *app) nodeJoinCommand() *cobra.Command {
	var force bool
	command := withJSON(&cobra.Command{
		Use:   "join TOKEN",
		Short: "Make this machine a node of a grid",
		Long: "Formats this machine's drives, and gets its certificate and the master key, with a token from `basalt grid token`.\n" +
			"A node that has lost its state directory rejoins in the same way, and keeps what its drives hold.",
		Example: "  basalt node join basalt1_… && systemctl enable --now basalt",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			c, drives, stopped, err := a.gridMachine(command)
			if err != nil {
				return err
			}
			defer stopped.Close() //nolint:errcheck // it only unlocks
			joined, err := stopped.JoinGrid(command.Context(), args[0], drives, force, currentVersion())
			switch {
			case errors.Is(err, join.ErrMalformed):
				return usageError{err}
			case errors.Is(err, pool.ErrNotEmpty) && !force:
				return fmt.Errorf("nothing was changed, because:\n%w\nIf all of that may be erased, add --force", err)
			case err != nil:
				return err
			}
			return report(command, joinReport{c.Grid.Node, joined.Grid, joined.Rejoined, append([]string{}, joined.Formatted...), c.Witness()}, printJoin)
		},
	})
	command.Flags().BoolVar(&force, "force", false, "erase what the drives hold, unless they are the pool's")
	return command
}

func printJoin(out io.Writer, r joinReport) {
	did := "has joined the grid"
	if r.Rejoined {
		did = "is back in the grid"
	}
	if r.Witness {
		row(out, fmt.Sprintf("%s %s as a witness, since its file has no pool.drives. Start it with `basalt serve`.", r.Node, did))
		return
	}
	row(out, fmt.Sprintf("%s %s, with %s newly formatted. Start it with `basalt serve`.", r.Node, did, plural(len(r.Formatted), "drive")))
}

func (a *app) nodeListCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "list",
		Short:   "List the grid's nodes",
		Example: "  basalt node list",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			status, err := call[api.Status](a, command, api.RouteStatus, nil)
			if err != nil {
				return err
			}
			if status.Grid == nil {
				return errors.New("this machine is not a node of a grid")
			}
			return report(command, status.Grid.Nodes, printNodes)
		},
	})
}

func printNodes(out io.Writer, nodes []api.Node) {
	row(out, "NODE", "STATE", "ROLE", "ADDRESS", "SITE", "VERSION", "NOTES")
	for _, n := range nodes {
		role := n.Role
		if standby := n.Standby; standby != nil && standby.Following {
			role += ", " + plural(int64(standby.LagRecords), "record") + " behind"
		} else if standby != nil {
			role += ", not current"
		}
		row(out, n.Name, n.State, role, n.Address, cmp.Or(n.Site, "-"), n.Version, nodeNotes(n))
	}
}

func nodeNotes(n api.Node) string {
	notes := slices.Clone(n.Problems)
	if d := n.Departure; d != nil && d.State == api.NodeDrained {
		notes = append(notes, "it holds no data")
	} else if d != nil {
		notes = append(notes, strings.TrimSuffix(fmt.Sprintf("%s, with %s left to move; held up: %s", d.State, size(d.LeftBytes), d.HeldUp), "; held up: "))
	}
	if n.Reason != "" {
		notes = append(notes, n.Reason)
	}
	if n.Machine != nil {
		for _, sensor := range []api.Sensor{n.Machine.Power, n.Machine.Temperature} {
			if sensor.Alarmed() {
				notes = append(notes, sensor.Detail)
			}
		}
	}
	if len(n.ConfigDiffers) > 0 {
		notes = append(notes, "its file differs in "+strings.Join(n.ConfigDiffers, ", "))
	}
	return strings.Join(notes, "; ")
}
