package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/disk/device"
)

func (a *app) driveOfflineCommand() *cobra.Command {
	return a.driveServiceCommand(api.RouteDriveOffline, &cobra.Command{
		Use:     "offline DRIVE",
		Short:   "Take a drive out of service for a while",
		Long:    "Closes a drive, if the pool is whole and can do without it, until `basalt drive online` or a restart.",
		Example: "  basalt drive offline /dev/sdc",
	})
}

func (a *app) driveOnlineCommand() *cobra.Command {
	return a.driveServiceCommand(api.RouteDriveOnline, &cobra.Command{
		Use:     "online DRIVE",
		Short:   "Bring back a drive that is offline or faulted",
		Long:    "Opens the drive again. Its shards are verified, and what it missed is written, in the background.",
		Example: "  basalt drive online 3f9c01ab",
	})
}

func (a *app) driveServiceCommand(route string, command *cobra.Command) *cobra.Command {
	command.Args, command.ValidArgsFunction = cobra.ExactArgs(1), a.completeMembers
	command.RunE = func(command *cobra.Command, args []string) error {
		drive, err := a.service(command, route, args[0])
		if err != nil {
			return err
		}
		return report(command, drive, func(out io.Writer, drive api.Drive) { printDrives(out, []api.Drive{drive}) })
	}
	return withJSON(command)
}

func (a *app) service(command *cobra.Command, route, drive string) (api.Drive, error) {
	name, err := member(drive)
	if err != nil {
		return api.Drive{}, err
	}
	return call[api.Drive](a, command, route, api.DriveChange{Drive: name})
}

func (a *app) driveFirmwareCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "firmware DRIVE -- COMMAND...",
		Short: "Run a vendor's updater on a drive while the pool keeps serving",
		Long: "Takes the drive out of service, runs COMMAND here with its path in $BASALT_DRIVE, checks the drive's\n" +
			"health and label, brings it back and waits until its shards are verified. If COMMAND fails, the drive\n" +
			"stays out until `basalt drive online`.",
		Example:           "  basalt drive firmware /dev/nvme2n1 -- nvme fw-commit /dev/nvme2 --slot 1 --action 3",
		ValidArgsFunction: a.completeMembers,
		Args: func(command *cobra.Command, args []string) error {
			if command.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give one drive, then --, then the updater's command")
			}
			_, err := exec.LookPath(args[1])
			return err
		},
		RunE: func(command *cobra.Command, args []string) error { return a.updateFirmware(command, args[0], args[1:]) },
	}
}

// updateFirmware runs the updater in this process, not the daemon: the admin API runs no programs.
func (a *app) updateFirmware(command *cobra.Command, name string, argv []string) error {
	if err := a.requireOwnDrive(command, name); err != nil {
		return err
	}
	before, err := a.service(command, api.RouteDriveOffline, name)
	if err != nil {
		return err
	}
	row(command.ErrOrStderr(), before.Path+" is out of service.")
	_, path := device.SplitNode(before.Path)
	if err := runUpdater(argv, path); err != nil {
		return fmt.Errorf("%s: %w\n%s stays out of service. Run `basalt drive online %s` if it is fit, or replace it",
			argv[0], err, before.Path, before.ShortID())
	}
	if _, err := a.service(command, api.RouteDriveOnline, before.ID); err != nil {
		return fmt.Errorf("%w\nIf it needs more time, run `basalt drive online %s` later", err, before.ShortID())
	}
	if _, err := await[api.Done](a, command, api.RouteDriveWait); err != nil {
		return err
	}
	after, err := a.service(command, api.RouteDriveOnline, before.ID)
	if err != nil {
		return err
	}
	message := after.Path + " is back and verified."
	if before.Hardware != nil && after.Hardware != nil {
		message += fmt.Sprintf(" Its firmware was %s, and is %s.", before.Hardware.Firmware, after.Hardware.Firmware)
	}
	row(command.OutOrStdout(), message)
	return nil
}

// requireOwnDrive refuses a drive of another node of a grid: here, its path may lead to a drive that is in service.
func (a *app) requireOwnDrive(command *cobra.Command, name string) error {
	status, err := call[api.Status](a, command, api.RouteStatus, nil)
	if err != nil || status.Grid == nil {
		return err
	}
	if name, err = member(name); err != nil {
		return err
	}
	if !filepath.IsAbs(name) {
		path := name
		if i := slices.IndexFunc(status.Drives, func(drive api.Drive) bool { return strings.HasPrefix(drive.ID, name) }); i >= 0 {
			path = status.Drives[i].Path
		}
		switch node, _ := device.SplitNode(path); node {
		case status.Grid.Node:
		case "":
			return fmt.Errorf("the status shows no drive %s", name)
		default:
			return fmt.Errorf("%s is a drive of the node %s, and the updater runs where this command does: run it there", path, node)
		}
	}
	return nil
}

// runUpdater leaves Ctrl-C to the updater, which knows when it is safe to stop.
func runUpdater(argv []string, drive string) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT)
	defer signal.Stop(signals)
	updater := exec.Command(argv[0], argv[1:]...)
	updater.Stdin, updater.Stdout, updater.Stderr = os.Stdin, os.Stdout, os.Stderr
	updater.Env = append(os.Environ(), "BASALT_DRIVE="+drive)
	return updater.Run()
}
