package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
)

const (
	// pollInterval is the time between two looks at a status that is waited for.
	pollInterval = 250 * time.Millisecond
	// headPatience is how long a command that may be repeated waits out a change of the head.
	headPatience = 30 * time.Second
)

func (a *app) nodeDrainCommand() *cobra.Command {
	return a.nodeChangeCommand(api.RouteNodeDrain, &cobra.Command{
		Use:   "drain NAME",
		Short: "Move a node's data to the other nodes",
		Long: "Moves all data off a node, be it running or dead, while the grid serves. The node stays a member, and goes on taking\n" +
			"requests. It is refused if the others couldn't hold the data with full parity.",
		Example: "  basalt node drain n4 --wait\n  basalt node drain n4 --cancel",
	})
}

func (a *app) nodeRemoveCommand() *cobra.Command {
	return a.nodeChangeCommand(api.RouteNodeRemove, &cobra.Command{
		Use:   "remove NAME",
		Short: "Drain a node, and take it out of the grid",
		Long: "Moves all data off a node, be it running or dead, and then takes it out of the grid and of etcd. Its daemon stops.\n" +
			"It is refused if the others couldn't hold the data with full parity, or couldn't elect a head.",
		Example: "  basalt node remove n4 --wait\n  basalt node remove n4 --cancel",
	})
}

func (a *app) nodeChangeCommand(route string, command *cobra.Command) *cobra.Command {
	wait := command.Flags().Bool("wait", false, "return once it is done")
	cancel := command.Flags().Bool("cancel", false, "call off the node's draining or removal, and give it its share again")
	command.MarkFlagsMutuallyExclusive("wait", "cancel")
	command.Args, command.ValidArgsFunction = cobra.ExactArgs(1), a.completeNodes
	command.RunE = func(command *cobra.Command, args []string) error {
		if *cancel {
			route = api.RouteNodeKeep
		}
		change, err := insist[api.NodeChange](a, command, route, api.NodeName{Node: args[0]})
		if err != nil {
			return err
		}
		if change.Warning != "" {
			row(command.ErrOrStderr(), change.Warning)
		}
		if *wait && change.State != api.NodeDrained {
			if change.Departure, err = a.awaitDeparture(command, change); err != nil {
				return err
			}
		}
		return report(command, change, printNodeChange)
	}
	return withJSON(command)
}

// insist is call for a route that may be repeated, and that a change of the head may cut short.
func insist[Answer any](a *app, command *cobra.Command, route string, request api.NodeName) (Answer, error) {
	for began := time.Now(); ; pause.For(command.Context(), pollInterval) {
		answer, err := call[Answer](a, command, route, request)
		if failure, ok := errors.AsType[*api.Error](err); !ok || failure.Status != http.StatusServiceUnavailable || time.Since(began) > headPatience {
			return answer, err
		}
	}
}

func printNodeChange(out io.Writer, c api.NodeChange) {
	switch c.State {
	case api.NodeDraining:
		row(out, fmt.Sprintf("%s is draining, with %s left to move. `basalt node list` shows the progress.", c.Node, size(c.LeftBytes)))
	case api.NodeDrained:
		row(out, c.Node+" is drained, and holds no data.")
	case api.NodeRemoving:
		row(out, fmt.Sprintf("%s leaves the grid once its data has moved, of which %s are left. `basalt node list` shows the progress.", c.Node, size(c.LeftBytes)))
	case api.NodeRemoved:
		row(out, c.Node+" has been removed from the grid.")
	default:
		row(out, c.Node+" stays in the grid, and takes its share of the data.")
	}
}

// awaitDeparture follows the status, and so outlasts any number of heads. The node may be this one, whose daemon then stops.
func (a *app) awaitDeparture(command *cobra.Command, begun api.NodeChange) (last api.Departure, _ error) {
	defer showProgress("")
	ctx, told, seen := command.Context(), "", time.Now()
	for ; ctx.Err() == nil; pause.For(ctx, pollInterval) {
		status, err := call[api.Status](a, command, api.RouteStatus, nil)
		switch {
		case err != nil && a.wasRemoved():
			return api.Departure{State: api.NodeRemoved}, nil
		case err != nil && time.Since(seen) > headPatience:
			return last, fmt.Errorf("the grid goes on with %s, but this command can't follow it: %w", begun.Node, err)
		case err != nil:
			continue
		}
		if seen = time.Now(); status.Grid == nil || status.Health == api.HealthUnavailable {
			showProgress("waiting for a head")
			continue
		}
		now, done, err := departureIn(status, begun)
		if done {
			return now, err
		}
		if now.HeldUp != told && now.HeldUp != "" {
			showProgress("")
			row(command.ErrOrStderr(), "Held up, and being tried again: "+now.HeldUp)
		}
		told = now.HeldUp
		showProgress(fmt.Sprintf("%s: %s, %s left", now.State, percent(max(0, begun.LeftBytes-now.LeftBytes), begun.LeftBytes), size(now.LeftBytes)))
	}
	return last, context.Cause(ctx)
}

// departureIn returns where a node stands, and whether there is nothing more to wait for.
func departureIn(status api.Status, begun api.NodeChange) (now api.Departure, done bool, _ error) {
	i := slices.IndexFunc(status.Grid.Nodes, func(n api.Node) bool { return n.Name == begun.Node })
	if i < 0 {
		return api.Departure{State: api.NodeRemoved}, true, nil
	}
	d := status.Grid.Nodes[i].Departure
	if d == nil {
		return now, true, fmt.Errorf("%s stays in the grid, because that has been called off meanwhile", begun.Node)
	}
	now = *d
	for _, job := range status.Jobs {
		if job.Kind == "rebuild" && now.LeftBytes > 0 {
			now.HeldUp = cmp.Or(now.HeldUp, job.Error)
		}
	}
	return now, now.State == api.NodeDrained && begun.State != api.NodeRemoving, nil
}

func (a *app) wasRemoved() bool {
	file, err := config.Find(a.configFile)
	if err != nil {
		return false
	}
	stateDir, err := config.StateDir(file)
	return err == nil && server.WasRemoved(stateDir)
}

func (a *app) completeNodes(command *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if status, err := call[api.Status](a, command, api.RouteStatus, nil); err == nil && status.Grid != nil && len(args) == 0 {
		for _, n := range status.Grid.Nodes {
			names = append(names, n.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) gridMoveHeadCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "move-head NAME",
		Short: "Make another node the head",
		Long: "Hands the head over to a node without failing a request, and returns once that node serves. The grid goes on\n" +
			"serving while it waits for long transfers. If they outlast grid.handover, the head stays where it is.",
		Example:           "  basalt grid move-head n2",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeNodes,
		RunE: func(command *cobra.Command, args []string) error {
			moved, err := call[api.MovedHead](a, command, api.RouteMoveHead, api.NodeName{Node: args[0]})
			if err != nil {
				return err
			}
			return report(command, moved, func(out io.Writer, m api.MovedHead) {
				row(out, fmt.Sprintf("%s is the head, in term %d.", m.Head, m.Term))
			})
		},
	})
}

// awaitHealth returns the first status whose health is ok. It also waits for a daemon that is starting.
func (a *app) awaitHealth(command *cobra.Command) (api.Status, error) {
	defer showProgress("")
	ctx := command.Context()
	for seen := time.Now(); ctx.Err() == nil; pause.For(ctx, pollInterval) {
		status, err := call[api.Status](a, command, api.RouteStatus, nil)
		if _, answered := errors.AsType[*api.Error](err); err == nil || answered {
			seen = time.Now()
		}
		if _, usage := errors.AsType[usageError](err); usage || status.Health == api.HealthOK || time.Since(seen) > headPatience {
			return status, err
		}
		showProgress(printable(cmp.Or(status.Reason, "waiting for the daemon")))
	}
	return api.Status{}, context.Cause(ctx)
}
