package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/setup"
)

// gridMachine reads the configuration of a node, and locks its state directory.
func (a *app) gridMachine(command *cobra.Command) (*config.Config, []config.Drive, *server.Stopped, error) {
	c, err := a.configFor(func(*config.Config) bool { return false })
	if err != nil {
		return nil, nil, nil, err
	}
	if c.Grid == nil {
		return nil, nil, nil, usagef("%s has no [grid]; give it grid.node and grid.listen", c.File)
	}
	drives, err := c.Drives()
	if err != nil {
		return nil, nil, nil, usageError{err}
	}
	if len(drives) == 0 && !c.Witness() {
		return nil, nil, nil, usagef("pool.drives matches no drive")
	}
	stopped, err := hold(command, c)
	return c, drives, stopped, err
}

type gridReport struct {
	Node   string         `json:"node"`
	GridID string         `json:"grid_id,omitempty"` // absent after a dry run
	Drives []plannedDrive `json:"drives"`
}

func (a *app) gridInitCommand() *cobra.Command {
	var flags initFlags
	command := &cobra.Command{
		Use:   "init",
		Short: "Make a grid, with this machine as its first node",
		Long: "Formats this machine's blank drives, or converts the pool that they hold and keeps all its data. It makes the grid's\n" +
			"certificate authority and master key, and stores this file's tenants, ILM and S3 rules for the grid. A new pool\n" +
			"takes writes once a second node has joined, and a converted one at once. If it is cut short, run it again.",
		Example: "  basalt grid init --dry-run\n  basalt grid init",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.initGrid(command, flags) },
	}
	command.Flags().BoolVar(&flags.force, "force", false, "erase what the drives hold, even a pool")
	command.Flags().BoolVar(&flags.dryRun, "dry-run", false, "show what would be erased or converted, and stop")
	return withJSON(command)
}

func (a *app) initGrid(command *cobra.Command, flags initFlags) error {
	c, drives, stopped, err := a.gridMachine(command)
	if err != nil {
		return err
	}
	defer stopped.Close() //nolint:errcheck // it only unlocks
	if c.Witness() {
		return usagef("%s has no pool.drives, and a grid's first node needs some", c.File)
	}
	if err := setup.CheckNoNode(c.GridFolder()); err != nil {
		return err
	}
	if !flags.force && server.HoldsSinglePool(drives) {
		return convertToGrid(command, c, stopped, flags.dryRun)
	}
	result := gridReport{Node: c.Grid.Node}
	if result.Drives, err = plan(c, drives); err != nil {
		return err
	}
	if flags.dryRun {
		return report(command, result, printGridInit)
	}
	if occupied := occupied(result.Drives); occupied != "" && !flags.force {
		return fmt.Errorf("nothing was changed, because:\n%s\nA grid is made of blank drives, or of a single machine's pool. To bring back a grid that has lost its etcd, run `basalt grid recover`. If all of that may be erased, run `basalt grid init --force`", occupied)
	}
	made, err := stopped.FoundGrid(command.Context(), drives, flags.force, currentVersion())
	if made.KeyAdvice != "" {
		row(command.ErrOrStderr(), made.KeyAdvice)
	}
	if err != nil {
		return err
	}
	result.GridID = made.GridID
	return report(command, result, printGridInit)
}

func printGridInit(out io.Writer, r gridReport) {
	printPlan(out, r.Drives)
	if r.GridID == "" {
		fmt.Fprintln(out, "\nNothing was changed.")
	} else {
		fmt.Fprintf(out, "\nCreated a grid with the node %s. Start it with `basalt serve`, and admit each further node with `basalt grid token`.\n", r.Node)
	}
}

func (a *app) gridTokenCommand() *cobra.Command {
	lifetime, tenant := join.DefaultLifetime, ""
	command := withJSON(&cobra.Command{
		Use:   "token",
		Short: "Print a token that admits one node, or one machine that mounts",
		Long: "Prints a token for `basalt node join`. It works once. Keep it secret until then: a node can read all data.\n" +
			"With --mount it is one for `basalt mount`, which reaches only that tenant's buckets.",
		Example: "  basalt grid token\n  basalt grid token --mount main --lifetime 10m",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if lifetime < time.Second {
				return usagef("--lifetime must be at least a second")
			}
			asked := api.NewToken{LifetimeSeconds: int64(lifetime / time.Second)}
			var token api.Token
			var err error
			if command.Flags().Changed("mount") { // an empty name must not yield a node's token
				token, err = call[api.Token](a, command, api.RouteClientToken, api.NewMountToken{NewToken: asked, Tenant: tenant})
			} else {
				token, err = call[api.Token](a, command, api.RouteGridToken, asked)
			}
			if err != nil {
				return err
			}
			return report(command, token, func(out io.Writer, t api.Token) { fmt.Fprintln(out, t.Token) })
		},
	})
	command.Flags().DurationVar(&lifetime, "lifetime", lifetime, "how long the token is valid")
	command.Flags().StringVar(&tenant, "mount", "", "admit a machine that mounts the buckets of this `TENANT`")
	return command
}

func (a *app) configApplyCommand() *cobra.Command {
	var asked api.Reload
	command := withJSON(&cobra.Command{
		Use:     "apply",
		Short:   "Make this file's tenants, ILM and S3 rules the grid's",
		Long:    "Reloads this node's file, and stores the keys that belong to the grid for all nodes. They are in force when it returns.",
		Example: "  basalt config check && basalt config apply",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			applied, err := call[api.Applied](a, command, api.RouteConfigApply, asked)
			if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusBadRequest {
				return usageError{err}
			} else if err != nil {
				return err
			}
			return report(command, applied, func(out io.Writer, a api.Applied) {
				row(out, fmt.Sprintf("The grid has revision %d of its configuration. Changed: %s.", a.Revision, cmp.Or(strings.Join(a.Changed, ", "), "nothing")))
			})
		},
	})
	command.Flags().BoolVar(&asked.ConfirmDeletion, "confirm-deletion", false, "apply ILM rules that will delete stored objects")
	return command
}
