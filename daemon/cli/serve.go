package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
	"github.com/basaltstore/basalt/daemon/trial"
)

func (a *app) serveCommand() *cobra.Command {
	options := server.Options{Version: version, LogTo: os.Stderr}
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon in the foreground",
		Long: "Serves the pool as S3 and at the configured mounts. SIGTERM finishes the requests under way,\n" +
			"unmounts and exits 0. SIGHUP reloads.\n\n" +
			"With no configuration anywhere, it first creates a trial pool of six image files in ./basalt-data.",
		Example: "  basalt serve\n  basalt serve --config /etc/basalt/basalt.toml",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return a.serve(command, options) },
	}
	command.Flags().BoolVar(&options.Salvage, "salvage", false, "with too many drives missing, serve what can still be read, read-only")
	return command
}

func (a *app) serve(command *cobra.Command, options server.Options) error {
	ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	// A log reader that goes away must not take the daemon with it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	file, err := config.Find(a.configFile)
	if errors.Is(err, config.ErrNotFound) {
		file = config.LocalFile
		if err := a.createTrial(command); err != nil {
			return fmt.Errorf("create a trial pool: %w", err)
		}
	}
	if options.Config, err = a.config(); err != nil {
		return err
	}
	if file == config.LocalFile {
		options.Ready = func(status api.Status) { printWelcome(command.OutOrStdout(), options.Config, status) }
	}
	options.Reloads = reloads
	return server.Run(ctx, options)
}

// createTrial leaves no configuration behind if it fails, so that the next start tries again.
func (a *app) createTrial(command *cobra.Command) error {
	if err := trial.Write(config.LocalFile); err != nil {
		return err
	}
	err := a.initPool(command, initFlags{})
	if err != nil {
		return errors.Join(err, os.Remove(config.LocalFile))
	}
	return nil
}

// printWelcome names the keys' place and not the keys, since the output may be logged.
func printWelcome(out io.Writer, c *config.Config, status api.Status) {
	if len(status.S3) == 0 {
		return
	}
	fmt.Fprintf(out, "\nBasalt is serving. Ctrl-C stops it.\n\n  S3       %s\n", strings.Join(status.S3, ", "))
	for _, mount := range status.Mounts {
		if mount.Mounted {
			fmt.Fprintf(out, "  Mount    %s\n", mount.Path)
		}
	}
	if c.Admin.Listen != "" {
		fmt.Fprintf(out, "  Console  http://%s\n", c.Admin.Listen)
	}
	fmt.Fprintf(out, `  Keys     %[1]s

Try, in this folder:

  export AWS_ACCESS_KEY_ID=$(awk -F'"' '/^access_key/ {print $2; exit}' %[1]s)
  export AWS_SECRET_ACCESS_KEY=$(awk -F'"' '/^secret_key/ {print $2; exit}' %[1]s)
  aws --endpoint-url %[2]s --region %[3]s s3 mb s3://photos

`, config.LocalFile, status.S3[0], c.S3.Regions[0])
}
