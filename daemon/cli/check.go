package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
)

type checkReport = api.Checked

func (a *app) checkCommand() *cobra.Command {
	var repair bool
	check := withJSON(&cobra.Command{
		Use:   "check",
		Short: "Verify or repair the metadata of a stopped pool",
		Long: "Verifies the journal, the index, the namespace, the reference counts and the free map against each\n" +
			"other. It reads no object's bytes: `basalt scrub` does that. Without --repair it writes to no drive.\n" +
			"A grid is checked while it runs, and serves nobody during a repair.",
		Example: "  systemctl stop basalt && basalt check",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, err := a.config()
			if err != nil {
				return err
			}
			if c.Grid != nil {
				return a.checkGrid(command, repair)
			}
			stopped, err := hold(command, c)
			if err != nil {
				return err
			}
			defer stopped.Close() //nolint:errcheck // it only unlocks
			return runCheck(command, stopped, repair)
		},
	})
	check.Flags().BoolVar(&repair, "repair", false, "fix wrong counters, references and directories; no version is deleted")
	return check
}

func runCheck(command *cobra.Command, stopped *server.Stopped, repair bool) error {
	result := checkReport{Problems: []string{}}
	found, err := stopped.Check(command.Context(), repair)
	showProgress("")
	for _, problem := range found.Repaired {
		result.Repaired = append(result.Repaired, problem.Error())
	}
	result.RepairedCount = found.RepairedCount
	switch {
	case found.Problems != nil:
		result.Problems = strings.Split(found.Problems.Error(), "\n")
		return errors.Join(report(command, result, printCheck), inconsistent(repair))
	case err != nil:
		return err
	}
	return report(command, result, printCheck)
}

func inconsistent(repaired bool) error {
	advice := "Run `basalt check --repair`"
	if repaired {
		advice = "What is listed can't be repaired: restore or delete the objects that it names, or copy the data out"
	}
	return errors.New("the metadata is inconsistent. " + advice)
}

// checkGrid asks the head, since no one machine has the drives of a stopped grid.
func (a *app) checkGrid(command *cobra.Command, repair bool) error {
	route := api.RouteCheck
	if repair {
		route = api.RouteRepair
	}
	checked, err := call[api.Checked](a, command, route, nil)
	if errors.Is(err, api.ErrNotRunning) {
		return fmt.Errorf("a grid is checked while it serves, and %w", err)
	} else if err != nil {
		return err
	}
	err = report(command, checked, printCheck)
	if len(checked.Problems) > 0 {
		return errors.Join(err, inconsistent(repair))
	}
	return err
}

func printCheck(out io.Writer, r checkReport) {
	for _, problem := range r.Repaired {
		row(out, "Repaired: "+problem)
	}
	if more := r.RepairedCount - len(r.Repaired); more > 0 {
		row(out, "Repaired: "+strconv.Itoa(more)+" more")
	}
	for _, problem := range r.Problems {
		row(out, problem)
	}
	if len(r.Problems) == 0 {
		row(out, "The pool is consistent.")
	}
}

// hold takes a stopped appliance, and shows only its warnings.
func hold(command *cobra.Command, c *config.Config) (*server.Stopped, error) {
	return server.Hold(c, slog.New(slog.NewTextHandler(command.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn})), showProgress)
}
