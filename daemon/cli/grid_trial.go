package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
	"github.com/basaltstore/basalt/daemon/trial"
)

func gridTrialCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "trial",
		Short: "Run a trial grid of three nodes on this machine",
		Long: "Runs three nodes on loopback, with image files for drives, until Ctrl-C. It needs no root. Their files are in\n" +
			"./" + trial.GridFolder + ", and the next run goes on with them.",
		Example: "  basalt grid trial",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			return runTrialGrid(command.Context(), command.OutOrStdout())
		},
	}
}

func runTrialGrid(ctx context.Context, out io.Writer) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	defer stop()
	context.AfterFunc(ctx, stop) // so that a second signal ends the process at once
	executable, err := os.Executable()
	if err != nil {
		return err
	}
	program := shellWord(os.Args[0])
	grid := trial.Grid{
		Program: executable,
		Ready:   func(nodes []*config.Config, mounts []api.Mount) { printGridWelcome(out, program, nodes, mounts) },
		Ended: func(n trial.Node) {
			fmt.Fprintf(out, "%s has ended. To bring it back, run this in another terminal:\n  %s --config %s serve\n", n, program, n.ConfigFile())
		},
	}
	fmt.Fprintf(out, "Starting three nodes in %s.\n", trial.GridFolder)
	if err := grid.Run(ctx); errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("this user may not write %s; a trial needs no root, so start it in a folder of your own", trial.GridFolder)
	} else if err != nil {
		return err
	}
	fmt.Fprintln(out, "The grid has stopped.")
	return nil
}

func printGridWelcome(out io.Writer, program string, configs []*config.Config, mounts []api.Mount) {
	nodes := trial.Nodes()
	fmt.Fprint(out, "\nThe grid is serving. Ctrl-C stops it.\n\n")
	for i, c := range configs {
		fmt.Fprintf(out, "  %s  S3 http://%s  console http://%s  log %s\n", nodes[i], c.S3.Listen, c.Admin.Listen, nodes[i].LogFile())
	}
	fmt.Fprintln(out)
	for _, mount := range mounts {
		if mount.Mounted {
			fmt.Fprintf(out, "  Mount  %s\n", mount.Path)
		} else {
			fmt.Fprintf(out, "  Mount  There is none at %s, but S3 works: %s\n", mount.Path, mount.Error)
		}
	}
	fmt.Fprintf(out, `
S3's keys and the consoles' token are in %[1]s.

To store an object through one node, kill that node, and read the object through another, run this in
another terminal, in this folder and as this user:

%[2]s
  s3 -X PUT http://%[3]s/demo
  s3 -X PUT http://%[3]s/demo/hello.txt -H 'Content-Type: text/plain' --data 'Hello, Basalt'
  kill -9 $(cat %[5]s)
  s3 http://%[4]s/demo/hello.txt; echo
  %[6]s --config %[7]s status

The manual's docs/grid.md goes on with real machines.

`, nodes[0].ConfigFile(), curlSetup(nodes[0].ConfigFile(), configs[0].S3.Regions[0]), configs[0].S3.Listen, configs[1].S3.Listen,
		nodes[0].PIDFile(), program, nodes[1].ConfigFile())
}
