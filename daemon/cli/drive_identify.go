package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/server"
	"github.com/basaltstore/basalt/disk/pool"
)

func driveIdentifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "identify PATH",
		Short:   "Print the ids in a drive's label",
		Long:    "Prints the pool's id and the drive's, in the form that udev imports. It needs no daemon and no configuration.",
		Example: "  basalt drive identify /dev/sdc",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			identity, err := server.Identify(args[0])
			if err != nil {
				return err
			}
			if identity.Drive == (pool.UUID{}) {
				return fmt.Errorf("%s has no label that this version reads", args[0])
			}
			fmt.Fprintf(command.OutOrStdout(), "BASALT_POOL=%v\nBASALT_DRIVE=%v\n", identity.Pool, identity.Drive)
			return nil
		},
	}
}
