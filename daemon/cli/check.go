package cli

import (
	"errors"
	"io"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
)

type checkReport struct {
	Problems []string `json:"problems"`
}

func (a *app) checkCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "check",
		Short: "Verify the metadata of a stopped pool",
		Long: "Verifies the journal, the index, the namespace, the reference counts and the free map against each\n" +
			"other. It writes to no drive and reads no object's bytes: `basalt scrub` does that.",
		Example: "  systemctl stop basalt && basalt check",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			c, err := a.config()
			if err != nil {
				return err
			}
			stopped, err := hold(command, c)
			if err != nil {
				return err
			}
			defer stopped.Close() //nolint:errcheck // it only unlocks
			problems, err := stopped.Check(command.Context())
			showProgress("")
			if problems == nil && err != nil {
				return err
			} else if problems == nil {
				return report(command, checkReport{[]string{}}, printCheck)
			}
			return errors.Join(report(command, checkReport{strings.Split(problems.Error(), "\n")}, printCheck), errors.New(
				"the metadata is inconsistent. Delete the folder index in the state directory and check again; if that doesn't help, copy the data out"))
		},
	})
}

func printCheck(out io.Writer, r checkReport) {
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
