package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) scrubCommand() *cobra.Command {
	var wait bool
	command := &cobra.Command{
		Use:     "scrub",
		Short:   "Read and repair everything",
		Long:    "Reads every shard, parity included, and repairs what is wrong. With --wait it names the objects\nthat are beyond repair, and exits 1 if there are any.",
		Example: "  basalt scrub --wait",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if wait {
				return a.scrubAndWait(command)
			}
			return a.callAndReport(command, api.RouteScrub, nil)
		},
	}
	command.Flags().BoolVar(&wait, "wait", false, "return once it has ended, and report")
	return withJSON(command)
}

func (a *app) scrubAndWait(command *cobra.Command) error {
	scrub, err := await[api.Scrub](a, command, api.RouteScrubWait)
	if err == nil {
		err = report(command, scrub, printScrub)
	}
	if err == nil && scrub.Lost > 0 {
		return fmt.Errorf("%s beyond repair; restore the objects named from a backup, or delete them", plural(scrub.Lost, "chunk"))
	}
	if err == nil && scrub.Problem != "" {
		return fmt.Errorf("the scrub left work undone, with %s still damaged: %s", plural(scrub.Unrepaired, "chunk"), scrub.Problem)
	}
	return err
}

func printScrub(out io.Writer, scrub api.Scrub) {
	fmt.Fprintf(out, "Read %s: %d repaired, %d beyond repair.\n", size(scrub.Bytes), scrub.Repaired, scrub.Lost)
	for _, object := range scrub.Damaged {
		row(out, "damaged:", object)
	}
}
