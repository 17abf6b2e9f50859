package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
)

type conversionReport struct {
	Node    string   `json:"node"`
	GridID  string   `json:"grid_id,omitempty"` // absent after a dry run
	PoolID  string   `json:"pool_id"`
	Members []string `json:"members"`
}

func convertToGrid(command *cobra.Command, c *config.Config, stopped *server.Stopped, dryRun bool) error {
	made, err := stopped.ConvertToGrid(command.Context(), dryRun, currentVersion())
	if made.KeyAdvice != "" {
		row(command.ErrOrStderr(), made.KeyAdvice)
	}
	if err != nil {
		return err
	}
	return report(command, conversionReport{c.Grid.Node, made.GridID, made.ID.String(), made.Drives}, printConversion)
}

func printConversion(out io.Writer, r conversionReport) {
	what := fmt.Sprintf("the pool %s, of %s,", r.PoolID, plural(len(r.Members), "drive"))
	if r.GridID == "" {
		fmt.Fprintf(out, "Nothing was changed. With all its data, %s would become a grid's. There is no way back.\n", what)
		return
	}
	fmt.Fprintf(out, "Converted %s to a grid with the node %s. Start it with `basalt serve`, and admit each further node with `basalt grid token`.\n"+
		"The grid can't lose %s until two more have joined and `basalt status` says so.\n", what, r.Node, r.Node)
}
