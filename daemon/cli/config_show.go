package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) configShowCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "show",
		Short:   "Print the grid's configuration, without its secrets",
		Long:    "Prints the keys that belong to the grid, as `basalt config apply` last stored them. Each secret is shown as \"[hidden]\".",
		Example: "  basalt config show",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			stored, err := call[api.StoredConfig](a, command, api.RouteConfigShow, nil)
			if err != nil {
				return err
			}
			// TOML has escaped all that could act on a terminal, and a table's writer would change the tabs in a string.
			return report(command, stored, func(io.Writer, api.StoredConfig) {
				fmt.Fprintf(command.OutOrStdout(), "# Revision %d of the grid's configuration.\n%s", stored.Revision, stored.TOML)
			})
		},
	})
}
