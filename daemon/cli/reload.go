package cli

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) reloadCommand() *cobra.Command {
	var asked api.Reload
	command := withJSON(&cobra.Command{
		Use:   "reload",
		Short: "Make the running daemon read its configuration again",
		Long: "Applies the file without dropping a request, and names the changed keys that need a restart.\n" +
			"If the file is wrong, the daemon keeps its configuration. SIGHUP does the same.",
		Example: "  basalt config check && basalt reload",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			reloaded, err := call[api.Reloaded](a, command, api.RouteReload, asked)
			if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusBadRequest {
				return usageError{err}
			} else if err != nil {
				return err
			}
			return report(command, reloaded, printReloaded)
		},
	})
	command.Flags().BoolVar(&asked.ConfirmDeletion, "confirm-deletion", false, "apply ILM rules that will delete stored objects")
	return command
}

func printReloaded(out io.Writer, reloaded api.Reloaded) {
	row(out, "Reloaded.")
	if len(reloaded.NeedApply) > 0 {
		row(out, "These keys differ from the grid's, and need `basalt config apply`: "+strings.Join(reloaded.NeedApply, ", "))
	}
	if len(reloaded.NeedRestart) > 0 {
		row(out, "These keys changed, and need a restart: "+strings.Join(reloaded.NeedRestart, ", "))
	}
}
