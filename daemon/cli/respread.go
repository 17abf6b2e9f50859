package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
)

func (a *app) respreadCommand() *cobra.Command {
	var wait bool
	command := &cobra.Command{
		Use:   "respread",
		Short: "Make old data as wide and as safe as new data, or change the parity",
		Long: "Writes anew the stripes that are narrower or less safe than new ones would be, while clients are served.\n" +
			"If pool.parity has changed, it gives the pool that parity, or refuses if the drives or their room won't do.\n" +
			"A single machine reloads its file for that; on a grid, run `basalt config apply` first.",
		Example: "  basalt respread --wait",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			onGrid, err := a.putParityInForce(command)
			if err != nil {
				return err
			}
			if wait {
				return a.respreadAndWait(command, onGrid)
			}
			return a.callAndReport(command, api.RouteRespread, nil)
		},
	}
	command.Flags().BoolVar(&wait, "wait", false, "return once it has ended, and report")
	return withJSON(command)
}

// putParityInForce sees to it that the daemon goes by the parity in the file. A node's file without tenants has no say in it.
func (a *app) putParityInForce(command *cobra.Command) (onGrid bool, _ error) {
	c, err := a.config()
	if err != nil {
		return false, err
	}
	status, err := call[api.Status](a, command, api.RouteStatus, nil)
	switch onGrid = status.Grid != nil; {
	case err != nil, status.ConfiguredParity == c.Pool.Parity, onGrid && (len(c.Tenants) == 0 || status.Health == api.HealthUnavailable):
		return onGrid, err
	case onGrid:
		return true, usagef("pool.parity is %d in %s, and %d in the grid's configuration. If the file is right, run `basalt config apply` first",
			c.Pool.Parity, c.File, status.ConfiguredParity)
	}
	_, err = call[api.Reloaded](a, command, api.RouteReload, api.Reload{})
	if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusBadRequest {
		return false, usageError{err}
	}
	return false, err
}

// respreadAndWait asks again when a grid's head changes, as the next one goes on from the same place.
func (a *app) respreadAndWait(command *cobra.Command, onGrid bool) error {
	var done api.Respread
	var err error
	for failing := time.Now(); ; pause.For(command.Context(), pollInterval) {
		asked := time.Now()
		done, err = await[api.Respread](a, command, api.RouteRespreadWait)
		if time.Since(asked) > headPatience {
			failing = time.Now()
		}
		if failure, ok := errors.AsType[*api.Error](err); !onGrid || !ok || failure.Status != http.StatusServiceUnavailable || time.Since(failing) > headPatience {
			break
		}
	}
	if err == nil {
		err = report(command, done, printRespread)
	}
	if err == nil && done.LostChunks > 0 {
		return fmt.Errorf("%s beyond repair; `basalt scrub --wait` names their objects", plural(done.LostChunks, "chunk"))
	}
	return err
}

func printRespread(out io.Writer, r api.Respread) {
	fmt.Fprintf(out, "Moved %s, %s raw. The pool has parity %d.\n", plural(r.MovedChunks, "chunk"), size(r.MovedBytes), r.Parity)
	if r.LeftChunks > 0 {
		fmt.Fprintf(out, "Left %s as safe as the rest, for want of drives with room for a better stripe.\n", plural(r.LeftChunks, "chunk"))
	}
	if r.LessParityBytes > 0 {
		fmt.Fprintf(out, "%s lie under ILM placements with less parity than that.\n", size(r.LessParityBytes))
	}
	if r.UnsafeBytes > 0 {
		fmt.Fprintf(out, "%s still depend on a single node. `basalt status` says what to do.\n", size(r.UnsafeBytes))
	}
}
