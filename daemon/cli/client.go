package cli

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) clientListCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "list",
		Short:   "List the machines that may mount, and their mounts",
		Example: "  basalt client list",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			clients, err := call[[]api.MountClient](a, command, api.RouteClients, nil)
			if err != nil {
				return err
			}
			return report(command, clients, printClients)
		},
	})
}

func printClients(out io.Writer, clients []api.MountClient) {
	row(out, "CLIENT", "TENANT", "STATE", "ADDRESS", "MOUNT", "BUCKET", "FILES", "LOCKS", "HEARD")
	for _, c := range clients {
		tenant := cmp.Or(c.Tenant, "(removed)")
		if len(c.Sessions) == 0 {
			row(out, c.Name, tenant, "not mounted", "-", "-", "-", "-", "-", "-")
		}
		for _, s := range c.Sessions {
			heard := "-"
			if !s.LastHeard.IsZero() {
				heard = max(0, time.Since(s.LastHeard)).Round(time.Second).String() + " ago"
			}
			row(out, c.Name, tenant, s.State, cmp.Or(s.Address, "-"), s.Path, cmp.Or(s.Bucket, "all"), s.OpenFiles, s.Locks, heard)
		}
	}
}

func (a *app) clientRevokeCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "revoke NAME",
		Short: "Shut a machine out",
		Long: "Ends the client's mounts at once, and frees its locks. Its programs get I/O errors, and what they have not\n" +
			"closed or synced may be lost. Only a new token lets the machine in again.",
		Example: "  basalt client revoke laptop",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			done, err := call[api.Done](a, command, api.RouteClientRevoke, api.Revocation{Name: args[0]})
			if err != nil {
				return err
			}
			return report(command, done, func(out io.Writer, d api.Done) { fmt.Fprintln(out, printable(d.Message)) })
		},
	})
}
