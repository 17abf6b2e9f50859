package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/server"
	"github.com/basaltstore/basalt/daemon/trial"
)

func (a *app) serveCommand() *cobra.Command {
	options := server.Options{Version: currentVersion(), LogTo: os.Stderr}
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
		options.Ready = func(status api.Status) { printWelcome(command.OutOrStdout(), os.Args[0], options.Config, status) }
	}
	options.Reloads = reloads
	if err = server.Run(ctx, options); errors.Is(err, server.ErrRemoved) {
		return usageError{err} // a restart doesn't mend it
	}
	return err
}

// createTrial leaves no configuration behind if it fails, so that the next start tries again.
func (a *app) createTrial(command *cobra.Command) error {
	err := trial.Write(config.LocalFile)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("this user may not write %s; a trial needs no root, so start it in a folder of your own", config.LocalFile)
	} else if err != nil {
		return err
	}
	err = a.initPool(command, initFlags{})
	if err != nil {
		return errors.Join(err, os.Remove(config.LocalFile))
	}
	return nil
}
