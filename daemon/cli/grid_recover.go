package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/grid/setup"
)

type recoveryReport struct {
	Node   string `json:"node"`
	GridID string `json:"grid_id"`
	// Others are the nodes that this one's drives know of, and that are to join it.
	Others []string `json:"others"`
}

func (a *app) gridRecoverCommand() *cobra.Command {
	var given setup.Recovering
	command := withJSON(&cobra.Command{
		Use:   "recover",
		Short: "Bring back a grid whose etcd is gone",
		Long: "Makes this stopped machine the first node of its grid again, and writes to no drive. Start it, and run\n" +
			"`basalt node join` on the other nodes. The grid serves once enough of them have joined to be sure of its newest\n" +
			"state. It takes its configuration from the drives, and needs only the master key. It refuses if the grid is alive.\n\n" +
			"With --lost-master-key, encrypted objects stay unreadable, and this file's tenants and ILM rules become the grid's.\n" +
			"Make sure that they are the newest, as an old rule can delete objects.",
		Example: "  systemctl stop basalt && basalt grid recover && systemctl start basalt",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, drives, stopped, err := a.gridMachine(command)
			if err != nil {
				return err
			}
			defer stopped.Close() //nolint:errcheck // it only unlocks
			if given.KeyLost && len(c.Tenants) == 0 {
				return usagef("without the master key the grid takes its tenants from %s, which has none", c.File)
			}
			done, err := stopped.RecoverGrid(command.Context(), drives, given, currentVersion())
			if err != nil {
				return err
			}
			return report(command, recoveryReport{c.Grid.Node, done.Grid, append([]string{}, done.Others...)}, printRecovery)
		},
	})
	command.Flags().BoolVar(&given.AcceptLoss, "accept-loss", false, "go on without nodes that are gone for good, even if they may have newer writes")
	command.Flags().BoolVar(&given.KeyLost, "lost-master-key", false, "go on under a new master key, and with this file's configuration")
	return command
}

func printRecovery(out io.Writer, r recoveryReport) {
	row(out, fmt.Sprintf("The recovery has begun. Start %s with `basalt serve`.", r.Node))
	if len(r.Others) > 0 {
		row(out, fmt.Sprintf("Then stop the daemon on %s, run `basalt node join` there with a token from `basalt grid token`, and start it again.", strings.Join(r.Others, ", ")))
	}
}
