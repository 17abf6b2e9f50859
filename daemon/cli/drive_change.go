package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
)

const newDriveHelp = "The new drive must be blank, unless --force is given; an image file that doesn't exist is created.\n" +
	"Put it in pool.drives too: the daemon never rewrites its configuration."

func (a *app) driveAddCommand() *cobra.Command {
	var change api.DriveChange
	command := a.driveChangeCommand(api.RouteDriveAdd, &change, &cobra.Command{
		Use:     "add PATH",
		Short:   "Add a drive to the running pool",
		Long:    "Adds a drive of any size, and moves a share of the data onto it.\n" + newDriveHelp,
		Example: "  basalt drive add /dev/disk/by-id/nvme-example --wait",
		Args:    cobra.ExactArgs(1),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			change.Path, err = drivePath(args[0])
			return err
		},
	})
	command.Flags().StringVar(&change.Class, "class", "", "the drive's `CLASS` (else as the configuration has it, else standard)")
	command.Flags().BoolVar(&change.Force, "force", false, "erase what the drive holds")
	return command
}

func (a *app) driveReplaceCommand() *cobra.Command {
	var change api.DriveChange
	command := a.driveChangeCommand(api.RouteDriveReplace, &change, &cobra.Command{
		Use:               "replace OLD NEW",
		Short:             "Put a new drive in the place of a failed or a working one",
		Long:              "Rebuilds the data of OLD, a path or an id, and then drops it from the pool.\n" + newDriveHelp,
		Example:           "  basalt drive replace 3f9c01ab /dev/sdh --wait",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: a.completeMembers,
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			if change.Drive, err = member(args[0]); err == nil {
				change.Path, err = drivePath(args[1])
			}
			return err
		},
	})
	command.Flags().BoolVar(&change.Force, "force", false, "erase what the new drive holds")
	return command
}

func (a *app) driveRemoveCommand() *cobra.Command {
	var change api.DriveChange
	return a.driveChangeCommand(api.RouteDriveRemove, &change, &cobra.Command{
		Use:               "remove DRIVE",
		Short:             "Move a drive's data to the others, and drop it from the pool",
		Long:              "Moves the data of DRIVE, a path or an id, to the other drives. It is listed until that is done.",
		Example:           "  basalt drive remove /dev/sdc --wait",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completeMembers,
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			change.Drive, err = member(args[0])
			return err
		},
	})
}

// driveChangeCommand completes a command whose PreRunE fills in change.
func (a *app) driveChangeCommand(route string, change *api.DriveChange, command *cobra.Command) *cobra.Command {
	wait := command.Flags().Bool("wait", false, "return once the data has moved")
	command.RunE = func(command *cobra.Command, _ []string) error {
		done, err := call[api.Done](a, command, route, change)
		if err != nil {
			return err
		}
		if err := report(command, done, printDone); err != nil || !*wait {
			return err
		}
		if done, err = await[api.Done](a, command, api.RouteDriveWait); err != nil {
			return err
		}
		fmt.Fprintln(command.ErrOrStderr(), done.Message)
		return nil
	}
	return withJSON(command)
}

func printDone(out io.Writer, done api.Done) { row(out, done.Message) }
