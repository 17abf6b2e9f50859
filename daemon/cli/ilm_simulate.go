package cli

import (
	"cmp"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) ilmSimulateCommand() *cobra.Command {
	var asked api.Simulate
	command := withJSON(&cobra.Command{
		Use:   "simulate BUCKET/KEY",
		Short: "Show which rule matches an object, and what will happen to it when",
		Long:  "Asks the running daemon, and changes nothing. The answer includes the bucket's lifecycle and locks.",
		Example: "  basalt ilm simulate logs/2026/app.log\n" +
			"  basalt ilm simulate --proposed logs/2026/app.log     # after editing the rules, before a reload",
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if asked.Bucket, asked.Key, _ = strings.Cut(args[0], "/"); asked.Key == "" {
				return usagef("%q is not BUCKET/KEY", args[0])
			}
			simulation, err := call[api.Simulation](a, command, api.RouteSimulate, asked)
			if err != nil {
				return err
			}
			return report(command, simulation, printSimulation)
		},
	})
	command.Flags().StringVar(&asked.Version, "version-id", "", "the `ID` of a version (default: the current one)")
	command.Flags().BoolVar(&asked.Proposed, "proposed", false, "use the rules that are in the file now, rather than those in force")
	return command
}

func printSimulation(out io.Writer, s api.Simulation) {
	row(out, "Version", s.Version)
	row(out, "Rule", s.Rule)
	row(out, "Placed", cmp.Or(s.Placement, "as it was written"))
	row(out)
	row(out, "FROM", "ACTION", "BY")
	for _, step := range s.Steps {
		row(out, step.At.Format(time.RFC3339), strings.TrimSuffix(step.Action+" in "+step.Placement, " in "), step.By+": "+step.Rule)
	}
	if s.Note != "" {
		row(out)
		row(out, s.Note)
	}
}
