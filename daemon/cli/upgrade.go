package cli

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/pool"
)

func (a *app) upgradeCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "upgrade",
		Short: "Raise the pool to the newest format",
		Long: "Raises the format of a running or a stopped pool. It takes a moment and moves no data.\n" +
			"Releases that know only an older format refuse the pool from then on.",
		Example: "  basalt upgrade",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			upgraded, err := call[api.Upgraded](a, command, api.RouteUpgrade, nil)
			if errors.Is(err, api.ErrNotRunning) {
				upgraded, err = a.upgradeStopped(command)
			}
			if err != nil {
				return err
			}
			return report(command, upgraded, printUpgraded)
		},
	})
}

func (a *app) upgradeStopped(command *cobra.Command) (api.Upgraded, error) {
	c, err := a.config()
	if err != nil {
		return api.Upgraded{}, err
	}
	stopped, err := hold(command, c)
	if err != nil {
		return api.Upgraded{}, err
	}
	defer stopped.Close() //nolint:errcheck // it only unlocks
	from, err := stopped.Upgrade(command.Context())
	return api.Upgraded{From: from, To: pool.FormatVersion}, err
}

func printUpgraded(out io.Writer, u api.Upgraded) {
	if u.From == u.To {
		row(out, fmt.Sprintf("The pool has format %d already, which is the newest.", u.To))
	} else {
		row(out, fmt.Sprintf("The pool had format %d, and has format %d now.", u.From, u.To))
	}
}
